"""Models of least simulation error for a record, found on the host."""
