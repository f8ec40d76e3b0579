"""What a model's poles say of it: its points, its optimality and its peak error.

For Wr = Σ c bᵀ / (s − λ), the first-order conditions of H2 optimality are that W b,
cᵀ W and cᵀ W′ b are matched at each −λ (Meier and Luenberger).
"""

import numpy as np

from .._core.algebra import schur_form
from .._core.points import Points
from .._core.poles import diagonalize, in_s_plane, mirror
from .._core.schur import SchurForm
from .._core.statespace import StateSpace, host_matrices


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


def _peak_error(plant: SchurForm, model: SchurForm, discrete: bool) -> float:
    """From a grid that holds every resonance, refined around its highest points."""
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
    gain, error = curves.max(axis=1)
    return float(error / gain) if gain else 0.0


def diagnose(plant: StateSpace, model: StateSpace) -> tuple[float, float]:
    """The peak error and the optimality of a stable model of a stable dense plant."""
    if plant.order == 0:
        return 0.0, 0.0
    full, small = schur_form(plant), schur_form(model)
    optimality = _optimality(full, small, model) if model.order else 0.0
    return _peak_error(full, small, plant.dt is not None), optimality
