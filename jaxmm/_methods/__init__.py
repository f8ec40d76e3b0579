"""The ways to get moments. `method.bind` pairs one with a plant, as a `BoundMethod`."""
