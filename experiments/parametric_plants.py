"""Families of plants with parameters, each with its box and the order to reduce to."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import ArrayLike

import jaxmm


class Family(NamedTuple):
    """A function from the parameters to a plant, and what is asked of its model."""

    build: Callable[[np.ndarray], jaxmm.StateSpace]
    low: Sequence[float]
    high: Sequence[float]
    order: int

    def drawn(self, count: int, seed: int) -> np.ndarray:
        """So many uniform draws from the box, and then its two extreme corners."""
        draws = np.random.default_rng(seed).uniform(size=(count, len(self.low)))
        inside = self.low + draws * np.subtract(self.high, self.low)
        return np.vstack([inside, self.low, self.high])


def _resonances(decays: ArrayLike, speeds: ArrayLike) -> np.ndarray:
    """The block-diagonal A with the poles −decay ± j speed."""
    decays, speeds = np.broadcast_arrays(decays, speeds)
    turn = np.array([[0, 1], [-1, 0]])
    return np.kron(np.diag(speeds), turn) - np.kron(np.diag(decays), np.eye(2))


def _links(strengths: np.ndarray) -> np.ndarray:
    """The matrix of springs or dampers in a row, from the ground up."""
    stretches = np.eye(len(strengths)) - np.eye(len(strengths), k=-1)
    return stretches.T @ (strengths[:, None] * stretches)


def _structure(
    masses: np.ndarray, damping: np.ndarray, stiffness: np.ndarray, place: int
) -> jaxmm.StateSpace:
    """From a force on one mass to its displacement, with the state (x, x′)."""
    count = len(masses)
    A, unit = np.eye(2 * count, k=count), np.eye(2 * count)
    A[count:] = -np.hstack([stiffness, damping]) / masses[:, None]
    return jaxmm.StateSpace(A, unit[count + place] / masses[place], unit[place])


def _conduction(conductivity: np.ndarray) -> scipy.sparse.csc_array:
    """The flows between the unit cells of a grid whose edges are insulated."""
    rows, columns = conductivity.shape
    eye = scipy.sparse.eye_array
    steps = [eye(n - 1, n, k=1) - eye(n - 1, n) for n in (rows, columns)]
    across = scipy.sparse.kron(steps[0], eye(columns))
    along = scipy.sparse.kron(eye(rows), steps[1])
    faces = scipy.sparse.csc_array(scipy.sparse.vstack([across, along]))
    means = 2 / (abs(faces) @ (1 / conductivity.ravel()))
    return scipy.sparse.csc_array(-faces.T @ scipy.sparse.diags_array(means) @ faces)


def penzl(p: np.ndarray) -> jaxmm.StateSpace:
    """Penzl's three resonances and 100 lags. The first resonance is at p."""
    lags = np.diag(-1.0 - np.arange(100))
    A = scipy.linalg.block_diag(_resonances(1.0, [p[0], 200, 400]), lags)
    gains = np.where(np.arange(106) < 6, 10.0, 1.0)
    return jaxmm.StateSpace(np.asarray(A), gains, gains)


def synthetic(p: np.ndarray) -> jaxmm.StateSpace:
    """The synthetic model of the MOR Wiki: 50 modes whose damping is p."""
    speeds, first = np.linspace(10, 1000, 50), 1.0 - np.arange(100) % 2
    return jaxmm.StateSpace(_resonances(p[0] * speeds, speeds), 2 * first, first)


def tower(p: np.ndarray) -> jaxmm.StateSpace:
    """40 storeys. p: the stiffness of the lowest ten, a damper there, a roof's mass."""
    storeys = np.arange(40)
    stiffness = _links(1000 * np.where(storeys < 10, p[0], 1.0))
    masses = 1 + p[2] * (storeys == 39)
    damping = stiffness / 500 + np.diag(masses / 20 + p[1] * (storeys == 0))
    return _structure(masses, damping, stiffness, 39)


def blocks(p: np.ndarray) -> jaxmm.StateSpace:
    """A square of four conductivities, heated at one edge and cooled at the other."""
    row, column = np.indices((14, 14))
    conductivity = np.asarray(p)[2 * (row // 7) + column // 7]
    cooling = np.diag((2 * conductivity * (column == 13)).ravel())
    A = 14**2 * (_conduction(conductivity).toarray() - cooling)
    sensor = (row < 7) & (column < 7)
    return jaxmm.StateSpace(A, 14.0 * (column == 0).ravel(), sensor.ravel() / 49)


def crossing(p: np.ndarray) -> jaxmm.StateSpace:
    """Eight modes of 2% damping. Two of them cross each other and a third."""
    speeds = np.array([10 * p[0], 17, 30 / p[0], 45, 60 + 20 * p[0], 100, 130, 170])
    B = np.kron([1, 0.8, 1.5, 0.5, 0.9, 0.2, 0.1, 0.1], [0, 1])
    return jaxmm.StateSpace(_resonances(speeds / 50, speeds), B, np.arange(16) % 2)


def absorber(p: np.ndarray) -> jaxmm.StateSpace:
    """Ten storeys under a tuned mass, whose spring and damper are p. Its mode passes
    through two others that have 0.2% and 0.7% of damping."""
    frame, top = _links(np.append(np.full(10, 1000.0), 0)), _links(np.eye(11)[-1])
    masses = np.append(np.ones(10), 0.3)
    return _structure(masses, frame / 1000 + p[1] * top, frame + p[0] * top, 9)


def transport(p: np.ndarray) -> jaxmm.StateSpace:
    """A pipe of 100 cells with upwind flow at the speed p, and a little diffusion."""
    inflow = 100 * p[0] * (np.eye(100, k=-1) - np.eye(100))
    A, ends = inflow - _links(np.full(100, 50.0)), np.eye(100)[[0, -1]]
    return jaxmm.StateSpace(A, (100 * p[0] + 50) * ends[0], ends[1])


def fin(p: np.ndarray) -> jaxmm.StateSpace:
    """A fin of 26 × 400 cells. p: its outer half's conductivity, and its film's."""
    row, column = np.indices((26, 400))
    film = p[1] * ((row == 0) | (row == 25)).ravel()
    flows = _conduction(np.where(column < 200, 1.0, p[0]))
    A = 400**2 * (flows - scipy.sparse.diags_array(film))
    heater, sensor = (400.0 * (column == 0), (column == 220) / 26)
    return jaxmm.StateSpace(A, heater.ravel(), sensor.ravel())


FAMILIES = {
    "penzl": Family(penzl, [10], [100], 10),
    "synthetic": Family(synthetic, [0.02], [1], 10),
    "tower": Family(tower, [0.5, 0, 0], [2, 40, 5], 8),
    "blocks": Family(blocks, [0.2] * 4, [5] * 4, 3),
    "crossing": Family(crossing, [0.5], [3], 8),
    "absorber": Family(absorber, [1, 0.05], [100, 3], 6),
    "transport": Family(transport, [0.2], [5], 8),
    "fin": Family(fin, [0.2, 1e-4], [5, 1e-3], 4),
}
