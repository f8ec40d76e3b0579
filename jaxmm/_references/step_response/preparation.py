"""Make a plant ready to drive: its matrices well conditioned, or a simulator at rest.

A simulator runs from x0, with its inputs at u0, to the equilibrium that it finds. This
is pseudo-transient continuation (Kelley and Keyes): linearly implicit Euler steps,
which follow the motion roughly while it is large, and become Newton's as it dies out.
"""

from collections.abc import Callable
from typing import cast

import equinox as eqx
import jax
import numpy as np
import scipy.sparse
from jaxtyping import Array, PyTree

from ..._core.arrays import is_traced, to_device
from ..._core.errors import InputError, quiet
from ..._core.statespace import StateSpace, replace
from ..._numerics.sparse_lu import SparseLU
from ..._plants.plant import Drivable
from ..._plants.simulator import Simulator
from ..matrices import DensePlant, prepared_matrices
from .host import cached, on_host, with_values
from .jacobian import MOST_PROBED_STATES, dense_jacobian, sparse_jacobian

# A sparse plant is stepped as a dense one, and each step size costs the cube of its
# states.
_MOST_STATES = 2000
# The user is told of a settling that moves the state by this share of its size.
_MOVED = 1e-3

# After this many steps the plant is taken to drift, to cycle or to be unstable.
_MAX_STEPS = 1500
# The longest step, times ‖J‖. Longer ones would let rounding move a conserved quantity.
_LONGEST = 1e11
# The search ends with this many steps of that length, which are in effect Newton's.
_LAST_STEPS = 6
# The most states for which the Jacobian is taken as a dense matrix.
_MOST_DENSE_STATES = 700
# x0 is an equilibrium that was rounded to a few digits if Newton's step is under this
# share of it. It is then kept if the plant moves away by more than this many such
# steps.
_ROUNDED_WITHIN, _ESCAPE_STEPS = 1e-2, 30
# The error allowed in one step, as shares of the distance travelled and of the step.
# The path need only be good enough to lead to the right equilibrium.
_PATH_TOLERANCE, _STEP_TOLERANCE = 0.02, 0.1
# A state is at rest if the longest step moves it by under this share of its travel.
_AT_REST = 1e-4

Prepared = tuple[Drivable, tuple[str, ...]]


@quiet
def prepared(plant: Drivable) -> Prepared:
    """The plant to drive, the same object each time, and notes on how it differs."""
    if is_traced(plant) and isinstance(plant, StateSpace) and plant.E is None:
        return plant, ()

    def change() -> tuple[Prepared | None]:
        return (_at_rest(plant) if isinstance(plant, Simulator) else _dense(plant),)

    # None stands for the plant itself, which must not be kept with that plant.
    [changed] = cached(plant, "prepared", change)
    return changed or (plant, ())


def _dense(plant: StateSpace) -> Prepared | None:
    """The plant as dense, well-conditioned matrices without E. None if it is so."""
    if plant.is_sparse and plant.order > _MOST_STATES:
        raise InputError(
            f"An Experiment steps at most {_MOST_STATES:,} states, and this sparse "
            f"plant has {plant.order:,}. Leave the method out, to get its exact "
            "moments by a sparse factorization."
        )
    A = scipy.sparse.csc_array(plant.A).toarray() if plant.is_sparse else plant.A
    # Folding E in, or removing algebraic states, is part of simulating the plant.
    dense = cast(DensePlant, prepared_matrices(replace(plant, A=A)))
    if dense.conditioned is dense.system and plant.E is None and not plant.is_sparse:
        return None
    return replace(dense.conditioned), dense.parts.notes


def _at_rest(plant: Simulator) -> Prepared | None:
    """The simulator, started at its equilibrium. None if x0 is to stay."""
    known = cast(Simulator | None, with_values(plant)[0])
    if known is None or (rest := on_host(lambda: _equilibrium(known))) is None:
        return None
    move = rest - np.asarray(known.x0)
    x0 = plant.x0 + move if is_traced(plant.x0) else to_device(rest)
    k = int(np.argmax(np.abs(move)))
    note = (
        "x0 is not an equilibrium, so the plant was left to settle, and the model is "
        f"for where it did. State {k + 1} moved most, from {rest[k] - move[k]:.4g} to "
        f"{rest[k]:.4g}."
    )
    settled = eqx.tree_at(lambda simulator: simulator.x0, plant, x0)
    if abs(move[k]) > _MOVED * np.abs(rest).max():
        return settled, (note,)
    return settled, ()


