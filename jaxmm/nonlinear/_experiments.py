"""The experiments on a plant that can be driven: which inputs, how fast and how long.

The inputs are sums of sines in the band and staircases, large and small. They are
played at several time steps that share no multiple, so that a continuous model is right
between the samples too. One run is repeated with a slight change, which shows whether
the plant is linear, or chaotic.
"""

import math

import numpy as np
from jaxtyping import Float

from .._core.axis import Band
from .._core.errors import ReductionError
from ._data import SEGMENT, Data, Trace
from ._drivers import AbstractDriver
from ._steady_state import NO_STEADY_STATE, rise_time, settling

# The step of each group of runs, over the shortest, and the group that is typical.
_STEP_RATIOS, _TYPICAL = (1.0, 1.65, 2.6, 4.1), 2
# The shortest step is this share of the rise time, within the first two of these shares
# of the band's shortest period. For a plant that settles slowly it may reach the third.
_OF_RISE_TIME, _SHORTEST, _USUAL, _LONGEST = 0.6, 1 / 1500, 1 / 96, 1 / 24
# The rise time and the settling time are first sought at these shares of that period.
_RISE_STEP, _SETTLING_STEP = 1 / 512, 1 / 8
# Each group plays each kind of input once: the number of sines or the longest hold in
# samples, and the share of the range.
_KINDS = (
    ("sines", 8, 1.0),
    ("stairs", 60, 1.0),
    ("sines", 2, 1.0),
    ("stairs", 20, 1.0),
    ("sines", 8, 1.0),
    ("stairs", 150, 1.0),
    ("sines", 5, 0.6),
    ("stairs", 60, 0.2),
)
# A staircase is drawn from a range this much wider and clipped, so it visits the ends.
_OVERSHOOT = 1.15
# The share by which the repeated run differs. Its outputs may differ from those of a
# linear plant by the second figure of that, and chaos makes the third of it.
_NUDGE, _LINEAR_WITHIN, _CHAOTIC = 1e-3, 1e-3, 200
# After this many times the settling time, which is to 2%, nothing is left to integrate.
_HORIZON = 8


