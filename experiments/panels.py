"""An objective's error recomputed without jaxmm, on Gauss–Legendre panels."""

import numpy as np

import jaxmm

# Panels end at these distances from each pole's frequency, in units of its real part.
_WIDTHS = np.append(0, np.outer([-1, 1], 2.0 ** np.arange(-2, 8)))


def modal_response(system: jaxmm.StateSpace, frequencies: np.ndarray) -> np.ndarray:
    """The response of a system without E that has a full set of eigenvectors."""
    A, B, C, D = (np.asarray(x) for x in (system.A, system.B, system.C, system.D))
    s = 1j * frequencies if system.dt is None else np.exp(1j * frequencies * system.dt)
    poles, vectors = np.linalg.eig(A)
    residues = (C @ vectors).T[:, :, None] * np.linalg.solve(vectors, B)[:, None]
    return np.tensordot(1 / (s[:, None] - poles), residues, 1) + D


def panels(
    systems: list[jaxmm.StateSpace], low: float = 0.0, high: float = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies and weights that resolve the systems in a band, with its edges."""
    poles = np.concatenate([np.linalg.eigvals(np.asarray(x.A)) for x in systems]) + 0j
    if (dt := systems[0].dt) is not None:
        poles, high = np.log(poles[poles != 0]) / dt, min(high, np.pi / dt)
    sizes = np.abs(poles[poles != 0])
    high = min(high, 1e7 * sizes.max())
    beside = np.imag(poles)[:, None] + np.real(poles)[:, None] * _WIDTHS
    between = np.geomspace(1e-3 * sizes.min(), 1e7 * sizes.max(), 600)
    ends = np.unique(np.clip(np.concatenate([beside.ravel(), between, [0]]), low, high))
    nodes, weights = np.polynomial.legendre.leggauss(8)
    halves = np.diff(ends)[:, None] / 2
    frequencies = (ends[:-1, None] + halves * (nodes + 1)).ravel()
    return np.r_[low, frequencies, high], np.r_[0, (halves * weights).ravel(), 0]


def peak_gain(system: jaxmm.StateSpace) -> float:
    """The largest singular value on the panels."""
    values = modal_response(system, panels([system])[0])
    return float(np.linalg.norm(values, 2, axis=(1, 2)).max())


def panel_error(
    goal: jaxmm.H2 | jaxmm.Peak, plant: jaxmm.StateSpace, model: jaxmm.StateSpace
) -> float:
    """The error as the objective defines it, but with no floor on a relative error."""
    left, right = goal.output_weight, goal.input_weight
    systems = [x for x in (plant, model, left, right) if x is not None]
    rules = [panels(systems, *band) for band in goal.focus or [(0, np.inf)]]
    frequencies, weights = map(np.concatenate, zip(*rules, strict=True))
    whole = modal_response(plant, frequencies)

    def norm(values: np.ndarray) -> np.ndarray:
        if left is not None:
            factor = modal_response(left, frequencies)
            values = factor * values if left.D.size == 1 else factor @ values
        if right is not None:
            factor = modal_response(right, frequencies)
            values = values * factor if right.D.size == 1 else values @ factor
        if goal.relative and goal.equalize:
            values = values / whole
        elif goal.relative:
            inverse, wide = np.linalg.pinv(whole), plant.outputs <= plant.inputs
            values = inverse @ values if wide else values @ inverse
        if isinstance(goal, jaxmm.Peak):
            sizes = abs(values) if goal.equalize else np.linalg.norm(values, 2, (1, 2))
            return sizes.max(axis=0)
        squares = np.tensordot(weights, abs(values) ** 2, 1)
        return np.sqrt(squares if goal.equalize else squares.sum())

    ratios = norm(whole - modal_response(model, frequencies)) / norm(whole)
    if isinstance(goal, jaxmm.Peak):
        return float(ratios.max())
    return float(np.sqrt(np.mean(ratios**2)))
