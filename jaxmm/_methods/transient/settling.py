"""Let a simulator run from x0, with its inputs at u0, to the equilibrium that it finds.

This is pseudo-transient continuation (Kelley and Keyes): linearly implicit Euler steps,
which follow the motion roughly while it is large, and become Newton's as it dies out.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
import scipy.sparse
from jaxtyping import Array

from ..._numerics.sparse_lu import SparseLU
from ..._plants.simulator import Simulator
from .jacobian import dense_jacobian, sparse_jacobian

# Steps after which the plant is taken to drift, to cycle or to be unstable.
_MAX_STEPS = 1500
# The longest step, times ‖J‖. Longer ones would let rounding move a conserved quantity.
_LONGEST = 1e11
# The Jacobian of more states than this is taken as sparse; of more than that, not taken.
_DENSE, MOST_PROBED_STATES = 700, 30_000


@eqx.filter_jit
def _rates(plant: Simulator, x: np.ndarray) -> Array:
    return plant.dynamics(0.0, x, plant.u0)


def _jacobian(plant: Simulator, x: np.ndarray) -> scipy.sparse.csc_array | None:
    if len(x) > _DENSE:
        return sparse_jacobian(plant, x) if len(x) <= MOST_PROBED_STATES else None
    return scipy.sparse.csc_array(jax.device_get(dense_jacobian(plant, x)))


def _implicit(J: scipy.sparse.csc_array, step: float) -> Callable[..., np.ndarray]:
    """f -> (I/step − J)⁻¹ f, which is NaN if that matrix is singular."""
    identity = scipy.sparse.eye_array(J.shape[1], format="csc") / step  # pyright: ignore[reportOptionalSubscript]
    try:
        return SparseLU(identity - J, identity + abs(J)).solve  # pyright: ignore[reportArgumentType]
    except np.linalg.LinAlgError:
        return lambda rates: np.nan * rates


def equilibrium(plant: Simulator) -> np.ndarray | None:
    """Where the plant comes to rest. None if that is x0, or if it finds no rest."""
    x = start = np.asarray(plant.x0)
    rates = np.asarray(_rates(plant, x))
    if not rates.any() or (J := _jacobian(plant, x)) is None:
        return None
    fastest = float(abs(J).sum(axis=1).max())
    if np.all(np.abs(rates) <= 1e-14 * (abs(J) @ np.abs(x))) or not fastest < np.inf:
        return None
    newton = np.abs(_implicit(J, _LONGEST / (fastest or 1.0))(rates)).max()
    step, travel, at_longest, fresh = 0.1 / (fastest or 1.0), 0 * x, 0, True
    for _ in range(_MAX_STEPS):
        solve = _implicit(J, step)
        move = solve(rates)
        after = np.asarray(_rates(plant, x + move))
        allowed = 0.02 * travel + 0.1 * np.abs(move).max() + 1e-13 * np.abs(x) + 1e-300
        # The errors of the step in time, and of taking the plant as linear over it.
        changes = (after - rates) / 2, after - rates - J @ move
        late, bent = (np.abs(solve(change) / allowed).max() for change in changes)
        if accepted := late <= 1 and bent <= 1:
            x, rates, fresh = x + move, after, False
            travel = np.maximum(travel, np.abs(x - start))
            at_longest += step * fastest >= _LONGEST
            if at_longest >= 6:
                break
            step *= 4 if max(late, bent) < 0.1 else 1.3 if max(late, bent) < 0.6 else 1
        elif fresh or bent <= 1:
            step /= 3
        if not fresh and (not bent < 0.2 or (accepted and step * fastest >= _LONGEST)):
            J, fresh = _jacobian(plant, x), True
            if J is None or not np.isfinite(J.data).all():
                return None
            fastest = float(abs(J).sum(axis=1).max()) or fastest
        step = min(step, 1.01 * _LONGEST / (fastest or 1.0))
    still = at_longest >= 6 and np.abs(move).max() <= 1e-4 * travel.max()  # pyright: ignore[reportPossiblyUnboundVariable]
    # A start that is all but at rest, and then runs far, is meant as an operating point.
    return x if still and not travel.max() > 30 * newton else None
