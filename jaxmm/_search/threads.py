"""Keep BLAS from competing with XLA for the cores."""

import contextlib
import functools
from collections.abc import Callable, Iterator

import numpy as np
from threadpoolctl import ThreadpoolController

from .._core.statespace import StateSpace
from .._methods.dispatch import source_of
from .._methods.experiment import Experiment
from .._methods.source import AbstractMethod, AbstractSource
from .._plants.black_box import BlackBox
from .._plants.plant import Plant

# From this many states on, factoring gains more from threads than the search loses.
_LARGE = 1500

_controller = functools.cache(ThreadpoolController)


@contextlib.contextmanager
def searching(
    plant: Plant,
    method: AbstractMethod | None,
    on_run: Callable[[], None] | None = None,
) -> Iterator[AbstractSource]:
    """The source for a search, which runs within this context on one BLAS thread.

    The matrices of a search are small. OpenBLAS's threads gain nothing on them, and
    then spin on the cores that the compiled loops need: up to twice the time in all.
    NumPy does not warn meanwhile: a search checks its own results.

    A black box is run first, since the user's code may need all the threads. `on_run`
    is called after each of its runs.
    """
    if isinstance(plant, BlackBox) and isinstance(method, Experiment | None):
        from .._methods.black_box import run_step_tests

        run_step_tests(
            plant, method.impulse_time if method and not method.time else None, on_run
        )
    states = plant.order if isinstance(plant, StateSpace) and not plant.is_sparse else 0
    threads = None if states >= _LARGE else 1
    with (
        _controller().limit(limits=threads, user_api="blas"),
        np.errstate(all="ignore"),
    ):
        yield source_of(plant, method)
