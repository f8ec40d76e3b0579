"""Plants, records and models in files."""
