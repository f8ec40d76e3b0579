"""What a user has: checked data, with no algorithms and no knowledge of any method."""
