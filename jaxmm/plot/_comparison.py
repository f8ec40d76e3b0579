"""The frequency responses of a plant and its model, as the figures draw them.

This chooses the frequencies, and gives an objective's bands and weighted error there.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter
from numpy.typing import ArrayLike

from .._core.axis import WHOLE_AXIS, unwarped, warped_axis
from .._core.errors import InputError
from .._core.moments import realize
from .._core.points import Points
from .._core.poles import in_s_plane
from .._core.statespace import StateSpace
from .._methods.bound import Options
from .._methods.method import bind
from .._methods.two_sided import ErrorBars
from .._objectives.choice import Objective
from .._objectives.h2 import H2
from .._objectives.measure import Measure
from .._objectives.peak import Peak
from .._objectives.weighted import WeightedError
from .._plants.black_box import BlackBox
from .._plants.frequency_response import FrequencyResponse, blank_system
from .._plants.plant import Plant, System, as_plant, as_system
from .._plants.record import Record
from .._references.reference import DelaySearch, comparable
from .._search.result import channel_label
from ._marks import matched_frequencies
from ._style import ERROR, ESTIMATE, MODEL, PLANT, WEIGHTED, Style, readable_log_ticks

# The poles of a larger plant would take longer than the rest of the figure.
_MAX_STATES = 1000
# A curve is drawn at this many frequencies, and at this many more in each band.
GRID_POINTS, _BAND_POINTS = 400, 200
# The axis reaches these factors beyond the poles, and beyond the interpolation points.
_BEYOND_POLES, _BEYOND_POINTS = 5, 1.5
# A relative difference in frequency, or a damping ratio, below this is only rounding.
_ROUNDING = 1e-9
# A channel whose peak is below this share of the largest has no response to scale by.
_NO_RESPONSE = 1e-6
# The probability of the bands of error bars.
BAND_LEVEL = 0.9


class Bands(NamedTuple):
    """The two edges of each of a model's error bars, at `BAND_LEVEL`."""

    gain: tuple[np.ndarray, np.ndarray]
    phase: tuple[np.ndarray, np.ndarray]
    poles: tuple[np.ndarray, np.ndarray]


