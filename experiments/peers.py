"""The peers: pyMOR, batched NumPy and SciPy, each used as an expert would."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor
from pymor.reductors.h2 import IRKAReductor
from pymor.reductors.loewner import LoewnerReductor

import jaxmm

from .pages import timed, timed_peer

set_log_levels({"pymor": "ERROR"})

# pyMOR is given a matrix as a sparse one if it has more rows than this, and no larger
# share of its entries is nonzero. Smaller or fuller ones are quicker when dense.
_SPARSE_ROWS, _SPARSE_SHARE = 150, 0.05
# `numpy_sweep` scores this many sets at a time, so that its arrays fit the cache.
_CHUNK = 256


def standard(system: jaxmm.StateSpace) -> tuple[np.ndarray, ...]:
    """The dense matrices E⁻¹A, E⁻¹B and C."""
    A, B, C = (np.asarray(x) for x in (system.A, system.B, system.C))
    if system.E is not None:
        E = np.asarray(system.E)
        A, B = np.linalg.solve(E, A), np.linalg.solve(E, B)
    return A, B, C


def scipy_error(plant: jaxmm.StateSpace, model: jaxmm.StateSpace) -> float:
    """The relative H2 error by SciPy's Lyapunov solver; infinite if unstable."""
    (A, B, C), (Ar, Br, Cr) = standard(plant), standard(model)
    poles, discrete = np.linalg.eigvals(Ar), plant.dt is not None
    if (np.abs(poles) - 1 if discrete else np.real(poles)).max() >= 0:
        return np.inf
    gain, probe, size = np.vstack([B, Br]), np.hstack([C, -Cr]), len(A)
    joint = scipy.linalg.block_diag(A, Ar)
    if discrete:
        P = scipy.linalg.solve_discrete_lyapunov(joint, gain @ gain.T)
    else:
        P = scipy.linalg.solve_continuous_lyapunov(joint, -gain @ gain.T)
    return np.sqrt(
        abs(np.trace(probe @ P @ probe.T)) / np.trace(C @ P[:size, :size] @ C.T)
    )


def scipy_projection(
    plant: jaxmm.StateSpace, direct: np.ndarray, swapped: np.ndarray
) -> jaxmm.StateSpace:
    """The model at distinct conjugate pairs, by projection on orthonormal bases."""
    A, B, C = standard(plant)

    def basis(a: np.ndarray, b: np.ndarray, points: np.ndarray) -> np.ndarray:
        vectors = [
            np.linalg.solve(s * np.eye(len(a)) - a, b[:, k % b.shape[1]])
            for k, s in enumerate(points)
        ]
        return np.linalg.qr(np.vstack([np.real(vectors), np.imag(vectors)]).T)[0]

    V, W = basis(A, B, direct), basis(A.T, C.T, swapped)
    W = np.linalg.solve(W.T @ V, W.T)
    return jaxmm.StateSpace(W @ A @ V, W @ B, C @ V, dt=plant.dt)


def to_pymor(plant: jaxmm.StateSpace) -> LTIModel:
    """A new pyMOR model with nothing cached, which is sparse if that is quicker."""

    def stored(matrix: Any) -> Any:
        if matrix is None or scipy.sparse.issparse(matrix):
            return matrix
        matrix = np.asarray(matrix)
        if len(matrix) > _SPARSE_ROWS and np.mean(matrix != 0) < _SPARSE_SHARE:
            return scipy.sparse.csc_matrix(matrix)
        return matrix

    B, C = np.asarray(plant.B), np.asarray(plant.C)
    return LTIModel.from_matrices(stored(plant.A), B, C, E=stored(plant.E))


def from_pymor(model: Any) -> jaxmm.StateSpace:
    """A dense pyMOR model as a `StateSpace`."""
    A, B, C, D, E = model.to_matrices(format="dense")
    return jaxmm.StateSpace(A, B, C, D, E=E)


def irka(plant: jaxmm.StateSpace, order: int) -> jaxmm.StateSpace:
    """The model that pyMOR's IRKA finds with its defaults."""
    return from_pymor(IRKAReductor(to_pymor(plant)).reduce(order))


def balanced_truncation(plant: jaxmm.StateSpace, order: int) -> jaxmm.StateSpace:
    """The model that pyMOR's balanced truncation gives."""
    return from_pymor(BTReductor(to_pymor(plant)).reduce(order))


def errors_and_times(plant: jaxmm.StateSpace, order: int) -> list[tuple[float, float]]:
    """The H2 error and the seconds of one call of jaxmm, IRKA and truncation."""
    runs = (
        timed(lambda: jaxmm.reduce(plant, order).model),
        timed_peer(lambda: irka(plant, order)),
        timed_peer(lambda: balanced_truncation(plant, order)),
    )
    return [(scipy_error(plant, model), seconds) for model, seconds in runs]


