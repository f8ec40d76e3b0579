"""From snapshots of the interconnections to CΠ, ΥB and ΥΠ, under jit, vmap and grad."""

from ._snapshots import Snapshots as Snapshots
from ._total import total_least_squares as total_least_squares
from ._window import estimate_direct as estimate_direct
from ._window import estimate_inverse as estimate_inverse
from ._window import estimate_swapped as estimate_swapped
from ._window import estimate_two_sided as estimate_two_sided
from ._window import loewner as loewner
from ._window import realize_inverse as realize_inverse
