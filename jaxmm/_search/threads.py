"""Keep BLAS from competing with XLA for the cores."""

import contextlib
import functools
from collections.abc import Iterator

import numpy as np
from threadpoolctl import ThreadpoolController

from .._core.statespace import StateSpace
from .._methods.bound import BoundMethod, Options
from .._methods.method import AbstractMethod, bind
from .._plants.plant import Plant

# From this many states on, factoring gains more from threads than the search loses.
_LARGE = 1500

_controller = functools.cache(ThreadpoolController)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The context of `searching`, for a fit that has no plant of its own."""
    with _controller().limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
        yield


@contextlib.contextmanager
def searching(
    plant: Plant,
    method: AbstractMethod | None,
    options: Options = Options(),  # noqa: B008
) -> Iterator[BoundMethod]:
    """The plant's method, for a search that runs in this context on one BLAS thread.

    The matrices of a search are small. OpenBLAS's threads gain nothing on them, and
    then spin on the cores that the compiled loops need: up to twice the time in all.
    NumPy does not warn meanwhile: a search checks its own results.
    """
    # A black box is run here, where the user's code still has all the threads.
    bound = bind(plant, method, options)
    is_sparse = isinstance(plant, StateSpace) and plant.is_sparse
    states = plant.order if isinstance(plant, StateSpace) and not is_sparse else 0
    threads = None if states >= _LARGE else 1
    # PARDISO is part of MKL, and a sparse plant's factorizations need its threads.
    pools = _controller()
    if is_sparse:
        kinds = {pool["internal_api"] for pool in pools.info()}
        pools = pools.select(internal_api=list(kinds - {"mkl"}))
    with pools.limit(limits=threads, user_api="blas"), np.errstate(all="ignore"):
        yield bound
