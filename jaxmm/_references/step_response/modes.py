"""Keep the modes of a system that explain more of a noisy record than noise would.

This is forward selection by orthogonal least squares, in the H2 inner product, which
for a mode is a value of the transfer function: ⟨h, e^(λt)⟩ = W(−λ).
"""

import numpy as np

from ..._core.arrays import Matrices
from ..._core.poles import diagonalize
from .loewner import real_form, real_parts, with_conjugates
from .responses import AbstractResponse

# A mode with less than this share of its energy outside the chosen ones adds nothing.
_INDEPENDENT = 1e-9


def significant_modes(
    A: np.ndarray, B: np.ndarray, response: AbstractResponse, cost: float
) -> Matrices:
    """A stable system of modes of (A, B), with the C that is best in the H2 norm.

    A mode is taken if it explains an energy of more than `cost` for each of its states.
    """
    poles, gains, *_ = diagonalize(A, B, B.T)
    low, high = response.band()
    kept = (np.imag(poles) >= 0) & (abs(poles) < high) & gains.any(axis=1)
    poles = -np.maximum(abs(np.real(poles)[kept]), low / 4) + 1j * np.imag(poles)[kept]
    pairs = np.imag(poles) != 0
    gains = np.where(pairs[:, None], gains[kept], np.real(gains[kept]))
    gains *= (np.sqrt(-np.real(poles)) / np.linalg.norm(gains, axis=1))[:, None]
    if not len(poles):
        return A[:0, :0], B[:0], np.zeros((len(response.feedthrough), 0))

    # A state is the real or the imaginary part of e^(λt) b.
    overlaps = np.einsum("kpm,km->kp", response.laplace(-poles)[0], gains)
    z, b, overlaps = (with_conjugates(x, pairs) for x in (poles, gains, overlaps))
    gram = real_form(b @ b.T / -(z[:, None] + z), pairs)
    b, overlaps = (np.real(real_parts(x, pairs)) for x in (b, overlaps))
    owners = with_conjugates(np.arange(len(poles)), pairs)
    states = _forward_selection(gram, overlaps, owners, cost)

    dynamics = np.diag(np.real(z))
    first, second = np.flatnonzero(pairs), np.arange(len(pairs), len(z))
    dynamics[first, second] = np.imag(z)[second]
    dynamics[second, first] = np.imag(z)[first]
    chosen = np.ix_(states, states)
    C = np.linalg.solve(gram[chosen], overlaps[states]).T
    return dynamics[chosen], b[states], C


def _forward_selection(
    gram: np.ndarray, overlaps: np.ndarray, owners: np.ndarray, cost: float
) -> np.ndarray:
    """Add the states of one mode at a time, the most useful first."""
    # A real mode gets a second state that is independent of all, and explains nothing.
    size, modes = len(gram), owners.max() + 1
    first, second = np.arange(modes), np.full(modes, size)
    second[owners[modes:]] = np.arange(modes, size)
    gram, overlaps = np.pad(gram, (0, 1)), np.pad(overlaps, ((0, 1), (0, 0)))
    gram[size, size] = 1.0
    costs, chosen = cost * np.bincount(owners), np.zeros(modes, bool)
    while True:
        # Each mode's Gram matrix is [[a, b], [b, c]], and its overlaps are [u, v].
        a, b, c = gram[first, first], gram[first, second], gram[second, second]
        u, v = overlaps[first], overlaps[second]
        least = (a + c) / 2 - np.hypot((a - c) / 2, b)
        free = (least >= _INDEPENDENT) & ~chosen
        explained = c * (u * u).sum(1) - 2 * b * (u * v).sum(1) + a * (v * v).sum(1)
        profits = np.where(free, explained / np.where(free, a * c - b**2, 1) - costs, 0)
        if profits.max() <= 0:
            return np.flatnonzero(chosen[owners])
        best = np.argmax(profits)
        chosen[best], group = True, np.flatnonzero(owners == best)
        shares = np.linalg.solve(gram[group][:, group], gram[group]).T
        gram, overlaps = (x - shares @ x[group] for x in (gram, overlaps))
