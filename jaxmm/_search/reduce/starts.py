"""Starting models for the descent: truncations, with some poles exchanged.

A model is an input-normal pair (A, B), as in `descent`. It stays one when poles are
taken out by projection, or put in by a series connection. A new pole λ is worth the
part of the squared error that it alone would remove, −2 Re λ ‖C (−λ − A)⁻¹ Z‖².
"""

from typing import NamedTuple

import numpy as np

from ..._core.balancing import Balanced
from .descent import Modes

HostPair = tuple[np.ndarray, ...]


def truncation(system: Balanced, order: int) -> tuple[np.ndarray, ...]:
    """Input-normal (A, B, C) of the balanced truncation, and its residual Z."""
    root = np.sqrt(system.hankel[:order])
    B, C = system.B[:order] / root[:, None], system.C[:, :order] * root
    # Below the diagonal the scaling would magnify rounding, so use A + Aᵀ + B Bᵀ = 0.
    outer = B @ B.T
    upper = np.triu(system.A[:order, :order] * root / root[:, None], 1)
    A = upper - upper.T - np.tril(outer, -1) - np.diag(np.diag(outer)) / 2
    residual = system.B.copy()
    residual[:order] = 0
    return A, B, C, residual


def _append(pair: HostPair, pole: complex, direction: np.ndarray) -> HostPair:
    """Connect a real pole or a conjugate pair in series behind the model."""
    A, B = pair
    if pole.imag == 0:
        line = np.real(direction) if np.real(direction).any() else np.imag(direction)
        gain = line[None] * np.sqrt(-2 * pole.real) / np.linalg.norm(line)
        turn = np.zeros((1, 1))
    else:
        gain = np.array([np.real(direction), np.imag(direction)])
        gain *= np.sqrt(-4 * pole.real) / np.linalg.norm(gain)
        speed = np.sqrt(max(abs(pole) ** 2 - np.linalg.det(gain @ gain.T) / 4, 0))
        turn = np.array([[0, -speed], [speed, 0]])
    size = len(A)
    grown = np.zeros((size + len(gain),) * 2)
    grown[:size, :size] = A
    grown[size:, :size] = -gain @ B.T
    grown[size:, size:] = turn - gain @ gain.T / 2
    return grown, np.vstack([B, gain])


class Pool(NamedTuple):
    """Poles that may be added, and C (σI − A)⁻¹ of the plant at their mirror images."""

    poles: np.ndarray
    resolvents: np.ndarray


def make_pool(system: Balanced, modes: Modes) -> Pool:
    """The plant's own poles, and real and well-damped ones over their whole range."""
    sizes = np.geomspace(
        np.abs(modes.poles).min() / 2, np.abs(modes.poles).max() * 2, 16
    )
    poles = np.append(modes.poles, np.outer(sizes, [-1, -0.5 + 0.87j]))
    # The poles are only ranked by these, so a few digits will do.
    if modes.condition > 1e8:
        identity = np.eye(len(system.A))
        rows = [
            np.linalg.solve(-p * identity - system.A.T, system.C.T).T for p in poles
        ]
        return Pool(poles, np.array(rows))
    C = (system.C @ modes.basis).view(complex)
    plus = C / (-poles[:, None, None] - modes.poles)
    minus = C.conj() / (-poles[:, None, None] - modes.poles.conj())
    rows = np.stack([(plus + minus) / 2, (plus - minus) / 2j], axis=-1)
    rows = rows.reshape(-1, len(modes.inverse))
    rows = rows.real @ modes.inverse + 1j * (rows.imag @ modes.inverse)
    return Pool(poles, rows.reshape(len(poles), len(C), -1))


class Parent:
    """A model, with what each of its poles is worth and what each new one would be."""

    def __init__(self, pool: Pool, *model: np.ndarray) -> None:
        """`model` is A, B, C and the residual Z, as from `truncation`."""
        A, B, C, residual = model
        self.pair, self.pool = (A, B), pool
        poles, vectors = np.linalg.eig(A)
        self.modes = [
            np.column_stack([np.real(v), np.imag(v)] if pole.imag else [np.real(v)])
            for pole, v in zip(poles, vectors.T, strict=True)
            if pole.imag >= 0
        ]
        bases = [np.linalg.qr(mode)[0] for mode in self.modes]
        self.losses = np.array([np.sum((C @ Q) ** 2) / Q.shape[1] for Q in bases])
        _, strengths, directions = np.linalg.svd(pool.resolvents @ residual)
        self.gains = -2 * np.real(pool.poles) * strengths[:, 0] ** 2
        self.directions = directions[:, 0].conj()

    def child(
        self, order: int, dropped: int, temperature: float, rng: np.random.Generator
    ) -> HostPair:
        """A pair of `order` states, of which at least `dropped` are new.

        Weak poles go and promising ones come, in rankings with noise of `temperature`.
        """
        A, B = self.pair
        gone: list[np.ndarray] = []
        excess = len(A) - max(order - dropped, 0)
        for index in _ranking(self.losses, temperature, rng)[::-1]:
            if excess <= 0:
                break
            gone.append(self.modes[index])
            excess -= gone[-1].shape[1]
        if gone:
            span = np.hstack(gone)
            kept = np.linalg.qr(span, mode="complete")[0][:, span.shape[1] :]
            A, B = kept.T @ A @ kept, kept.T @ B
        ranking = _ranking(self.gains, temperature, rng)
        while len(A) < order:
            fits = (np.imag(self.pool.poles[ranking]) == 0) | (order - len(A) > 1)
            index = ranking[np.argmax(fits)]
            ranking = np.append(ranking[ranking != index], index)
            pole = complex(self.pool.poles[index])
            A, B = _append((A, B), pole, self.directions[index])
        return A, B


def _ranking(
    values: np.ndarray, temperature: float, rng: np.random.Generator
) -> np.ndarray:
    """Indices from the largest value down, with noise on a logarithmic scale."""
    noisy = np.log(values + 1e-300) + temperature * rng.gumbel(size=len(values))
    return np.argsort(-noisy)
