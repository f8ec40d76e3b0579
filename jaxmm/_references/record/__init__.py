"""The reference of a measured record, by output-error identification.

`reference` is the way in, and lists the steps.
"""

from .delay import delayed as delayed
from .reference import FittedRecord as FittedRecord
from .simulation import simulate as simulate
