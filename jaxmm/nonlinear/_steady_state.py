"""Whether a plant has one steady state for each input, and how soon it gets there.

Moment matching rests on that (Astolfi, 2010), and so does a fit of the simulation
error. The plant is held at each of several levels twice, coming from opposite ends of
the range. The runs are lengthened until both have come to the same rest.
"""

from typing import NamedTuple

import numpy as np

from .._core.errors import ReductionError
from ._drivers import DIVERGES, AbstractDriver

# Where the levels lie in the range. The operating point is tried as well.
_SHARES = (0.0, 0.3, 0.5, 0.7, 1.0)
# The samples at the end of the range, and then at the level.
_BEFORE, _AT_LEVEL = 32, 64
# The runs are made this many times as long in each round. An oscillation is believed
# from the first of these rounds on, and anything else in the last.
_GROWTH, _FEWEST_ROUNDS, _MOST_ROUNDS = 4, 3, 5
# Outputs agree, or are still, within this share of how far they range.
_TOLERANCE = 0.02
# What falls below this share of itself as the runs are lengthened is dying out.
_DYING = 0.8
# Outputs that grow this much as the runs are lengthened do so faster than a drift.
_ESCAPING = _GROWTH**3

_OSCILLATES = "still oscillates: a limit cycle, chaos, or a plant that varies in time"
NO_STEADY_STATE = (
    "The plant has no unique steady state: {}. Its output is then no function of the "
    "recent inputs, and no model here can follow it. Narrow input_range to where it "
    "has one, or close a loop that gives it one."
)


class Settling(NamedTuple):
    """The time that the outputs take to settle, or what they do instead.

    Attributes:
        time: That time, or the longest that was tried.
        fault: What the plant does in place of settling, in words; None if it settles,
            or was still doing so when the runs ended.
        is_complete: Whether it was seen to settle.
    """

    time: float
    fault: str | None = None
    is_complete: bool = False


def settling(driver: AbstractDriver, ends: np.ndarray, step: float) -> Settling:
    """How the plant settles for inputs between the `ends`, from runs at `step` on.

    Raises:
        ReductionError: If it diverges.
    """
    levels, u = _inputs(driver.u0, ends)
    earlier_unrest = earlier_spread = np.inf
    for done in range(1, _MOST_ROUNDS + 1):
        y = _played(driver, ends, step)
        spread, y = np.ptp(y, axis=(0, 1, 2)), y[:, :, _BEFORE:]
        if np.any(spread > _ESCAPING * (earlier_spread + 1e-300)):
            growth = f"under constant inputs its output grew to {np.abs(y).max():.3g}"
            raise ReductionError(DIVERGES.format(growth))
        allowed = _TOLERANCE * spread + 5 * driver.noise + 1e-300
        final = y[:, :, -_AT_LEVEL // 4 :].mean(axis=(1, 2), keepdims=True)
        unrest = np.abs(y - final) / allowed
        late = unrest[:, :, _AT_LEVEL // 2 :].max(axis=(1, 2))
        if late.max() <= 1:
            moving = np.flatnonzero(unrest.max(axis=(0, 1, 3)) > 1)
            return Settling(step * (moving.max(initial=0) + 1), is_complete=True)
        level, output = np.unravel_index(late.argmax(), late.shape)
        fault = _fault(y[level, :, _AT_LEVEL // 2 :, output], allowed[output])
        is_dying = late.max() < _DYING * earlier_unrest
        # Motion that goes on is costly to simulate, and is not mistaken for slowness.
        is_certain = fault == _OSCILLATES and not is_dying and done >= _FEWEST_ROUNDS
        longer = _GROWTH * step * u[..., 0].size
        if is_certain or done == _MOST_ROUNDS or not driver.can_run(longer):
            held = ", ".join(f"{x:.4g}" for x in levels[level])
            name = f"output {output + 1}" if y.shape[-1] > 1 else "the output"
            fault = f"after {step * _AT_LEVEL:.3g} s at u = {held}, {name} {fault}"
            return Settling(step * _AT_LEVEL, None if is_dying else fault)
        earlier_unrest, step = late.max(), _GROWTH * step
        earlier_spread = np.where(spread > 0, spread, np.inf)
    raise AssertionError("The last round returns.")


def rise_time(driver: AbstractDriver, ends: np.ndarray, step: float) -> float:
    """How soon an output covers half of what it does in the samples after a step."""
    y = _played(driver, ends, step)[:, :, _BEFORE:]
    moves = np.abs(y - y[:, :, :1]).max(axis=(0, 1))
    is_half = moves > moves.max(axis=0) / 2 + 5 * driver.noise + 1e-9 * np.abs(y).max(
        (0, 1, 2)
    )
    return step * float(is_half.any(axis=1).argmax() or np.inf)


def _played(driver: AbstractDriver, ends: np.ndarray, step: float) -> np.ndarray:
    """The outputs, by level, side from which it is reached, sample and channel."""
    levels, u = _inputs(driver.u0, ends)
    runs = u if driver.is_batched else u.reshape(1, -1, u.shape[-1])
    y = driver(runs, np.full(len(runs), step), rough=True)
    return y.reshape(len(levels), 2, u.shape[1], -1)


def _inputs(u0: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The levels, and two runs for each. Several inputs move together, or opposed."""
    inputs, count = len(u0), len(_SHARES) + 1
    flipped = np.outer(np.arange(count), np.arange(inputs)) % 2 == 1
    first, second = np.where(flipped, ends[::-1, None], ends[:, None])
    levels = first + np.append(_SHARES, 0)[:, None] * (second - first)
    levels[-1] = u0
    before = np.stack([first, second], axis=1).reshape(-1, 1, inputs)
    after = np.repeat(levels, 2, axis=0)[:, None]
    return levels, np.hstack([before.repeat(_BEFORE, 1), after.repeat(_AT_LEVEL, 1)])


def _fault(tails: np.ndarray, allowed: float) -> str:
    """What the ends of two runs do that should have come to the same rest."""
    travel = np.abs(np.diff(tails)).sum(axis=1)
    if np.ptp(tails, axis=1).max() <= allowed:
        first, second = np.sort(tails[:, -1])
        return (
            f"rests at {first:.4g} or at {second:.4g}, as it came from one side or the "
            "other, so it is bistable, or has hysteresis or an integrator"
        )
    if np.all(travel <= 2 * np.abs(tails[:, -1] - tails[:, 0]) + allowed):
        return "still drifts, as an integrator does"
    return _OSCILLATES
