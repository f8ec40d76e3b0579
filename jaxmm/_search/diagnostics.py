"""What a model's poles say of it: its points, its optimality and its peak error."""

from typing import NamedTuple

import numpy as np

from .._core.algebra import schur_form
from .._core.points import Points
from .._core.schur import SchurForm
from .._core.statespace import StateSpace, host_matrices

# The mirror image of a discrete pole at 0 is at infinity; this is as good.
_FAR = 1e8


def _mirrors(model: StateSpace) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mirrored poles, one of each pair, and their residues' unit directions."""
    A, B, C = host_matrices(model)
    poles, vectors = np.linalg.eig(A)
    right, left = np.linalg.lstsq(vectors, B, rcond=1e-30)[0], (C @ vectors).T
    kept = np.flatnonzero(np.imag(poles) <= 0)
    kept = kept[np.argsort(np.abs(poles[kept]))]
    poles = poles[kept].astype(complex)
    if model.dt is None:
        points = -poles
    else:
        points = 1 / np.where(np.abs(poles) * _FAR > 1, poles, 1 / _FAR)

    def unit(rows: np.ndarray) -> np.ndarray:
        rows = np.where(rows.any(axis=1, keepdims=True), rows, 1.0)
        return rows / np.linalg.norm(rows, axis=1, keepdims=True)

    return points, unit(right[kept]), unit(left[kept])


def mirror_points(model: StateSpace) -> Points:
    """Where an H2-optimal model matches its plant, on both sides."""
    points, right, left = _mirrors(model)
    return Points(
        points,
        points,
        right if model.inputs > 1 else None,
        left if model.outputs > 1 else None,
    )


def _values(form: SchurForm, points: np.ndarray, power: int = 1) -> np.ndarray:
    return np.array([form.transfer(point, power) for point in points])


class Diagnosis(NamedTuple):
    """See `Result`."""

    peak_error: float
    optimality: float


def _optimality(plant: SchurForm, model: SchurForm, system: StateSpace) -> float:
    points, right, left = _mirrors(system)
    values, slopes = _values(plant, points), _values(plant, points, 2)
    miss, slope_miss = (
        values - _values(model, points),
        slopes - _values(model, points, 2),
    )
    size, slope_size = (
        np.linalg.norm(x, axis=(1, 2)) + 1e-300 for x in (values, slopes)
    )
    misses = (
        np.linalg.norm(np.einsum("kpm,km->kp", miss, right), axis=1) / size,
        np.linalg.norm(np.einsum("kpm,kp->km", miss, left), axis=1) / size,
        np.abs(np.einsum("kp,kpm,km->k", left, slope_miss, right)) / slope_size,
    )
    return float(np.max(misses))


def _peak_error(plant: SchurForm, model: SchurForm, discrete: bool) -> float:
    """From a grid that holds every resonance, refined around its highest points."""
    poles = np.append(plant.poles, model.poles)
    poles = np.log(poles[poles != 0]) if discrete else poles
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
    gain, error = curves.max(axis=1)
    return float(error / gain) if gain else 0.0


def diagnose(plant: StateSpace, model: StateSpace) -> Diagnosis:
    """The peak error and the optimality of a stable model of a stable dense plant."""
    if plant.order == 0:
        return Diagnosis(0.0, 0.0)
    full, small = schur_form(plant), schur_form(model)
    optimality = _optimality(full, small, model) if model.order else 0.0
    return Diagnosis(_peak_error(full, small, plant.dt is not None), optimality)
