"""What is reported of a model that was sought for an objective, beside its error."""

from typing import NamedTuple

import numpy as np

from .._core.algebra import schur_form
from .._core.axis import point_at, unwarped, warped_poles
from .._core.statespace import StateSpace
from .._methods.exact import typed_values
from .._objectives import nodes
from .._objectives.aims import SANE_GAIN, AbstractAim, NormAim
from .._objectives.binding import by_channel, peak_measure
from .._objectives.measure import Measure, response
from .._objectives.peaks import peak_gain

# The frequencies at which the reference is compared with the matrices as typed. Each
# costs a factorization.
_CHECKS = 6
# A reference that may be off by this share of the error is worth a note.
_NOTABLE = 0.1
# Errors below the first are not resolved. From the second on, a model is of little use.
_RESOLVED, _USELESS = 1e-9, 0.7


class Appraisal(NamedTuple):
    """The error to report, each channel's norm and relative error, and notes."""

    error: float
    channels: tuple[np.ndarray, np.ndarray] | None
    notes: tuple[str, ...]


def magnification(measure: Measure) -> float:
    """About the most by which the measure magnifies an unweighted relative error."""
    plant = measure.system
    frequencies = np.asarray(measure.quadrature(measure.counted())[0])
    turns = np.exp(2j * np.pi * np.random.default_rng(0).random(plant.D.shape))
    probe = np.broadcast_to(turns, (len(frequencies), *turns.shape))
    weighted = measure.at(frequencies)[0](probe) / (
        measure.scale + (measure.scale == 0)
    )
    largest = measure.gains(weighted).max() / np.sqrt(turns.size)
    if measure.peak:
        return max(float(largest * peak_measure(plant).scale), 1.0)
    norm = np.sqrt(np.pi) * schur_form(plant, continuous=True).norm()
    return max(float(largest * norm), 1.0)


def _strayed(aim: NormAim, model: StateSpace) -> float:
    """How far the reference is from the plant as typed, as a share of the model's
    error, at its peaks and across the bands."""
    measure, (_, kept, _), typed = aim.measure, aim.source.reference, aim.source.typed
    poles, curve = measure.counted(warped_poles(model)), measure.curve(model)
    rule = measure.quadrature(poles)
    frequencies = np.asarray(rule[0])
    shares = np.cumsum(rule[1] * curve(frequencies)[:, 0] ** 2)
    chosen = np.searchsorted(shares, shares[-1] * np.linspace(0.1, 0.9, _CHECKS - 1))
    if measure.peak:
        chosen = np.linspace(0.2, 0.8, _CHECKS - 1) * len(frequencies)
    frequencies = np.append(
        frequencies[chosen.astype(int)], nodes.summits(curve, frequencies, 1)
    )
    points = np.asarray(point_at(frequencies, measure.system.dt is not None))
    wanted = np.full(len(points), np.inf)
    found = typed_values(typed, points, wanted, aim.source.guess)  # pyright: ignore[reportArgumentType]
    rest = 0.0 if kept is None else np.asarray(response(kept, frequencies))
    miss = found.value - rest - response(measure.plant, frequencies)
    slack = found.uncertainty + 100 * found.sensitivity + 1e-10 * np.abs(rest)
    miss = np.where(np.abs(miss) > slack, miss, 0.0)
    weighted = measure.at(frequencies)[0](miss) / measure.scale
    sizes = measure.gains(weighted), curve(frequencies)[:, 0]
    if measure.peak:
        return float(sizes[0].max() / sizes[1].max())
    return float(np.sqrt(np.mean((sizes[0] / sizes[1]) ** 2)))


def _on_floor(measure: Measure, error: float) -> tuple[str, ...]:
    if measure.floor is None or measure.system.order == 0:
        return ()
    frequencies, notes = np.asarray(measure.quadrature(measure.counted())[0]), ()
    room = np.asarray(measure.headroom(frequencies)).reshape(len(frequencies), -1)
    # A silent channel is at its floor everywhere.
    if (low := ((room < 2) & (room.max(0) > 2)).any(1)).any():
        first = unwarped(frequencies[low][0], measure.system.dt)
        where = "at the lowest frequencies" if low[0] else f"near {first:.3g} rad/s"
        level = measure.floor.max() / np.abs(measure.values(frequencies)).max()
        notes += (
            f"The plant's gain falls below {level:.1g} of its peak, first {where}. "
            "Wherever it does, the error is relative to that level.",
        )
    if error > _USELESS:
        notes += (
            "The model is little better than none. A small relative error needs every "
            "zero on or right of the axis: ask for a higher order, or give a focus "
            "that leaves such zeros out.",
        )
    return notes


def _on_gain(plant: StateSpace, model: StateSpace) -> tuple[str, ...]:
    gain, most = peak_gain(model), float(peak_measure(plant).scale)
    if gain <= SANE_GAIN * most:
        return ()
    return (
        f"The model's peak gain is {gain / most:.3g} times the plant's, so it is far "
        "off at some frequency. Ask for a higher order, or for less of it.",
    )


def appraise(aim: AbstractAim, model: StateSpace, error: float) -> Appraisal:
    """The appraisal of a stable model of the stable part, whose error is `error`."""
    source = aim.source
    notes = _on_gain(source.reference.stable, model)
    if not isinstance(aim, NormAim) or not np.all(aim.measure.scale > 0):
        return Appraisal(error, None, notes)
    notes += aim.notes + _on_floor(aim.measure, error)
    if source.typed is not None:
        if (share := _strayed(aim, model)) > _NOTABLE and share * error > _RESOLVED:
            error *= float(np.hypot(1, share))
            notes += (
                "Where this objective looks, solves with the plant's own matrices "
                "differ from the system that was searched. The error includes that, "
                "and is a rough figure.",
            )
    elif (
        source.misfit and (doubt := source.misfit * magnification(aim.measure)) > error
    ):
        notes += (
            f"The data fix the plant to {source.misfit:.1g} of its whole norm. This "
            f"objective looks at a weak part, so the error could reach {doubt:.1g}.",
        ) * (doubt > 3 * source.misfit)
    return Appraisal(error, by_channel(aim.measure, source, model), notes)
