"""Estimators of moments from snapshots."""
