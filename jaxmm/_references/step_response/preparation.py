"""Make a plant ready to drive: matrices well conditioned, a simulator at rest.

Let a simulator run from x0, with its inputs at u0, to the equilibrium that it finds.

This is pseudo-transient continuation (Kelley and Keyes): linearly implicit Euler steps,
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

# A sparse plant is stepped as a dense one, at the cube of its states a step size.
_MOST_STATES = 2000
# The user is told of a settling that moves the state by this share of its size.
_MOVED = 1e-3

Prepared = tuple[Drivable, tuple[str, ...]]

# Steps after which the plant is taken to drift, to cycle or to be unstable.
_MAX_STEPS = 1500
# The longest step, times ‖J‖. Longer ones would let rounding move a conserved quantity.
_LONGEST = 1e11
# Steps of that length at the end, which are Newton's.
_LAST_STEPS = 6
# The most states for which the Jacobian is taken as a dense matrix.
_MOST_DENSE_STATES = 700


@quiet
def prepared(plant: Drivable) -> Prepared:
    """The plant to drive, the same object each time, and notes on how it differs."""
    if is_traced(plant) and isinstance(plant, StateSpace) and plant.E is None:
        return plant, ()

    def other() -> tuple[Prepared, ...]:
        return _at_rest(plant) if isinstance(plant, Simulator) else _dense(plant)

    # What is kept with the plant must not be that plant.
    return (*cached(plant, "prepared", other), (plant, ()))[0]


def _dense(plant: StateSpace) -> tuple[Prepared, ...]:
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
        return ()
    return ((replace(dense.conditioned), dense.parts.notes),)


def _at_rest(plant: Simulator) -> tuple[Prepared, ...]:
    known = cast(Simulator | None, with_values(plant)[0])
    if known is None or (rest := on_host(lambda: equilibrium(known))) is None:
        return ()
    move = rest - np.asarray(known.x0)
    x0 = plant.x0 + move if is_traced(plant.x0) else to_device(rest)
    k = int(np.argmax(np.abs(move)))
    note = (
        "x0 is not an equilibrium, so the plant was left to settle, and the model is "
        f"for where it did. State {k + 1} moved most, from {rest[k] - move[k]:.4g} to "
        f"{rest[k]:.4g}."
    )
    notable = bool(abs(move[k]) > _MOVED * np.abs(rest).max())
    return (
        (eqx.tree_at(lambda simulator: simulator.x0, plant, x0), (note,) * notable),
    )


@eqx.filter_jit
def _rates(plant: Simulator, x: PyTree) -> Array:
    return plant.dynamics(0.0, x, plant.u0)


def _jacobian(plant: Simulator, x: np.ndarray) -> scipy.sparse.csc_array | None:
    """A rough one will do, so the infinite slope of an empty tank counts as none."""
    J = None
    if len(x) <= _MOST_DENSE_STATES:
        J = scipy.sparse.csc_array(jax.device_get(dense_jacobian(plant, x)))
    elif len(x) <= MOST_PROBED_STATES:
        J = sparse_jacobian(plant, x, checked=False)
    if J is not None:
        J.data[~np.isfinite(J.data)] = 0
    return J


def _implicit(J: scipy.sparse.csc_array, step: float) -> Callable[..., np.ndarray]:
    """f -> (I/step − J)⁻¹ f, which is NaN if that matrix is singular."""
    identity = scipy.sparse.eye_array(J.shape[1], format="csc") / step  # pyright: ignore[reportOptionalSubscript]
    try:
        return SparseLU(identity - J, identity + abs(J)).solve  # pyright: ignore[reportArgumentType]
    except np.linalg.LinAlgError:
        return lambda rates: np.nan * rates


def _norm(J: scipy.sparse.csc_array) -> float:
    return float(abs(J).sum(axis=1).max())


def equilibrium(plant: Simulator) -> np.ndarray | None:
    """Where the plant comes to rest. None if that is x0, or if it finds no rest."""
    start = np.asarray(plant.x0)
    rates = np.asarray(_rates(plant, start))
    if not 0 < np.abs(rates).max() < np.inf or (J := _jacobian(plant, start)) is None:
        return None
    if np.all(np.abs(rates) <= 1e-14 * (abs(J) @ np.abs(start))):
        return None
    newton = np.abs(_implicit(J, _LONGEST / (_norm(J) or 1.0))(rates))
    rest = _followed(plant, start, rates, J)
    # An unstable equilibrium that was typed to a few digits is not meant to be left.
    typed = np.all(newton <= 1e-2 * np.abs(start) + 1e-9 * newton.max())
    if rest is None or (typed and np.abs(rest - start).max() > 30 * newton.max()):
        return None
    return rest


def _followed(
    plant: Simulator, start: np.ndarray, rates: np.ndarray, J: scipy.sparse.csc_array
) -> np.ndarray | None:
    x, travel, fastest = start, 0 * start, _norm(J) or 1.0
    step, at_longest, fresh = 0.1 / fastest, 0, True
    for _ in range(_MAX_STEPS):
        solve = _implicit(J, step)
        move = solve(rates)
        after = np.asarray(_rates(plant, x + move))
        allowed = 0.02 * travel + 0.1 * np.abs(move).max() + 1e-13 * np.abs(x) + 1e-300
        # The errors of the step in time, and of taking the plant as linear over it.
        changes = (after - rates) / 2, after - rates - J @ move
        late, bent = (np.abs(solve(change) / allowed).max() for change in changes)
        longest = step * fastest >= _LONGEST
        if accepted := late <= 1 and bent <= 1:
            x, rates, fresh = x + move, after, False
            travel, at_longest = (
                np.maximum(travel, abs(x - start)),
                at_longest + longest,
            )
            step *= 4 if max(late, bent) < 0.1 else 1.3 if max(late, bent) < 0.6 else 1
        elif fresh or bent <= 1:
            step /= 3
        if at_longest == _LAST_STEPS:
            # A state that nothing depends on, as a motor's angle, may run on for ever.
            idle = (abs(J).sum(axis=0) == 0) & (np.abs(move) > 1e-4 * travel)
            still = np.abs(move * ~idle).max() <= 1e-4 * (travel * ~idle).max()
            return np.where(idle, start, x) if still else None
        if not fresh and (not bent < 0.2 or (accepted and longest)):
            if (found := _jacobian(plant, x)) is None:
                return None
            J, fresh, fastest = found, True, _norm(found) or fastest
        step = min(step, 1.01 * _LONGEST / fastest)
    return None
