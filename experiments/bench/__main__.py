"""Measure speed and scale on the building, on whatever device JAX finds."""

from ..pages import load_plant, options, publish, setting
from .scale import scale_table
from .speed import command_table, speed_table

arguments = options(__doc__, "slicot/build.mat")
path = arguments.data / "slicot/build.mat"
# First, while this process is small and holds no device: a child starts at its size.
publish("performance.md", "commands", command_table(path), arguments.write)
building = load_plant(path)
publish("performance.md", "speed", speed_table(building), arguments.write)
publish("performance.md", "scale", scale_table(building), arguments.write)
publish("performance.md", "setting", setting(), arguments.write)
