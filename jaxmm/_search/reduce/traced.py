"""`reduce` for a traced dense plant: the search on the host, then its derivatives.

Under `grad` and `jacfwd` the plant has values, and the usual search runs. Under `jit`
and `vmap` it runs in a callback. That may hold a thread which XLA needs for any other
program, so the search is then in NumPy alone.
"""

import dataclasses
import functools
import threading
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._core.arrays import is_staging, is_traced, to_device
from ..._core.errors import InputError, ReductionError
from ..._core.statespace import (
    StateSpace,
    dense_matrices,
    metadata_of,
    replace,
    with_matrices,
    with_metadata,
)
from ..._core.status import Status
from ..._numerics.callback import call_host
from ..._numerics.undefined import undefined_zero
from ..assess import as_result
from ..diagnostics import Figures
from ..result import Result
from .derivative import Frame, Outcome, differentiable, frame_of
from .descent import InputNormal

# (a plant with values, whether compiled programs may run) -> its result
HostSearch = Callable[[StateSpace, bool], Result]

_NO_DERIVATIVE = InputError(
    "Only the model and the error of reduce's result have derivatives, not its points, "
    "other errors, optimality, history, or curve at other orders. Compute what you "
    "need from result.model: the points, for one, are the mirror images of its poles."
)
_undefined_zero = jax.jit(undefined_zero, static_argnums=1)
_NO_POINTS = "Under jit and vmap the result has no points and no history."
# Searches take turns, since each sets and restores the number of BLAS threads.
_SEARCHING = threading.Lock()


def reduce_traced(plant: StateSpace, order: int | None, search: HostSearch) -> Result:
    """The result of `search`, differentiably. A tolerance leaves `order` None."""
    fixed = jax.lax.stop_gradient(plant)
    if is_traced(fixed) or is_staging():
        result, frame = _by_callback(fixed, _static_order(order, plant), search)
    else:
        result = search(_checked(fixed), True)
        frame = frame_of(fixed, result)
    outcome = jax.tree.map(to_device, _outcome(result))
    A, B, C, D, error = differentiable(plant, outcome, frame)
    zero = _undefined_zero(plant, _NO_DERIVATIVE)
    names = "points", "history", "peak_error", "optimality", "curve"
    names += "steady_state_error", "channel_errors", "peak_bound"
    rest = {name: getattr(result, name) for name in names}
    rest = jax.tree.map(lambda x: x + zero.astype(jnp.result_type(x)), rest)
    rest["curve"][len(A)] = error
    model = with_metadata(
        with_matrices(result.model, (A, B, C), D=D), metadata_of(plant)
    )
    return dataclasses.replace(result, model=model, error=error, **rest)


def _checked(plant: StateSpace) -> StateSpace:
    """The plant, built anew so that its values are checked."""
    return replace(plant, **metadata_of(plant)._asdict())


def _static_order(order: int | None, plant: StateSpace) -> int:
    if order is None:
        raise InputError(
            "Under jit and vmap the model's shape must be known in advance, so a "
            "tolerance cannot set it. Give an order; a call outside finds one for tol."
        )
    if order > plant.order:
        raise InputError(
            f"The plant has {plant.order} states, and under jit and vmap the model "
            f"cannot have fewer than the {order} asked for. Ask for a lower order."
        )
    return order


def _outcome(result: Result) -> Outcome:
    return *dense_matrices(result.model), result.model.D, cast(Array, result.error)


def _blank(plant: StateSpace, order: int) -> tuple[PyTree, Frame]:
    """NaN for an outcome with its peak error and optimality, and for a frame."""
    nan = functools.partial(np.full, fill_value=np.nan)
    A, B, number = nan((order, order)), nan((order, plant.inputs)), nan(())
    outcome = A, B, nan((plant.outputs, order)), nan(plant.D.shape), number
    frame = Frame._make((InputNormal._make((A, B)), nan(order), A, A))
    return (outcome, number, number), frame


def _attempt(search: HostSearch, order: int, plant: StateSpace) -> PyTree:
    """A status, and what `_blank` stands for, as far as that exists."""
    values, frame = _blank(plant, order)
    try:
        plant = replace(plant)  # which checks the values
        with _SEARCHING:
            result = search(plant, False)
    except InputError:
        return Status.INVALID, values, frame
    except ReductionError:
        return Status.UNSTABLE, values, frame
    except np.linalg.LinAlgError:
        return Status.ILL_CONDITIONED, values, frame
    if result.model.order < order:
        return Status.MINIMAL, values, frame
    values = _outcome(result), result.peak_error, result.optimality
    try:
        return result.status, values, frame_of(plant, result)
    except InputError:
        return result.status, values, frame


def _by_callback(
    plant: StateSpace, order: int, search: HostSearch
) -> tuple[Result, Frame]:
    blank = 0.0, *_blank(plant, order)
    status, (outcome, peak_error, optimality), frame = call_host(
        functools.partial(_attempt, search, order), blank, plant
    )
    A, B, C, D, error = outcome
    model, history = with_matrices(plant, (A, B, C), D=D), jnp.zeros(0)
    result = as_result(
        with_metadata(model, metadata_of(plant)),
        points=None,
        error=error,
        status=status.astype(int),
        estimated=False,
        history=history,
        figures=Figures(peak_error=peak_error, optimality=optimality),
        notes=(_NO_POINTS,),
    )
    return result, frame
