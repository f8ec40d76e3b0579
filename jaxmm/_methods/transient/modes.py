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
    groups = [np.flatnonzero(owners == mode) for mode in range(owners.max() + 1)]
    chosen = np.zeros(len(gram), bool)

    def profit(group: np.ndarray) -> float:
        sizes, directions = np.linalg.eigh(gram[np.ix_(group, group)])
        if sizes[0] < _INDEPENDENT:
            return -np.inf
        explained = np.sum((directions.T @ overlaps[group]) ** 2 / sizes[:, None])
        return explained - cost * len(group)

    while groups:
        profits = [profit(group) for group in groups]
        if max(profits) <= 0:
            break
        group = groups.pop(int(np.argmax(profits)))
        chosen[group] = True
        shares = np.linalg.solve(gram[np.ix_(group, group)], gram[group]).T
        gram, overlaps = (x - shares @ x[group] for x in (gram, overlaps))
    return np.flatnonzero(chosen)
