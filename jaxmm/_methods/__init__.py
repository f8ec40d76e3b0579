"""The ways to get moments from a plant, one to a folder; `dispatch` chooses."""
