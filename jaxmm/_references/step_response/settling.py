"""Let a simulator run from x0, with its inputs at u0, to the equilibrium that it finds.

This is pseudo-transient continuation (Kelley and Keyes): linearly implicit Euler steps,
which follow the motion roughly while it is large, and become Newton's as it dies out.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
import scipy.sparse
from jaxtyping import Array, PyTree

from ..._numerics.sparse_lu import SparseLU
from ..._plants.simulator import Simulator
from .jacobian import dense_jacobian, sparse_jacobian

# Steps after which the plant is taken to drift, to cycle or to be unstable.
_MAX_STEPS = 1500
# The longest step, times ‖J‖. Longer ones would let rounding move a conserved quantity.
_LONGEST = 1e11
# Steps of that length at the end, which are Newton's.
_LAST_STEPS = 6
# The most states for a Jacobian that may be full, and for any: finding its entries
# costs their square.
_DENSE, MOST_PROBED_STATES = 700, 30_000


@eqx.filter_jit
def _rates(plant: Simulator, x: PyTree) -> Array:
    return plant.dynamics(0.0, x, plant.u0)


def _jacobian(plant: Simulator, x: np.ndarray) -> scipy.sparse.csc_array | None:
    """A rough one will do, so the infinite slope of an empty tank counts as none."""
    J = None
    if len(x) <= _DENSE:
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
