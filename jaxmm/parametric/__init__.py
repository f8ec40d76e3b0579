"""One small model for a whole box of parameters: `reduce` gives a `Result`, whose
`Model` is a function from the parameters to a stable `StateSpace`."""

# `_form` gives coordinates in which every system is stable, and `_kernel` makes them
# smooth functions of the parameters. `_plants` builds the plant at a value, and
# `_misfit` compares a model with it. `_descent` fits all values at once, from one of
# the `_starts`, and `_rounds` adds values until held-out ones are met.

from ._model import Model
from ._reduce import reduce
from ._result import Result

__all__ = ["Model", "Result", "reduce"]
