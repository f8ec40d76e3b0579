"""Keep BLAS from competing with XLA for the cores."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from threadpoolctl import ThreadpoolController

from .._core.statespace import StateSpace

_P = ParamSpec("_P")
_R = TypeVar("_R")

# From this many states on, factoring a dense plant gains more from threads than the
# search loses.
_LARGE = 1500


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def _limit_for(plant: Any) -> Any:
    if isinstance(plant, StateSpace) and not plant.is_sparse and plant.order >= _LARGE:
        return contextlib.nullcontext()
    return _controller().limit(limits=1, user_api="blas")


def single_threaded_blas(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Run a function of a plant with one BLAS thread, and restore the setting after.

    The matrices of a search are small. OpenBLAS's threads gain nothing on them, and
    then spin on the cores that the compiled loops need: up to twice the time in all.
    """

    @functools.wraps(function)
    def limited(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with _limit_for(args[0] if args else kwargs.get("plant")):
            return function(*args, **kwargs)

    return limited
