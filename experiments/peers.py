"""The peers: pyMOR, batched NumPy and SciPy, each used as an expert would."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.signal
from pymor.core.logger import set_log_levels
from pymor.reductors.loewner import LoewnerReductor

import jaxmm

set_log_levels({"pymor": "ERROR"})


def standard(system: jaxmm.StateSpace) -> tuple[np.ndarray, ...]:
    """Dense A, B and C, with E folded in."""
    A, B, C = (np.asarray(x) for x in (system.A, system.B, system.C))
    if system.E is not None:
        A, B = (
            np.linalg.solve(np.asarray(system.E), A),
            np.linalg.solve(np.asarray(system.E), B),
        )
    return A, B, C


def scipy_error(plant: jaxmm.StateSpace, model: jaxmm.StateSpace) -> float:
    """The relative H2 error by SciPy's Lyapunov solver; infinite if unstable."""
    (A, B, C), (Ar, Br, Cr) = standard(plant), standard(model)
    if np.real(np.linalg.eigvals(Ar)).max() >= 0:
        return np.inf
    gain, probe, size = np.vstack([B, Br]), np.hstack([C, -Cr]), len(A)
    P = scipy.linalg.solve_continuous_lyapunov(
        scipy.linalg.block_diag(A, Ar), -gain @ gain.T
    )
    return np.sqrt(
        abs(np.trace(probe @ P @ probe.T)) / np.trace(C @ P[:size, :size] @ C.T)
    )


def from_pymor(model: Any) -> jaxmm.StateSpace:
    """A dense pyMOR model as a `StateSpace`."""
    A, B, C, D, E = model.to_matrices(format="dense")
    return jaxmm.StateSpace(A, B, C, D, E=E)


class Modal:
    """A plant with one channel, as poles and residues."""

    def __init__(self, plant: jaxmm.StateSpace) -> None:
        A, B, C = standard(plant)
        self.poles, vectors = np.linalg.eig(A)
        self.residues = (C @ vectors)[0] * np.linalg.solve(vectors, B)[:, 0]
        self.energy = (self(-self.poles) @ self.residues).real

    def __call__(self, s: np.ndarray) -> np.ndarray:
        return (1 / (s[..., None] - self.poles)) @ self.residues


def pymor_sweep(
    plant: jaxmm.StateSpace, direct: np.ndarray, swapped: np.ndarray
) -> np.ndarray:
    """`LoewnerReductor` on samples from the modal form, poles, and the stable
    ones' error."""
    modal, full = Modal(plant), plant.to_pymor()
    norm, errors = full.h2_norm(), np.full(len(direct), np.inf)
    sides = (
        np.arange(2 * direct.shape[1]),
        2 * direct.shape[1] + np.arange(2 * swapped.shape[1]),
    )
    for index, (s, q) in enumerate(zip(direct, swapped, strict=True)):
        samples = np.concatenate([s, s.conj(), q, q.conj()])
        model = LoewnerReductor(samples, modal(samples), partitioning=sides).reduce()  # pyright: ignore[reportArgumentType]
        if model.poles().real.max() < 0:
            errors[index] = (full - model).h2_norm() / norm
    return errors


def _numpy_chunk(modal: Modal, s: np.ndarray, q: np.ndarray) -> np.ndarray:
    def interleaved(values: np.ndarray, axis: int) -> np.ndarray:
        shape = list(values.shape)
        shape[axis] *= 2
        return np.stack([np.real(values), np.imag(values)], axis + 1).reshape(shape)

    at_s, at_q = modal(s), modal(q)
    plain = (at_s[:, None] - at_q[..., None]) / (q[..., None] - s[:, None])
    mirrored = (at_s.conj()[:, None] - at_q[..., None]) / (
        q[..., None] - s.conj()[:, None]
    )
    columns = np.stack([(plain + mirrored) / 2, (plain - mirrored) / 2j], axis=-1)
    loewner = interleaved(columns.reshape(*q.shape, -1), 1)
    G, C = (
        np.linalg.solve(loewner, interleaved(at_q, 1)[..., None]),
        interleaved(at_s, 1),
    )
    A, even = np.zeros_like(loewner), np.arange(0, loewner.shape[1], 2)
    A[:, even, even + 1], A[:, even + 1, even] = np.imag(s), -np.imag(s)
    A[:, :, ::2] -= G
    stable = np.real(np.linalg.eigvals(A)).max(axis=1) < 0
    poles, vectors = np.linalg.eig(A[stable])
    residues = (C[stable, None] @ vectors)[:, 0] * np.linalg.solve(vectors, G[stable])[
        ..., 0
    ]
    own = ((-1 / (poles[..., None] + poles[:, None])) @ residues[..., None])[..., 0]
    change = np.sum(residues * (own - 2 * modal(-poles)), axis=1).real
    errors = np.full(len(s), np.inf)
    errors[stable] = np.sqrt(np.abs(1 + change / modal.energy))
    return errors


def numpy_sweep(
    plant: jaxmm.StateSpace, direct: np.ndarray, swapped: np.ndarray
) -> np.ndarray:
    """Real Loewner matrices, solve, eigenvalues and the stable sets' errors, in batches
    that fit the cache. The points are on the axis."""
    modal, starts = Modal(plant), range(0, len(direct), 256)
    return np.concatenate(
        [_numpy_chunk(modal, direct[k : k + 256], swapped[k : k + 256]) for k in starts]
    )


def lsim_experiments(
    plant: jaxmm.StateSpace, generators: list[Any], method: jaxmm.Experiment
) -> None:
    """Only the two simulations for each set, as free responses at the snapshots'
    step."""
    A, B, C = standard(plant)
    size: Any = len(A)
    for S, L, Q, R in generators:
        order = len(S)
        joint = scipy.linalg.block_diag(A, Q, S)
        joint[size : size + order, :size], joint[:size, size + order :] = R @ C, B @ L
        runs = (
            (
                joint[:-order, :-order],
                np.append(B, np.zeros(order)),
                method.impulse_time,
            ),
            (joint, np.append(np.zeros(size + order), L), method.time),
        )
        for matrix, start, duration in runs:
            system = matrix, np.zeros((len(start), 1)), start[None], np.zeros((1, 1))
            times = np.linspace(0, duration, round(duration / method.dt) + 1)  # pyright: ignore
            scipy.signal.lsim(system, None, times, start)
