"""A plant wired to its signal generators, as vector fields that diffrax integrates."""

from ._exact_step import ExactStep as ExactStep
from ._noise import Noise as Noise
from ._simulate import simulate as simulate
from ._systems import Direct as Direct
from ._systems import Signals as Signals
from ._systems import Surrogate as Surrogate
from ._systems import Swapped as Swapped
from ._systems import TwoSided as TwoSided
