"""Moments and models of a measured record, by output-error identification.

`source` is the way in, and lists the steps of `reduce` on a record.
"""

from .simulation import simulation_errors as simulation_errors
from .source import RecordSource as RecordSource
