"""Moments and models of a measured record, by output-error identification.

`source` is the way in, and lists the steps of `reduce` on a record.
"""

from .delay import delayed as delayed
from .simulation import simulate as simulate
from .source import RecordSource as RecordSource
