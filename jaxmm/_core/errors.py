"""What jaxmm raises. Every message gives the cause and the remedy."""

import functools
import itertools
import sys
import traceback
import warnings
from collections.abc import Callable
from typing import ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")

# What follows every message that blames a plant's nonlinearity.
NONLINEAR_REMEDY = "For a nonlinear model, use jaxmm.nonlinear.reduce (--nonlinear)."


class InputError(ValueError):
    """The input or the request is malformed. The command line exits with 2."""


class ReductionError(RuntimeError):
    """The input is sound, but no model meets the request. The exit status is 1."""


class ModelWarning(UserWarning):
    """A model is returned, but it is unstable or less trustworthy than it looks."""


def warn(message: str) -> None:
    """Give a `ModelWarning`, at the line of the user's code that led to it."""
    frames, package = traceback.walk_stack(sys._getframe()), __name__.partition(".")[0]
    modules = (frame.f_globals.get("__name__", "") for frame, _ in frames)
    ours = itertools.takewhile(lambda name: name.partition(".")[0] == package, modules)
    warnings.warn(message, ModelWarning, stacklevel=1 + len(list(ours)))


def quiet(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    """The function without NumPy's warnings, for one that checks what it computes."""

    @functools.wraps(function)
    def wrapped(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Value:
        import numpy as np  # which the command's --help does not wait for

        with np.errstate(all="ignore"):
            return function(*arguments, **options)

    return wrapped


def pole_error(point: complex) -> InputError:
    """The error for a transfer function evaluated where it is infinite."""
    return InputError(
        f"The point {complex(point):.6g} lies on a pole of the plant, where the "
        "transfer function is infinite. Move the point away from the pole."
    )
