"""The reference of a measured record, by output-error identification.

`reference` is the way in, and lists the steps. Two files serve all of them: `signals`
resamples and transforms a record, and `simulation` runs a model on it.
"""

from .delay import delayed as delayed
from .reference import FittedRecord as FittedRecord
from .simulation import simulate as simulate
