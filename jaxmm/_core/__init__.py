"""State-space models, points, moments, realizations and the H2 norm."""
