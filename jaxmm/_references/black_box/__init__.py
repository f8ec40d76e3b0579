"""The reference of a `BlackBox`, from a few runs of it.

`reference` is the way in. `runner` makes one run and checks it. `rest` makes the runs
at u0, and `step_tests` chooses the others, of which `settling` judges the length.
`identification` fits a system to the step responses, `readings` chooses its hold and
dead time, and `replay` checks models on a run that no fit has seen.
"""

from .reference import BoxResponses as BoxResponses
from .runner import FailedRun as FailedRun
from .runner import Runner as Runner
