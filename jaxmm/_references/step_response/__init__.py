"""The reference of a simulator, or of any plant that is driven: its step response.

`preparation` brings the plant to rest. `step_tests`, `simulation` and `large` step it,
at times that `sampling` chooses, and `recording` checks the outcome. `responses` gives
its Laplace transform, and `identification` a dense system with that transform.
`reference` is the way in.
"""

from .host import cached as cached
from .host import on_host as on_host
from .identification import FittedResponse as FittedResponse
from .identification import checked_fit as checked_fit
from .preparation import prepared as prepared
from .recording import check_decay as check_decay
from .recording import unrecorded as unrecorded
from .reference import StepResponse as StepResponse
from .reference import fitted_reference as fitted_reference
from .responses import CHUNK as CHUNK
from .responses import AbstractResponse as AbstractResponse
from .responses import ContinuousResponse as ContinuousResponse
from .responses import DiscreteResponse as DiscreteResponse
from .responses import OutputNoise as OutputNoise
from .sampling import chunk_limit as chunk_limit