def experiments(
    driver: AbstractDriver,
    ends: Float[np.ndarray, "2 inputs"],
    band: Band,
    discrete: bool,
    names: dict[str, tuple[str, ...] | None],
    rng: np.random.Generator,
) -> Data:
    """Runs of the plant with inputs between the `ends`, some of them held out.

    Raises:
        ReductionError: If it has no unique steady state there, or diverges.
    """
    period = 2 * math.pi / band[1]
    settled = settling(driver, ends, driver.nearest_step(_SETTLING_STEP * period))
    if settled.fault:
        raise ReductionError(NO_STEADY_STATE.format(settled.fault))
    driver.allow_for(settled.time)
    rise = rise_time(driver, ends, driver.nearest_step(_RISE_STEP * period))
    steps, joined = _timing(driver, period, rise, settled.time)
    # A batch costs little more if it is twice as large, so there half is held out.
    passes, fitted = (2, len(_KINDS)) if driver.is_batched else (1, len(_KINDS) - 2)
    groups = [
        [_each_kind(rng, k, step, band, ends, driver.u0) for _ in range(passes)]
        for k, step in enumerate(steps)
    ]
    u = np.reshape(groups, (-1, joined * SEGMENT, len(driver.u0)))
    held_out = np.arange(passes * len(_KINDS)) >= fitted
    held_out = np.tile(held_out.repeat(SEGMENT), len(steps)).reshape(u.shape[:2])
    run_steps = np.repeat(steps, len(u) // len(steps))
    base = len(u) - len(u) // len(steps)  # the first run at the longest step
    nudged = u[base] + _NUDGE * (_delayed(u[base], driver.u0) - u[base])
    *y, repeated = driver(np.array([*u, nudged]), np.append(run_steps, steps[-1]))
    notes = driver.notes
    if not settled.is_complete or settled.time > u.shape[1] * steps[-1]:
        notes += (
            f"The plant takes {settled.time:.3g} s or more to settle, and the longest "
            f"run lasted {u.shape[1] * steps[-1]:.3g} s, so the model may be off over "
            "longer times. For those, give a lower band or a black box a longer dt.",
        )
    return Data(
        traces=list(map(Trace, u, y, run_steps.tolist(), held_out)),
        u0=driver.u0,
        y0=driver.y0,
        input_range=np.sort([*ends, driver.u0], axis=0)[[0, -1]],
        step=float(steps[_TYPICAL]),
        horizon=None if discrete else float(_HORIZON * max(settled.time, period)),
        names=names,
        notes=notes,
        is_linear=_superposes(y[base], repeated, driver.scatter),
    )


def _timing(
    driver: AbstractDriver, period: float, rise: float, settling_time: float
) -> tuple[np.ndarray, int]:
    """The step of each group, and how many inputs are joined into one run."""
    step = np.clip(_OF_RISE_TIME * rise, _SHORTEST * period, _USUAL * period)
    # The longest run is to last twice the settling time, by its length if that will do.
    needed = 2 * settling_time / (SEGMENT * _STEP_RATIOS[-1])
    step = min(max(step, needed / len(_KINDS)), _LONGEST * period)
    joined = 2 ** math.ceil(math.log2(np.clip(needed / step, 2, len(_KINDS))))
    steps = np.array([driver.nearest_step(ratio * step) for ratio in _STEP_RATIOS])
    return steps, joined if driver.is_batched else len(_KINDS)


def _each_kind(
    rng: np.random.Generator,
    number: int,
    step: float,
    band: Band,
    ends: np.ndarray,
    u0: np.ndarray,
) -> Float[np.ndarray, "kinds samples inputs"]:
    """An input of each kind. Each group ends with other kinds, which are held out."""
    t, inputs, signals = step * np.arange(SEGMENT), len(u0), []
    lowest = max(band[0], min(1 / t[-1], band[1] / 2))
    for name, count, size in np.roll(np.array(_KINDS, object), 2 * number, axis=0):
        if name == "sines":
            even = rng.uniform(*band, (count, inputs))
            spread = lowest * (band[1] / lowest) ** rng.random((count, inputs))
            frequencies = np.where(rng.random(even.shape) < 0.5, even, spread)
            phases = rng.uniform(0, 2 * np.pi, even.shape)
            waves = np.sin(t[:, None, None] * frequencies + phases).sum(axis=1)
            signal = waves / np.abs(waves).max(axis=0)
        else:
            levels = rng.uniform(-_OVERSHOOT, _OVERSHOOT, (inputs, SEGMENT)).clip(-1, 1)
            holds = rng.integers(1, count + 1, levels.shape)
            stairs = map(np.repeat, levels, holds)
            signal = np.column_stack([stair[:SEGMENT] for stair in stairs])
        whole, centre = ends[0] + (signal + 1) / 2 * (ends[1] - ends[0]), u0.clip(*ends)
        signals.append((centre + size * (whole - centre)).clip(*ends))
    return np.array(signals)


def _delayed(signal: np.ndarray, before: np.ndarray) -> np.ndarray:
    """The signal a tenth of a segment later."""
    delay = SEGMENT // 10
    return np.vstack([np.tile(before, (delay, 1)), signal[:-delay]])


def _superposes(y: np.ndarray, nudged: np.ndarray, noise: np.ndarray | float) -> bool:
    """Whether the nudge changed the outputs as it would those of a linear plant.

    Raises:
        ReductionError: If it changed them altogether.
    """
    change, spread = nudged - y, y.std(axis=0)
    late = np.sqrt(np.mean(change[-len(y) // 4 :] ** 2, axis=0))
    if np.any(late > _CHAOTIC * _NUDGE * spread + 3 * noise + 1e-12 * np.abs(y).max()):
        raise ReductionError(
            NO_STEADY_STATE.format(
                f"two inputs that differ by {_NUDGE:.1%} gave outputs that differ by "
                f"{np.max(late / (spread + 1e-300)):.0%}, so it is chaotic under them"
            )
        )
    miss = change / _NUDGE - (_delayed(y, np.nan * y[0]) - y)
    return bool(np.all(np.nanmax(np.abs(miss), axis=0) <= _LINEAR_WITHIN * spread))