class Comparison(NamedTuple):
    """Both responses on a grid in rad/s, and what a figure says of them."""

    grid: Float[np.ndarray, " frequencies"]
    full: Complex[np.ndarray, "frequencies outputs inputs"]
    reduced: Complex[np.ndarray, "frequencies outputs inputs"]
    label: str
    model: StateSpace
    measure: Measure | None
    samples: FrequencyResponse | None
    hertz: bool
    bands: Bands | None = None

    @property
    def unit(self) -> float:
        """The rad/s in one unit of the frequency axis."""
        return frequency_unit(self.hertz)

    def curves(self) -> list[tuple[np.ndarray, Style]]:
        """The plant, the model and their difference, each with its style."""
        model = f"model, order {self.model.order}"
        return [
            (self.full, dict(label=self.label, color=PLANT, lw=1.6)),
            (self.reduced, dict(label=model, color=MODEL, lw=1.3, ls="--")),
            (
                self.full - self.reduced,
                dict(label="error", color=ERROR, lw=1, zorder=1),
            ),
        ]

    def channel(self, output: int, input_: int) -> str:
        """A channel's name; S21 and the like for a whole scattering matrix."""
        named, (outputs, inputs) = self.samples or self.model, self.full.shape[1:]
        if self.is_scattering and 1 < outputs == inputs and not named.input_names:
            gap = "," if inputs > 9 else ""
            return f"S{output + 1}{gap}{input_ + 1}"
        return channel_label(named, output, input_)

    @property
    def is_scattering(self) -> bool:
        """Whether the plant is samples of scattering parameters."""
        return self.samples is not None and self.samples.kind == "scattering"

    def frequency_axis(self, ax: Axes, small: bool = False) -> str:
        """Scale the x axis, linearly for evenly spaced samples, and give its label."""
        grid = self.grid / self.unit
        linear = self.samples is not None and grid[len(grid) // 2] > grid[-1] / 4
        ax.set_xscale("linear" if linear else "log")
        if 0 < grid[0] < grid[-1]:
            ax.set_xlim(grid[0], grid[-1])
        if not linear:
            # A small plot has room for powers of ten alone, if it holds two.
            if not small or grid[-1] < 100 * grid[0]:
                readable_log_ticks(ax, "x")
            return frequency_label(self.hertz)
        power = int(np.clip(np.log10(grid[-1] / 2) // 3, 0, 4))
        ax.xaxis.set_major_formatter(
            FuncFormatter(lambda x, _: f"{x / 1e3**power:.9g}")
        )
        return frequency_label(self.hertz, ("", "k", "M", "G", "T")[power])


def frequency_unit(hertz: bool) -> float:
    """The rad/s in one unit of an axis of frequencies."""
    return 2 * np.pi if hertz else 1.0


def frequency_label(hertz: bool, prefix: str = "") -> str:
    """The label of an axis of frequencies."""
    return f"frequency ({prefix}{'Hz' if hertz else 'rad/s'})"


def decibels(response: np.ndarray) -> np.ndarray:
    """The gain of a channel, or the largest singular value of each matrix."""
    gain = np.linalg.norm(response, 2, (1, 2)) if response.ndim == 3 else abs(response)
    return 20 * np.log10(np.where(gain > 0, gain, np.nan))


def resonances(system: StateSpace, low: float, high: float) -> np.ndarray:
    """The frequencies of the damped modes in a range, which a grid could step over."""
    if system.is_sparse or system.order > _MAX_STATES:
        return np.zeros(0)
    poles = in_s_plane(system.poles(), system.dt)
    peaks = np.imag(poles)
    return peaks[(low < peaks) & (peaks < high) & (-np.real(poles) > _ROUNDING * peaks)]


def _grid(model: StateSpace, matched: np.ndarray, nyquist: float) -> np.ndarray:
    """Frequencies around the model's poles, with those at which it is `matched`.

    They end at `nyquist`, above which sampled data say nothing of the plant.
    """
    sizes = np.abs(in_s_plane(model.poles(), model.dt))
    sizes = sizes[sizes > _ROUNDING * sizes.max()] if sizes.any() else np.ones(1)
    high = np.max(matched * _BEYOND_POINTS, initial=sizes.max() * _BEYOND_POLES)
    high = min(high, nyquist) if model.dt is None else np.pi / model.dt
    low = np.min(
        matched / _BEYOND_POINTS, initial=min(sizes.min() / _BEYOND_POLES, high / 100)
    )
    parts = np.geomspace(low, high, GRID_POINTS), resonances(model, low, high), matched
    return np.unique(np.concatenate(parts))


def _response(system: StateSpace, grid: np.ndarray, delay: float) -> np.ndarray:
    lag = np.exp(-1j * delay * grid)[:, None, None]
    return np.asarray(system.frequency_response(grid)) * lag


def compare(
    plant: Plant,
    model: System,
    points: Points | None,
    *,
    objective: Objective | None,
    delay: float,
    frequencies: ArrayLike | None,
    hertz: bool,
    error_bars: ErrorBars | None = None,
) -> Comparison:
    """Evaluate the plant and the model. The arguments are those of `bode`."""
    plant, model = as_plant(plant), as_system(model)
    samples = plant if isinstance(plant, FrequencyResponse) else None
    delay, dead_time, nyquist = delay or float(model.delay or 0.0), 0.0, np.inf
    # With a delay, the estimate of a plant is a system and a dead time, as in `reduce`.
    search = DelaySearch(model.order) if delay and samples is None else None
    reference = functools.cache(
        lambda: bind(plant, options=Options(delay=search)).reference
    )
    if isinstance(plant, StateSpace):
        system, label, dead_time = plant, "plant", float(plant.delay or 0.0)
    elif samples is not None:
        system, label = blank_system(samples), "data"
    else:
        system, label = reference().whole(), ESTIMATE
        dead_time = float(np.asarray(reference().metadata.delay or 0.0))
        if isinstance(plant, BlackBox | Record) and plant.dt:
            nyquist = np.pi / plant.dt
    comparable(system, model)
    measure = None
    if isinstance(objective, H2 | Peak):
        measure = WeightedError(objective, reference()).measure
    if samples is not None:
        grid = samples.frequencies[samples.frequencies > 0]
    elif frequencies is not None:
        grid = np.sort(np.ravel(frequencies))
    else:
        grid = _grid(model, matched_frequencies(points, model), nyquist)
        if measure is not None:
            grid = _grid_with_bands(measure, model, grid)
        grid = np.union1d(grid, resonances(system, grid[0], grid[-1]))
    full, reduced = _response(system, grid, dead_time), _response(model, grid, delay)
    if samples is not None:
        full = samples.values[-len(grid) :]
    bands = None if error_bars is None else _error_bands(error_bars, model, grid)
    return Comparison(grid, full, reduced, label, model, measure, samples, hertz, bands)


def _error_bands(bars: ErrorBars, model: StateSpace, grid: np.ndarray) -> Bands:
    """The bands on the grid, unless they do not lie about this model's response."""
    own = realize(bars.moments) if isinstance(bars, ErrorBars) else None
    if own is not None and own.D.shape == model.D.shape:
        given, expected = (_response(each, grid, 0.0) for each in (model, own))
        if np.abs(given - expected).max() <= 1e-6 * np.abs(expected).max():
            gain, phase = bars.gain(grid, BAND_LEVEL), bars.phase(grid, BAND_LEVEL)
            return Bands(gain, phase, bars.poles(BAND_LEVEL))
    raise InputError(
        "error_bars are not those of this model. Give result.error_bars with "
        "result.model, or draw jaxmm.realize(error_bars.moments)."
    )


def _bands(measure: Measure) -> list[tuple[float, float]]:
    """The objective's bands in rad/s."""
    dt = measure.system.dt
    return [(unwarped(low, dt), unwarped(high, dt)) for low, high in measure.bands]


def _grid_with_bands(
    measure: Measure, model: StateSpace, own: np.ndarray
) -> np.ndarray:
    """Frequencies that show the bands and what lies beside them.

    A model for a band may have poles far from it, so the plant sets their range.
    """
    edges = [edge for band in _bands(measure) for edge in band if 0 < edge < np.inf]
    if not edges:
        return own
    poles = np.abs(np.asarray(measure.poles[: measure.system.order]))
    sizes = [unwarped(size, model.dt) for size in poles] or edges
    low = min(max(own[0], min(sizes) / _BEYOND_POLES), min(edges) / 10)
    high = max(min(own[-1], max(sizes) * _BEYOND_POLES), max(edges) * 3)
    high = high if model.dt is None else np.pi / model.dt
    inside = np.clip(_bands(measure), low, high)
    inside = [np.geomspace(first, last, _BAND_POINTS) for first, last in inside]
    grid = np.concatenate([own, np.geomspace(low, high, GRID_POINTS), *inside])
    return np.unique(grid[(low <= grid) & (grid <= high)])


def in_bands(measure: Measure, grid: np.ndarray) -> np.ndarray:
    """Whether each frequency counts."""
    low, high = np.transpose(_bands(measure))[:, :, None]
    return np.any(
        (low * (1 - _ROUNDING) <= grid) & (grid <= high * (1 + _ROUNDING)), axis=0
    )


def shade_bands(ax: Axes, measure: Measure, grid: np.ndarray, unit: float) -> None:
    """Shade the focus, on an axis whose unit is `unit` rad/s."""
    label = "focus"
    for low, high in _bands(measure):
        if measure.bands != WHOLE_AXIS and low < grid[-1] and high > grid[0]:
            span = max(low, grid[0]) / unit, min(high, grid[-1]) / unit
            ax.axvspan(*span, color=WEIGHTED, alpha=0.08, lw=0, label=label)
            label = None  # The legend needs only one entry.


def weighted_error(
    measure: Measure, grid: np.ndarray, errors: np.ndarray
) -> np.ndarray:
    """The size of each matrix of `errors` once weighted; NaN outside the bands."""
    inside, sizes = in_bands(measure, grid), np.full(len(grid), np.nan)
    if not inside.any():
        return sizes
    weights, _, whole = measure.at(warped_axis(grid[inside], measure.system.dt))
    weighted = np.asarray(weights(errors[inside]))
    if measure.equalize:
        peaks = np.abs(weights(whole) / measure.scale).max(axis=0)
        peaks = np.where(peaks > _NO_RESPONSE * peaks.max(), peaks, peaks.max())
        sizes[inside] = (np.abs(weighted / measure.scale) / peaks).max(axis=(1, 2))
    else:
        sizes[inside] = np.linalg.norm(weighted, 2, axis=(1, 2))
    return sizes