class Modal:
    """A plant as poles and residues."""

    def __init__(self, plant: jaxmm.StateSpace) -> None:
        A, B, C = standard(plant)
        self.discrete, self.shape = plant.dt is not None, (len(C), B.shape[1])
        self.poles, vectors = np.linalg.eig(A)
        self.residues = _residues(vectors, B, C)
        self.energy = self.inner(self.poles, self.residues, self.poles, self.residues)

    def __call__(self, s: np.ndarray) -> np.ndarray:
        values = (1 / (s[..., None] - self.poles)) @ self.residues
        return values.reshape(*s.shape, *self.shape)

    def inner(self, *systems: np.ndarray) -> np.ndarray:
        """The H2 inner product of two systems, each as its poles and residues."""
        poles, residues, other_poles, other_residues = systems
        first, second = poles[..., :, None], other_poles[..., None, :]
        kernel = 1 / (1 - first * second) if self.discrete else -1 / (first + second)
        return np.sum(residues * (kernel @ other_residues), axis=(-2, -1)).real


def _residues(vectors: np.ndarray, B: np.ndarray, C: np.ndarray) -> np.ndarray:
    """A row for each pole, with an entry for each pair of an output and an input."""
    products = (C @ vectors).mT[..., None] * np.linalg.solve(vectors, B)[..., None, :]
    return products.reshape(*products.shape[:-2], B.shape[-1] * C.shape[-2])


def pymor_sweep(
    plant: jaxmm.StateSpace, direct: np.ndarray, swapped: np.ndarray
) -> np.ndarray:
    """The H2 error of each set by pyMOR's `LoewnerReductor`; infinite if unstable.

    The samples of the plant come from its modal form.
    """
    modal, full = Modal(plant), plant.to_pymor()
    norm, errors = full.h2_norm(), np.full(len(direct), np.inf)
    sides = (
        np.arange(2 * direct.shape[1]),
        2 * direct.shape[1] + np.arange(2 * swapped.shape[1]),
    )
    for index, (s, q) in enumerate(zip(direct, swapped, strict=True)):
        samples = np.concatenate([s, s.conj(), q, q.conj()])
        values = modal(samples)[:, 0, 0]
        model = LoewnerReductor(samples, values, partitioning=sides).reduce()  # pyright: ignore[reportArgumentType]
        if model.poles().real.max() < 0:
            errors[index] = (full - model).h2_norm() / norm
    return errors


def _interleaved(values: np.ndarray) -> np.ndarray:
    parts = np.stack([np.real(values), np.imag(values)], axis=2)
    return parts.reshape(len(values), -1, *values.shape[2:])


def _numpy_chunk(modal: Modal, s: np.ndarray, q: np.ndarray) -> np.ndarray:
    """The errors of some sets, whose points take the inputs and outputs in turn."""
    entries = np.arange(s.shape[1])
    outputs, inputs = (entries % count for count in modal.shape)
    at_s = modal(s).swapaxes(2, 3)[:, entries, inputs]
    at_q = modal(q)[:, entries, outputs]
    first, second = at_s[:, :, outputs].mT, at_q[:, :, inputs]
    plain = (first - second) / (q[..., None] - s[:, None])
    mirrored = (first.conj() - second) / (q[..., None] - s.conj()[:, None])
    columns = np.stack([(plain + mirrored) / 2, (plain - mirrored) / 2j], axis=-1)
    loewner = _interleaved(columns.reshape(*q.shape, -1))
    G, C = np.linalg.solve(loewner, _interleaved(at_q)), _interleaved(at_s).mT
    A, even = np.zeros_like(loewner), 2 * entries
    A[:, even, even] = A[:, even + 1, even + 1] = np.real(s)
    A[:, even, even + 1], A[:, even + 1, even] = np.imag(s), -np.imag(s)
    A[:, :, ::2] -= G[:, :, inputs]
    poles = np.linalg.eigvals(A)
    stable = (np.abs(poles) - 1 if modal.discrete else np.real(poles)).max(axis=1) < 0
    poles, vectors = np.linalg.eig(A[stable])
    model = poles, _residues(vectors, G[stable], C[stable])
    mixed = modal.inner(*model, modal.poles, modal.residues)
    change = modal.inner(*model, *model) - 2 * mixed
    errors = np.full(len(s), np.inf)
    errors[stable] = np.sqrt(np.abs(1 + change / modal.energy))
    return errors


def numpy_sweep(
    plant: jaxmm.StateSpace, direct: np.ndarray, swapped: np.ndarray
) -> np.ndarray:
    """The H2 error of each set of distinct conjugate pairs; infinite if unstable.

    Each model comes from a real Loewner matrix, and its error from poles and residues.
    """
    modal = Modal(plant)
    chunks = (slice(k, k + _CHUNK) for k in range(0, len(direct), _CHUNK))
    return np.concatenate([_numpy_chunk(modal, direct[k], swapped[k]) for k in chunks])
