"""The choice of points and order: a folder for each command, and what they share."""
