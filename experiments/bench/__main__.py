"""Measure speed and scale, on whatever device JAX finds."""

from ..pages import load_plant, options, publish, setting
from .commands import command_table, waiting_table
from .first_calls import first_call_table
from .scale import scale_table
from .sweeps import sweep_table
from .two_sided import two_sided_table

plants = "build", "iss", "CDplayer", "heat-cont", "pde"
arguments = options(__doc__, *(f"slicot/{name}.mat" for name in plants))
path = arguments.data / "slicot/build.mat"
# The commands run first, while this process is small and holds no device. The peak
# memory of a child process is at least the size of its parent.
publish("performance.md", "first", first_call_table(arguments.data), arguments.write)
publish("performance.md", "waiting", waiting_table(arguments.data), arguments.write)
publish("performance.md", "commands", command_table(path), arguments.write)
building = load_plant(path)
publish("performance.md", "sweeps", sweep_table(arguments.data), arguments.write)
publish("performance.md", "two-sided", two_sided_table(building), arguments.write)
publish("performance.md", "scale", scale_table(building), arguments.write)
publish("performance.md", "setting", setting(), arguments.write)
