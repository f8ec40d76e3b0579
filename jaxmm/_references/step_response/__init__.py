"""The reference of a simulator, or of any plant that is driven: its step response.

`reference` is the way in. `preparation` brings the plant to rest. `step_tests` steps a
plant that is given by matrices, and `simulation` a simulator, with the help of
`jacobian`. `sampling` chooses the times and the amplitude, and `recording` runs the
experiment and checks it. `responses` gives the Laplace transform of what was recorded,
and `identification` a dense system with that transform. `replay` checks models on one
more run of a simulator. `host` lets all this run on values while the caller is traced.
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
from .step_tests import pulse_chunks as pulse_chunks
