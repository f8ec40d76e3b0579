"""The paper's three figures, and its points beside optimized ones."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jaxmm

from .paper_study import SNR, History, Study, model_of

_SURFACE_CURVES = 70
# In rad/s. Below its first mode, at 5 rad/s, the building's gain is a straight line.
_LOWEST, _HIGHEST = 1.0, 200.0


def _frequencies(*points: jaxmm.Points) -> np.ndarray:
    marked = np.abs(np.hstack([np.append(p.direct, p.swapped) for p in points]))
    return np.union1d(np.geomspace(_LOWEST, _HIGHEST, 700), marked[marked >= _LOWEST])


def _response(system: jaxmm.StateSpace, frequencies: Any) -> np.ndarray:
    return np.asarray(system.frequency_response(frequencies))[:, 0, 0]


def _decibels(response: np.ndarray) -> np.ndarray:
    return 20 * np.log10(np.abs(response))


def _degrees(response: np.ndarray) -> np.ndarray:
    return np.degrees(np.angle(response))


def _mark(axes: Any, plant: jaxmm.StateSpace, points: jaxmm.Points, view: Any) -> None:
    styles = ("D", "gold", "direct points (S)"), ("o", "green", "swapped points (Q)")
    for values, (marker, colour, label) in zip(
        (points.direct, points.swapped), styles, strict=True
    ):
        at = np.abs(np.asarray(values))
        if len(hidden := at[at < _LOWEST]):
            label += f"; {', '.join(f'{x:.2g}' for x in hidden)} rad/s not shown"
        at = at[at >= _LOWEST]
        heights = view(_response(plant, at))
        axes.plot(at, heights, marker, color=colour, mec="black", ms=5, label=label)


def _legend_below(figure: Figure) -> None:
    entries = figure.axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=2, frameon=False)


def errors_over_time(history: History) -> Figure:
    """The normalized errors of the estimates of CΠ and ΥΠ."""
    figure = Figure(figsize=(7, 5), layout="constrained")
    curves = ("CΠ", history.direct_errors), ("ΥΠ", history.two_sided_errors)
    panels = figure.subplots(2, sharex=True)
    for axes, (name, errors) in zip(panels, curves, strict=True):
        axes.semilogy(history.times, errors)
        axes.set_ylabel(f"normalized error in {name}")
        axes.grid(alpha=0.3)
    panels[0].set_title("Algorithm 1, with ΥB from 25 s of impulse response")
    panels[1].set_xlabel("time (s)")
    return figure


def magnitude_surface(study: Study, history: History) -> Figure:
    """The model's magnitude as the experiment goes on, and that from exact moments."""
    frequencies = np.geomspace(1, 100, 250)
    chosen = np.linspace(0, len(history.times) - 1, _SURFACE_CURVES).round().astype(int)
    models = [model_of(history.moments[k]) for k in chosen]
    surface = np.array([_decibels(_response(m, frequencies)) for m in models])
    decades, times = np.meshgrid(np.log10(frequencies), history.times[chosen])

    figure = Figure(figsize=(8, 6))
    axes: Any = figure.add_subplot(projection="3d", computed_zorder=False)
    axes.plot_surface(decades, times, surface, cmap="viridis", rstride=1, cstride=1)
    exact = _decibels(_response(study.exact_model, frequencies))
    axes.plot(decades[-1], times[-1], exact, "k", lw=1.5, label="from exact moments")
    axes.set_xticks([0, 1, 2], ["1", "10", "100"])
    axes.set(xlabel="frequency (rad/s)", ylabel="time (s)", zlabel="magnitude (dB)")
    axes.set_title(f"The model from {times[0, 0]:g} s to {times[-1, 0]:g} s")
    axes.set_ylim(times[-1, 0], times[0, 0])
    axes.view_init(elev=28, azim=-68)
    axes.legend(loc="upper right")
    return figure


def bode(study: Study, clean: jaxmm.StateSpace, noisy: jaxmm.StateSpace) -> Figure:
    """The plant, the models with and without noise, and both sets of points."""
    frequencies = _frequencies(study.points)
    verdict = "stable" if clean.is_stable() else "unstable"
    curves = (
        (study.plant, "b-", "plant"),
        (clean, "r--", f"model, no noise ({verdict})"),
        (noisy, "k:", f"model, {SNR:g} dB"),
    )
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    panels = figure.subplots(2, sharex=True)
    for axes, view in zip(panels, (_decibels, _degrees), strict=True):
        for system, style, label in curves:
            heights = view(_response(system, frequencies))
            axes.semilogx(frequencies, heights, style, lw=1.2, label=label)
        _mark(axes, study.plant, study.points, view)
        axes.grid(alpha=0.3)
    panels[0].set(ylabel="magnitude (dB)", title="Models from the two experiments")
    panels[1].set(ylabel="phase (degrees)", xlabel="frequency (rad/s)")
    panels[1].set(xlim=(_LOWEST, _HIGHEST), yticks=range(-180, 181, 90))
    panels[0].set_ylim(bottom=_decibels(_response(study.plant, frequencies)).min() - 10)
    _legend_below(figure)
    return figure


def points_compared(study: Study, best: jaxmm.Result) -> Figure:
    """The model and its error at the paper's points, and at optimized ones."""
    verdict = "" if study.exact_model.is_stable() else ": unstable"
    cases: Any = (
        (study.points, study.exact_model, f"The paper's points{verdict}"),
        (best.points, best.model, f"Optimized points: H2 error {best.error:.4f}"),
    )
    frequencies = _frequencies(study.points, *filter(None, [best.points]))
    full = _response(study.plant, frequencies)
    figure = Figure(figsize=(11, 5), layout="constrained")
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    for axes, (points, model, title) in zip(panels, cases, strict=True):
        reduced = _response(model, frequencies)
        axes.semilogx(frequencies, _decibels(full), "b-", lw=1.2, label="plant")
        axes.semilogx(frequencies, _decibels(reduced), "r--", lw=1.2, label="model")
        axes.semilogx(
            frequencies, _decibels(full - reduced), "0.5", lw=1, label="error"
        )
        _mark(axes, study.plant, points, _decibels)
        axes.set(title=title, xlabel="frequency (rad/s)")
        axes.grid(alpha=0.3)
    top = _decibels(full).max()
    panels[0].set(
        ylabel="magnitude (dB)", xlim=(_LOWEST, _HIGHEST), ylim=(top - 70, top + 5)
    )
    _legend_below(figure)
    return figure
