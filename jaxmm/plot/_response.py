"""Figures that set a model beside its plant."""

import functools
from collections.abc import Callable, Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from .._core.algebra import parallel
from .._core.arrays import AnyArray
from .._core.errors import InputError
from .._core.points import Points
from .._core.poles import in_s_plane
from .._core.statespace import StateSpace
from .._methods.dispatch import source_of
from .._methods.source import AbstractSource, comparable
from .._methods.validation import Validation
from .._objectives.binding import measure_of
from .._objectives.goal import Objective
from .._objectives.request import Request
from .._plants.frequency_response import FrequencyResponse, blank_system
from .._plants.plant import Plant, System, as_plant, as_system
from ._objective import draw_objective, grid_for
from ._style import DIRECT, ERROR, MODEL, PLANT, SWAPPED, Style, axes_or_new, finish

# More samples than this would only blacken a figure, and slow it down.
_MAX_SAMPLES = 20_000
# The same for channels that are drawn one by one.
_MAX_ENTRIES = 8


def _system(plant: Plant) -> tuple[StateSpace, str, Callable[[], AbstractSource]]:
    """The plant, or an estimate of it if it has no matrices; its label and source."""
    plant = as_plant(plant)
    source = functools.cache(lambda: source_of(plant))
    if isinstance(plant, StateSpace):
        return plant, "plant", source
    stable, unstable, _ = source().reference
    whole = stable if unstable is None else parallel(stable, unstable)
    return whole, "plant (estimate)", source


def _grid(model: StateSpace) -> np.ndarray:
    """Frequencies around the model's poles, with each resonance among them."""
    poles = in_s_plane(model.poles(), model.dt)
    sizes = np.abs(poles)
    sizes = sizes[sizes > 1e-9 * sizes.max()] if sizes.any() else np.ones(1)
    high = sizes.max() * 5 if model.dt is None else np.pi / model.dt
    low = min(sizes.min() / 5, high / 100)
    peaks = np.imag(poles)
    peaks = peaks[(peaks > low) & (-np.real(poles) > 1e-9 * peaks)]
    return np.unique(np.append(np.geomspace(low, high, 400), peaks))


def _decibels(response: np.ndarray, entries: bool = False) -> np.ndarray:
    """The singular values at each frequency, or the gains from the first inputs."""
    values = np.linalg.svd(response, compute_uv=False)
    if entries:
        values = (
            np.abs(response).swapaxes(1, 2).reshape(len(values), -1)[:, :_MAX_ENTRIES]
        )
    return 20 * np.log10(np.where(values > 0, values, np.nan))


def _sides(points: Points | None) -> list[tuple[AnyArray, Style]]:
    if points is None:
        return []
    direct = dict(label="direct points", marker="D", ms=4, color=DIRECT)
    swapped = dict(label="swapped points", marker="o", ms=8, mfc="none", color=SWAPPED)
    return [(points.direct, direct), (points.swapped, swapped)]


