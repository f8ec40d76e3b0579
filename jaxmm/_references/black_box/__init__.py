"""The reference of a `BlackBox`, from a few runs of it.

`reference` is the way in. `runner` makes one run and checks it. `step_tests` chooses
the runs, and gives the response to a step on each input. `identification` fits a system
to those responses.
"""

from .reference import BoxResponses as BoxResponses
