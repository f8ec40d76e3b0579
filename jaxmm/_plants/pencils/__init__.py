"""Plants that are large and sparse, or have a singular E."""
