"""Tell even sampling with rounded times from uneven steps."""

import numpy as np

# Times this close to an even grid, as a share of its step, are even in any case.
_JITTER = 0.01
# Rounding that is as coarse as the step leaves odd steps all along; gaps leave few.
_MANY_ODD_STEPS = 8


def even_step(times: np.ndarray, jitter: float = _JITTER) -> float | None:
    """The step of evenly sampled times, or None if they are uneven.

    Args:
        times: The times as written in the file, which never go back.
        jitter: The share of a step by which they may stray, beyond their rounding.
    """
    steps = np.diff(times)
    usual, resolution = float(np.median(steps)), _resolution(times)
    odd = np.count_nonzero(np.abs(steps - usual) > 0.6 * usual)
    step, spread = _fit_line(times)
    rounded = odd == 0 and spread <= max(2 * jitter * step, 1.5 * resolution)
    coarse = odd >= _MANY_ODD_STEPS and spread <= 1.2 * resolution
    # Times that were summed step by step in single precision drift off any line.
    summed = np.ptp(steps) < _JITTER * usual
    if step > 0 and (rounded or coarse or summed):
        return _simplest(step, spread / len(steps))
    return None


def _fit_line(times: np.ndarray) -> tuple[float, float]:
    """The slope of the least-squares line, and the range of the distances from it."""
    index = np.arange(len(times)) - (len(times) - 1) / 2
    chord = (times[-1] - times[0]) / (len(times) - 1)
    distance = times - times[0] - chord * index
    distance -= distance.mean()
    correction = (index @ distance) / (index @ index)
    return float(chord + correction), float(np.ptp(distance - correction * index))


def _resolution(times: np.ndarray) -> float:
    """The spacing of the grid to which the largest times were rounded."""
    ends = np.abs(np.concatenate([times[:200], times[-200:]]))
    largest = ends.max()
    if not 1e-30 < largest < 1e30:
        return 0.0
    single = np.array_equal(ends.astype(np.float32), ends)
    floor = 2 * float(np.spacing(np.float32(largest) if single else largest))
    decade = int(np.floor(np.log10(largest)))
    # With a fixed number of digits, each decade has a grid of its own.
    top = ends[ends >= 10.0**decade]
    for power in range(decade, decade - 13, -1):
        if len(top) < 5:
            top = ends[ends >= 10.0 ** (decade - 1)]
        counts = top / 10.0**power
        if np.abs(counts - np.round(counts)).max(initial=0) < 1e-3:
            return max(floor, 10.0**power)
    return floor


def _simplest(step: float, uncertainty: float) -> float:
    """The step or the rate with the fewest digits that the times allow."""
    for digits in range(15):
        rounded, rate = (float(f"{x:.{digits}e}") for x in (step, 1 / step))
        for candidate in (rounded, 1 / rate):
            if abs(candidate - step) <= uncertainty + 1e-14 * step:
                return candidate
    return step
