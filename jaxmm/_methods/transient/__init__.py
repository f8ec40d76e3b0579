"""Every moment of a plant, and a reference for it, from one recorded step response.

For Re s ≥ 0, W(s) = ∫ e^(−st) h(t) dt, with h the impulse response. That is the limit
of the paper's swapped estimate, so one experiment serves every set of points.

`preparation` brings the plant to rest. `step_tests`, `simulation` and `large` step it,
at times that `sampling` chooses, and `recording` checks the outcome. `responses` and
`transforms` make it moments, and `reference` a dense system. `cache` keeps both with
the plant.
"""

from .cache import cached as cached
from .fitted import AbstractFittedSource as AbstractFittedSource
from .fitted import FittedResponse as FittedResponse
from .fitted import checked_fit as checked_fit
from .noise import OutputNoise as OutputNoise
from .preparation import prepared as prepared
from .recording import check_decay as check_decay
from .recording import unrecorded as unrecorded
from .responses import CHUNK as CHUNK
from .responses import ContinuousResponse as ContinuousResponse
from .responses import DiscreteResponse as DiscreteResponse
from .sampling import LINEAR_WITHIN as LINEAR_WITHIN
from .sampling import chunk_limit as chunk_limit
from .source import TransientSource as TransientSource
from .step_tests import LEVELS as LEVELS
from .step_tests import compare_runs as compare_runs
from .tracing import on_host as on_host
