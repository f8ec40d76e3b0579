"""The prefixes of the hertz. The command's --help imports this, so it stays light."""

import math

# Milli comes last, so that a search that ignores case finds mega first.
PREFIXES = {"": 1.0, "k": 1e3, "M": 1e6, "G": 1e9, "T": 1e12, "m": 1e-3}


def radians_per_second(prefix: str) -> float:
    """The angular frequency of one hertz with this prefix."""
    return 2 * math.pi * PREFIXES[prefix]