def bode(
    plant: Plant,
    model: System,
    points: Points | None = None,
    *,
    objective: Objective | None = None,
    delay: float = 0.0,
    frequencies: ArrayLike | None = None,
    ax: Axes | None = None,
    phase_ax: Axes | None = None,
) -> Axes:
    """The gains of the plant, the model and their difference, against frequency.

    For several channels these are singular values, and the largest of the difference.
    Samples of scattering parameters are drawn one by one, the first eight.

    Args:
        plant: A plant of any kind.
        model: Its model.
        points: Points to mark, each at its distance from the origin of the s-plane.
        objective: An `H2` or a `Peak`, whose bands are shaded and whose weighted error
            is drawn. With `equalize`, each channel's is over that channel's peak gain.
        delay: The seconds by which the model's output is delayed, as in `Result`.
        frequencies: In rad/s; by default a range around the model's poles. Frequency
            samples are drawn at their own.
        ax: Where to draw the gains. A new figure shows the phase too, for one channel.
        phase_ax: Where to draw the phase of the first channel.
    """
    plant, model = as_plant(plant), as_system(model)
    samples = plant if isinstance(plant, FrequencyResponse) else None
    if samples is None:
        plant, label, source = _system(plant)
    else:
        plant, label, source = blank_system(samples), "data", lambda: source_of(samples)
    comparable(plant, model)
    single = model.inputs == model.outputs == 1
    if ax is None and single:
        figure = plt.figure(figsize=(7.5, 5.6), layout="constrained")
        ax, phase_ax = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    ax = axes_or_new(ax)
    measure = (
        measure_of(objective, source())[0] if isinstance(objective, Request) else None
    )
    if samples is not None:
        grid = samples.frequencies[samples.frequencies > 0]
    elif frequencies is not None:
        grid = np.sort(np.ravel(frequencies))
    else:
        grid = (
            _grid(model) if measure is None else grid_for(measure, model, _grid(model))
        )
    full, small = (np.asarray(x.frequency_response(grid)) for x in (plant, model))
    full = full if samples is None else samples.values[-len(grid) :]
    small = small * np.exp(-1j * delay * grid)[:, None, None]
    lines: Sequence[tuple[np.ndarray, str, Style]] = (
        (full, label, dict(color=PLANT, lw=1.6)),
        (small, f"model, order {model.order}", dict(color=MODEL, lw=1.3, ls="--")),
    )
    # The singular values of a circuit with little loss are all near 1, and show
    # nothing.
    entries = samples is not None and samples.kind == "scattering"
    gains, errors = _decibels(full, entries), _decibels(full - small)[:, 0]
    for response, name, style in lines:
        ax.semilogx(grid, _decibels(response, entries), **style)[0].set_label(name)
    ax.semilogx(grid, errors, color=ERROR, lw=1, label="error")
    if measure is not None:
        weighted = draw_objective(measure, grid, full - small, ax, phase_ax)
        errors = np.append(errors, weighted)
    for values, style in _sides(points):
        sizes = np.clip(np.abs(in_s_plane(values, model.dt)), grid[0], grid[-1])
        ax.plot(sizes, np.interp(sizes, grid, gains[:, 0]), ls="none", **style)
    if np.isfinite(gains).any() and np.isfinite(errors).any():
        top = max(np.nanmax(gains), np.nanmax(errors))
        floor = min(np.nanmax(errors), np.nanmax(gains)) - 70
        if measure is not None:  # what was asked for may lie far below the rest
            floor = np.nanmin([floor, np.nanmax(weighted, initial=floor - 200) - 30])  # pyright: ignore[reportPossiblyUnboundVariable]
        ax.set_ylim(max(ax.get_ylim()[0], floor), top + 5)
    if phase_ax is not None:
        _draw_phase(phase_ax, grid, lines)
    if samples is not None and grid[len(grid) // 2] > grid[-1] / 4:  # an even sweep
        for axes in filter(None, (ax, phase_ax)):
            axes.set_xscale("linear")
    ylabel = "gain (dB)" if single or entries else "singular values (dB)"
    if model.input_names and model.output_names and single:
        ylabel += f"\n{model.input_names[0]} → {model.output_names[0]}"
    return finish(ax, "" if phase_ax is not None else "frequency (rad/s)", ylabel)


def _draw_phase(
    ax: Axes, grid: np.ndarray, lines: Sequence[tuple[np.ndarray, str, Style]]
) -> None:
    """Both phases are unwrapped, and put on the same turn at the plant's peak."""
    peak = np.argmax(np.abs(lines[0][0][:, 0, 0]))
    phases = [np.degrees(np.unwrap(np.angle(line[0][:, 0, 0]))) for line in lines]
    for phase, (_, name, style) in zip(phases, lines, strict=True):
        turns = np.round((phases[0][peak] - phase[peak]) / 360)
        ax.semilogx(grid, phase + 360 * turns, label=name, **style)
    ax.set(xlabel="frequency (rad/s)", ylabel="phase (degrees)")
    ax.grid(alpha=0.25)


def poles(
    model: System,
    points: Points | None = None,
    *,
    plant: Plant | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The poles of a model and its interpolation points, in the s-plane or the z-plane.

    Args:
        model: The model.
        points: Its points.
        plant: A dense plant whose poles to show as well.
        ax: Where to draw.
    """
    ax, model = axes_or_new(ax), as_system(model)
    groups: list[tuple[AnyArray, Style]] = [
        (model.poles(), dict(label="model poles", marker="x", color=MODEL))
    ]
    if plant is not None:
        system, label, _ = _system(plant)
        style = dict(label=f"{label} poles", marker=".", color=PLANT)
        groups.insert(0, (system.poles(), style))
    groups += [(np.append(v, np.conj(v)), style) for v, style in _sides(points)]
    for values, style in groups:
        ax.plot(np.real(values), np.imag(values), ls="none", **style)
    if model.dt is None:
        ax.axvline(0, color=ERROR, lw=0.8)
        return finish(ax, "real part (1/s)", "imaginary part (rad/s)")
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
    ax.plot(np.real(circle), np.imag(circle), color=ERROR, lw=0.8)
    ax.set_aspect("equal", adjustable="datalim")
    return finish(ax, "real part of z", "imaginary part of z")


def validation(
    evidence: Validation, output: int = 0, *, ax: Axes | None = None
) -> Axes:
    """One measured output against the model's simulation of it.

    Args:
        evidence: From `jaxmm.validate`, or the `validation` of a result.
        output: The index of the output. Up to its first 20,000 samples are drawn.
        ax: Where to draw.
    """
    if not isinstance(evidence, Validation):
        raise InputError(
            "There is no validation to draw. Give that of a result from a Record, or "
            "what jaxmm.validate returns."
        )
    ax, shown = axes_or_new(ax), slice(_MAX_SAMPLES)
    times = evidence.times[shown]
    measured = evidence.measured[shown, output]
    simulated = evidence.simulated[shown, output]
    label = "measured, held out" if evidence.held_out else "measured"
    ax.plot(times, measured, color=PLANT, lw=1.2, label=label)
    fit = f"simulated, fit {evidence.fit[output]:.1f}%"
    ax.plot(times, simulated, color=MODEL, lw=1, ls="--", label=fit)
    names = evidence.output_names
    name = names[output] if names else f"output {output + 1}"
    return finish(ax, "time (samples)" if evidence.in_samples else "time (s)", name)
