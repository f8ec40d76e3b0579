"""Moments and a reference for a `BlackBox`, from a few runs of it.

`runner` makes one run and checks it. `step_tests` chooses the runs, with the help of
`decay` and `amplitude`, and leaves the response to a step on each input. `reference`
fits a sampled system to that, which `continuous` takes back to continuous time.
`dead_time` serves `delay=True`.
"""

from .source import BlackBoxSource as BlackBoxSource
from .source import run_step_tests as run_step_tests
