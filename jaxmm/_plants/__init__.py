"""Kinds of plant, and the methods that get moments from them."""
