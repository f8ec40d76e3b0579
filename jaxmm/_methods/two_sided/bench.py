"""The input to play on a test bench, to measure the moments at points on the axis."""

import math

import numpy as np
from jaxtyping import Float

from ..._core import limits
from ..._core.checks import as_count, as_positive
from ..._core.discretization import check_below_nyquist
from ..._core.errors import InputError
from ..._core.generators import infinity_error
from ..._core.points import Points, as_points, has_infinity

# The share of the signal that is silent at the start, to show the plant at rest.
_SILENCE = 0.05
# The fewest samples, for each state of the model, in the measuring window. Fewer would
# shorten the test, and leave too few to hold some out.
_SAMPLES_PER_STATE = 40


def bench_input(
    points: Points,
    dt: float,
    settling_time: float,
    *,
    amplitude: float = 1.0,
    window: float | None = None,
    inputs: int = 1,
) -> Float[np.ndarray, "samples inputs"]:
    """The samples to play, each held for `dt`, to measure a plant at `points`.

    The signal is silence, and then a sinusoid for every direct and swapped point, with
    phases that keep its peak low. Their amplitudes are in the proportions of the
    lengths of the points' directions, which `reduce` designs under noise, and equal if
    there are none. Several inputs play the signal in turn. With the response y,
    `interpolate(Record(u, y, dt), points)` is the two-sided model: ΥΠ follows from the
    values on the two sides, so the bench need not take an impulse.

    Args:
        points: One set of points on the imaginary axis, in rad/s.
        dt: The time between samples.
        settling_time: How long the plant's transient takes to die out.
        amplitude: The largest absolute value of the signal.
        window: How long to play on after settling; a longer one averages more noise. By
            default it holds two beats of the closest frequencies, and is no shorter
            than `settling_time`.
        inputs: The number of inputs of the plant.
    """
    dt = as_positive(dt, "dt")
    settling_time = as_positive(settling_time, "settling_time")
    amplitude, inputs = as_positive(amplitude, "amplitude"), as_count(inputs, "inputs")
    frequencies, sizes = _tones(as_points(points), settling_time, dt)
    if window is None:
        gaps = np.diff(frequencies, prepend=0.0)
        beat = 2 * math.pi / gaps[gaps > 0].min(initial=math.pi / dt)
        window = max(2 * beat, settling_time, _SAMPLES_PER_STATE * points.order * dt)
    playing = (settling_time + as_positive(window, "window")) / dt
    samples = math.ceil(min(playing * (1 + _SILENCE) * inputs**2, 1e30))
    remedy = "Use a longer step, a shorter window, or points further apart."
    limits.check_limit(samples, limits.MAX_SAMPLES, "samples", remedy)
    signal = _multisine(frequencies, sizes, dt * np.arange(math.ceil(playing)))
    turn = np.append(np.zeros(math.ceil(_SILENCE * playing)), amplitude * signal)
    return np.kron(np.eye(inputs), turn[:, None]) + 0.0  # no negative zeros in a file


def _tones(
    points: Points, settling_time: float, dt: float
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct frequencies to play, from the lowest, and their amplitudes."""
    if points.direct.ndim != 1:
        raise InputError(
            f"These points hold {len(points.direct)} sets, and a bench plays one. "
            "Pick it with points[i]."
        )
    if has_infinity(points):
        raise infinity_error()
    values = np.append(points.direct, points.swapped)
    off_axis = values[np.abs(np.real(values)) > 1e-9 * np.abs(values)]
    if len(off_axis):
        raise InputError(
            f"The point {off_axis[0]:.6g} is off the imaginary axis, so its signal "
            "would grow or fade. Give points 1j * frequency, such as those of "
            "jaxmm.reduce(..., on_axis=True)."
        )
    check_below_nyquist(np.abs(values).max(), dt)
    frequencies, firsts, repeats = np.unique(
        np.abs(values), return_index=True, return_counts=True
    )
    sides = (
        (points.direct, points.direct_directions),
        (points.swapped, points.swapped_directions),
    )
    lengths = [
        np.ones(len(s)) if d is None else np.linalg.norm(d, axis=1) for s, d in sides
    ]
    # A frequency that several points share is played as the first of them asks.
    sizes = np.concatenate(lengths)[firsts]
    # A repeated point asks for a derivative, which takes a neighbour to be seen.
    gaps = np.diff(frequencies, append=math.pi / dt)
    lines = [
        frequency + np.arange(count) * min(math.pi / settling_time, gap / count / 2)
        for frequency, count, gap in zip(frequencies, repeats, gaps, strict=True)
    ]
    return np.concatenate(lines), np.repeat(sizes, repeats)


def _multisine(
    frequencies: np.ndarray, sizes: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """Cosines with Schroeder's phases for their shares of the power, scaled to a peak
    of 1."""
    shares = sizes**2 / np.sum(sizes**2)
    phases = 2 * math.pi * np.append(0.0, np.cumsum(np.cumsum(shares))[:-1])
    signal = np.zeros_like(times)
    for frequency, size, phase in zip(frequencies, sizes, phases, strict=True):
        signal += size * np.cos(frequency * times - phase)
    return signal / np.abs(signal).max()
