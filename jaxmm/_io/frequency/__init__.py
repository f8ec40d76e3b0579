"""Frequency samples from Touchstone and UFF files, from tables and from arrays."""
