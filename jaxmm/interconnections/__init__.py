"""The interconnections of a plant with signal generators."""
