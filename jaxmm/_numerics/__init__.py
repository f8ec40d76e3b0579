"""Differentiable, batched linear algebra. Knows no control theory."""
