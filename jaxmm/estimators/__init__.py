"""From snapshots of the experiments to CΠ, ΥB and ΥΠ, under jit, vmap and grad."""

from ._bounds import error_bound as error_bound
from ._bounds import stopping_tolerance as stopping_tolerance
from ._named import by_inverse as by_inverse
from ._named import by_joint_fit as by_joint_fit
from ._named import by_least_squares as by_least_squares
from ._named import by_loewner as by_loewner
from ._online import Estimate as Estimate
from ._online import OnlineState as OnlineState
from ._online import OnlineSwapped as OnlineSwapped
from ._online import OnlineTwoSided as OnlineTwoSided
from ._snapshots import Snapshots as Snapshots
from ._window import estimate_direct as estimate_direct
from ._window import estimate_inverse as estimate_inverse
from ._window import estimate_swapped as estimate_swapped
from ._window import estimate_two_sided as estimate_two_sided
from ._window import loewner as loewner
from ._window import realize_inverse as realize_inverse
from ._window import total_least_squares as total_least_squares