@eqx.filter_jit
def _rates(plant: Simulator, x: PyTree) -> Array:
    return plant.dynamics(0.0, x, plant.u0)


def _jacobian(plant: Simulator, x: np.ndarray) -> scipy.sparse.csc_array | None:
    """A rough Jacobian, or None if the plant is too large for one.

    An infinite slope, such as that of an empty tank, counts as zero.
    """
    J = None
    if len(x) <= _MOST_DENSE_STATES:
        J = scipy.sparse.csc_array(jax.device_get(dense_jacobian(plant, x)))
    elif len(x) <= MOST_PROBED_STATES:
        J = sparse_jacobian(plant, x, checked=False)
    if J is not None:
        J.data[~np.isfinite(J.data)] = 0
    return J


def _implicit(J: scipy.sparse.csc_array, step: float) -> Callable[..., np.ndarray]:
    """The map from f to (I/step − J)⁻¹ f, which gives NaN if that is singular."""
    identity = scipy.sparse.eye_array(J.shape[1], format="csc") / step  # pyright: ignore[reportOptionalSubscript]
    try:
        return SparseLU(identity - J, identity + abs(J)).solve  # pyright: ignore[reportArgumentType]
    except np.linalg.LinAlgError:
        return lambda rates: np.nan * rates


def _norm(J: scipy.sparse.csc_array) -> float:
    return float(abs(J).sum(axis=1).max())


def _equilibrium(plant: Simulator) -> np.ndarray | None:
    """Where the plant comes to rest. None if that is x0, or if it finds no rest."""
    start = np.asarray(plant.x0)
    rates = np.asarray(_rates(plant, start))
    if not 0 < np.abs(rates).max() < np.inf or (J := _jacobian(plant, start)) is None:
        return None
    if np.all(np.abs(rates) <= 1e-14 * (abs(J) @ np.abs(start))):
        return None
    newton = np.abs(_implicit(J, _LONGEST / (_norm(J) or 1.0))(rates))
    rest = _followed(plant, start, rates, J)
    if rest is None:
        return None
    # An unstable equilibrium that was given to a few digits is not meant to be left.
    rounded = np.all(newton <= _ROUNDED_WITHIN * np.abs(start) + 1e-9 * newton.max())
    escapes = np.abs(rest - start).max() > _ESCAPE_STEPS * newton.max()
    return None if rounded and escapes else rest


def _followed(
    plant: Simulator, start: np.ndarray, rates: np.ndarray, J: scipy.sparse.csc_array
) -> np.ndarray | None:
    """Follow the motion from `start` to its end. None if it does not come to rest."""
    x, travel, fastest = start, 0 * start, _norm(J) or 1.0
    step, at_longest, fresh = 0.1 / fastest, 0, True
    for _ in range(_MAX_STEPS):
        solve = _implicit(J, step)
        move = solve(rates)
        after = np.asarray(_rates(plant, x + move))
        allowed = _PATH_TOLERANCE * travel + _STEP_TOLERANCE * np.abs(move).max()
        allowed = allowed + 1e-13 * np.abs(x) + 1e-300
        # One error is that of the step in time, and one that of the linearization.
        time_error, linear_error = (
            np.abs(solve(change) / allowed).max()
            for change in ((after - rates) / 2, after - rates - J @ move)
        )
        longest = step * fastest >= _LONGEST
        if accepted := time_error <= 1 and linear_error <= 1:
            x, rates, fresh = x + move, after, False
            travel = np.maximum(travel, abs(x - start))
            if longest:
                at_longest += 1
            if (error := max(time_error, linear_error)) < 0.1:
                step *= 4
            elif error < 0.6:
                step *= 1.3
        elif fresh or linear_error <= 1:  # a newer Jacobian would not help
            step /= 3
        if at_longest == _LAST_STEPS:
            # A state that nothing depends on, as a motor's angle, may run on for ever.
            idle = (abs(J).sum(axis=0) == 0) & (np.abs(move) > _AT_REST * travel)
            still = np.abs(move * ~idle).max() <= _AT_REST * (travel * ~idle).max()
            return np.where(idle, start, x) if still else None
        if not fresh and (not linear_error < 0.2 or (accepted and longest)):
            if (found := _jacobian(plant, x)) is None:
                return None
            J, fresh, fastest = found, True, _norm(found) or fastest
        step = min(step, 1.01 * _LONGEST / fastest)
    return None
