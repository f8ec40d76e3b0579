"""The choice of points and of order: sweep, optimize and reduce."""
