"""What one error hides: a model's optimality, and its errors at the worst frequency, in
the steady state and on each channel.

For Wr = Σ c bᵀ / (s − λ), the first-order conditions of H2 optimality are that W b,
cᵀ W and cᵀ W′ b are matched at each −λ (Meier and Luenberger).
"""

from typing import NamedTuple

import numpy as np

from .._core.algebra import schur_form
from .._core.points import Points
from .._core.poles import diagonalize, in_s_plane, mirror
from .._core.schur import SchurForm
from .._core.statespace import StateSpace, host_matrices
from .._methods.source import AbstractSource, Channels, Optimum
from .._methods.transient import channel_sizes
from .verification import Evidence

# A channel with more error than this is lost. It gets a note if, in units that make all
# inputs and all outputs alike, it has this share of the largest channel's norm.
_LOST, _PRINCIPAL = 0.5, 0.3


class Diagnosis(NamedTuple):
    """The fields of `Result` by these names, and the channels that are lost."""

    peak_error: float | None = None
    optimality: float | None = None
    steady_state_error: float | None = None
    channel_errors: np.ndarray | None = None
    lost: tuple[tuple[int, int], ...] = ()  # (output, input)


def _mirrors(model: StateSpace) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mirrored poles, one of each pair, and their residues' unit directions."""
    poles, B, C, *_ = diagonalize(*host_matrices(model))
    kept = np.flatnonzero(np.imag(poles) <= 0)
    kept = kept[np.argsort(np.abs(poles[kept]))]
    points = mirror(poles[kept].conj(), model.dt is not None)

    def unit(rows: np.ndarray) -> np.ndarray:
        rows = np.where(rows.any(axis=1, keepdims=True), rows, 1.0)
        return rows / np.linalg.norm(rows, axis=1, keepdims=True)

    return points, unit(B[kept]), unit(C.T[kept])


def mirror_points(model: StateSpace) -> Points:
    """Where an H2-optimal model matches its plant, on both sides."""
    points, right, left = _mirrors(model)
    directions = (rows if rows.shape[1] > 1 else None for rows in (right, left))
    return Points(points, points, *directions)


def _values(form: SchurForm, points: np.ndarray, power: int = 1) -> np.ndarray:
    return np.array([form.transfer(point, power) for point in points])


def _optimality(plant: SchurForm, model: SchurForm, system: StateSpace) -> float:
    points, right, left = _mirrors(system)
    values, slopes = _values(plant, points), _values(plant, points, 2)
    miss = values - _values(model, points)
    slope_miss = slopes - _values(model, points, 2)
    size, slope_size = np.linalg.norm([values, slopes], axis=(2, 3)) + 1e-300
    misses = (
        np.linalg.norm(np.einsum("kpm,km->kp", miss, right), axis=1) / size,
        np.linalg.norm(np.einsum("kpm,kp->km", miss, left), axis=1) / size,
        np.abs(np.einsum("kp,kpm,km->k", left, slope_miss, right)) / slope_size,
    )
    return float(np.max(misses))


def _peaks(plant: SchurForm, model: SchurForm, discrete: bool) -> np.ndarray:
    """The peaks of the gain and of the error, from a grid that holds every resonance,
    refined around its highest points."""
    poles = in_s_plane(np.append(plant.poles, model.poles), 1.0 if discrete else None)
    sizes = np.append(np.abs(poles), [np.pi] if discrete else [])
    sweep = np.geomspace(sizes.min() / 10, np.pi if discrete else sizes.max() * 10, 80)
    grid = np.unique(np.concatenate([[0], sweep, np.imag(poles)[np.imag(poles) > 0]]))

    def gains(frequencies: np.ndarray) -> np.ndarray:
        s = np.exp(1j * frequencies) if discrete else 1j * frequencies
        values = _values(plant, s)
        return np.linalg.norm([values, values - _values(model, s)], 2, axis=(2, 3))

    curves = gains(grid)
    for _ in range(3):
        tops = np.unique(np.argsort(curves, axis=1)[:, -2:])
        ends = grid[np.maximum(tops - 1, 0)], grid[np.minimum(tops + 1, len(grid) - 1)]
        finer = np.linspace(*ends, 8)[1:-1].ravel()
        grid, first = np.unique(np.append(grid, finer), return_index=True)
        curves = np.hstack([curves, gains(finer)])[:, first]
    return curves.max(axis=1)


def _channels(
    plant: StateSpace, misfit: float, model: StateSpace, sampled: Channels | None
) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's norm and relative error; 0 and NaN where it shows no response."""
    full, small = (schur_form(x, continuous=True) for x in (plant, model))
    found = np.array(full.channel_norms(small))
    found /= np.linalg.norm(found[0]) or 1.0
    # The reference may lack a weak channel, or have rounding in place of none.
    weak = found[0] <= 10 * misfit + 1e-12
    if sampled is not None:
        weak |= (sampled.norms == 0) & (found[0] < 1e-6)
    norms, distances = np.where(weak, 0.0 if sampled is None else sampled, found)
    return norms, distances / np.where(norms > 0, norms, np.nan)


def diagnose(
    source: AbstractSource, found: Optimum, error: float, evidence: Evidence | None
) -> Diagnosis:
    """The figures for a stable model of the plant's stable part."""
    model, reference, misfit = found.model, found.reference, source.misfit
    plant = reference.stable
    if misfit is None:
        return Diagnosis()
    if plant.order == 0:
        return Diagnosis(0.0, 0.0)
    full, small, discrete = schur_form(plant), schur_form(model), plant.dt is not None
    optimality = _optimality(full, small, model) if model.order else 0.0
    peak, miss = _peaks(full, small, discrete)
    # No error is known to be smaller than that of the reference.
    unknown, steady = misfit * peak, None
    peak_error = float(np.hypot(miss, unknown) / peak) if peak else 0.0
    if reference.unstable is None:
        gain = full.transfer(discrete) + np.asarray(plant.D)
        if evidence is not None and evidence.steady_gain is not None:
            gain, unknown = evidence.steady_gain, 0.0
        miss = gain - small.transfer(discrete) - np.asarray(model.D)
        if (size := np.linalg.norm(gain)) > 3 * unknown + 1e-9 * peak:
            steady = float(np.hypot(np.linalg.norm(miss), unknown) / size)
    if plant.D.size == 1:
        return Diagnosis(peak_error, optimality, steady, np.full((1, 1), error))
    sampled = source.sampled_channels(model) if evidence is None else evidence.channels
    norms, errors = _channels(plant, misfit, model, sampled)
    lost = (errors > max(_LOST, 2 * error)) & (
        norms >= _PRINCIPAL * channel_sizes(norms)
    )
    pairs = tuple((int(i), int(j)) for i, j in np.argwhere(lost))
    return Diagnosis(peak_error, optimality, steady, errors, pairs)
