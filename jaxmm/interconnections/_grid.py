"""When a run is sampled and when its noise jumps, worked out on the host."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from .._core.arrays import AnyArray, Scalar, is_traced
from .._core.checks import as_real
from .._core.errors import InputError
from .._core.noise import HOLDS_PER_SAMPLE, Noise, is_injected, require_holds

# A time within this share of a whole number of holds is on an edge but for rounding.
_ROUNDING = 1e-13
# An edge within this share of a hold from a sample, or from the end, is taken to be
# there.
_SNAP = 1e-6


class Grid(NamedTuple):
    """The times to stop at, from 0, and which of them are samples."""

    stops: Float[Array, " stops"]
    samples: Int[Array, " samples"]


class Holds(NamedTuple):
    """The intervals over which the injected noise is constant.

    Attributes:
        length: The length of each.
        edges: Where each begins.
        grid: The edges and the samples together.
        edge_stops: Which of that grid's stops are the edges.
        weights: The share of the run that ends at each edge, and then at its end.
        passed: How many holds have ended at each sample.
        inside: The samples that are not on an edge.
        shares: How far each of those is into its hold, from 0 to 1.
    """

    length: Float[Array, ""]
    edges: Float[Array, " holds"]
    grid: Grid
    edge_stops: Int[Array, " holds"]
    weights: Float[Array, " holds_and_one"]
    passed: Int[Array, " samples"]
    inside: Int[Array, " inside"]
    shares: Float[Array, " inside"]


class Plan(NamedTuple):
    """Where a run stops; and the holds of its noise, if any is injected."""

    grid: Grid
    holds: Holds | None


def checked_times(times: ArrayLike) -> np.ndarray:
    """The times as an increasing vector."""
    if is_traced(times):
        raise InputError("times is traced. Make it with NumPy, outside jit and vmap.")
    times = np.atleast_1d(as_real(times, "times"))
    rising = times.ndim == 1 and times.size and (np.diff(times) > 0).all()
    if not rising or times[0] < 0 or times[-1] == 0:
        raise InputError("times must increase from 0 or later. Give them in order.")
    return times


def hold_for(times: np.ndarray, noise: Noise | None) -> float | None:
    """How long the noise keeps a value, or None if nothing is injected."""
    if noise is None or not is_injected(noise):
        return None
    spacing = np.median(np.diff(np.union1d(0.0, times)))
    return noise.hold or float(spacing) / HOLDS_PER_SAMPLE


def plan_of(times: AnyArray, hold: Scalar | None) -> Plan:
    """The plan of a run with samples at `times`, which without a hold may be traced."""
    if is_traced(times):
        return Plan(Grid(jnp.append(0.0, times), jnp.arange(1, len(times) + 1)), None)
    times = np.asarray(times)
    return Plan(
        _grid_of(times), None if hold is None else _holds_of(times, float(hold))
    )


def _grid_of(times: np.ndarray, other_stops: ArrayLike = 0.0) -> Grid:
    stops = np.union1d(other_stops, times)
    return Grid._make((stops, np.searchsorted(stops, times)))


def _holds_of(times: np.ndarray, hold: float) -> Holds:
    stops = np.union1d(0.0, times)
    count = int(np.ceil(times[-1] / hold - _SNAP))
    require_holds(count)
    edges = hold * np.arange(max(count, 1))
    # An edge that differs from a sample by rounding would add a step of no length.
    nearest = stops[np.searchsorted(stops[:-1], edges - _SNAP * hold)]
    edges = np.where(np.abs(nearest - edges) <= _SNAP * hold, nearest, edges)
    grid = _grid_of(times, edges)
    weights = np.diff(edges, prepend=0.0, append=times[-1]) / times[-1]
    passed = np.floor(times / hold * (1 + _ROUNDING)).astype(int)
    shares = times / hold - passed
    inside = np.flatnonzero(shares > _ROUNDING * passed)
    # The fields are NumPy's arrays here, and JAX's once they have passed through `jit`.
    fields: dict[str, Any] = dict(
        length=np.array(hold),
        edges=edges,
        grid=grid,
        edge_stops=np.searchsorted(grid.stops, edges),
        weights=weights,
        passed=passed,
        inside=inside,
        shares=shares[inside],
    )
    return Holds(**fields)
