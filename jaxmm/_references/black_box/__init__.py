"""The reference of a `BlackBox`, from a few runs of it.

`runner` makes one run and checks it. `step_tests` chooses the runs, with the help of
`decay` and `amplitude`, and leaves the response to a step on each input.
`identification` fits a sampled system to that, which `continuous` takes back to
continuous time. `dead_time` serves `delay=True`. `reference` is the way in.
"""

from .reference import BoxResponses as BoxResponses
