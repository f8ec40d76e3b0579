"""Models with a symmetric transfer function, as a reciprocal circuit has.

With A = V Λ V⁻¹, those are the ones with B = X Cᵀ for X = V diag(x) Vᵀ, and a symmetric
D. So for a given pair they form a subspace, which turns as the pair moves.
"""

import numpy as np
import scipy.linalg

from .output_normal import OutputNormalPair


def symmetric_gains(pair: OutputNormalPair, feedthrough: bool) -> np.ndarray:
    """An orthonormal basis for the entries of Bᵀ and D."""
    (poles, V), ports = np.linalg.eig(pair.A), len(pair.C)
    modes = np.einsum("pk,ik->pik", pair.C @ V, V).reshape(-1, len(V))
    columns = np.where(np.imag(poles) >= 0, np.real(modes), np.imag(modes))
    basis = np.linalg.qr(columns)[0]
    if not feedthrough:
        return basis
    units = np.eye(ports**2).reshape(-1, ports, ports)
    entries = (units + units.swapaxes(1, 2))[
        np.triu(np.ones((ports, ports), bool)).ravel()
    ]
    entries = entries.reshape(len(entries), -1).T
    return np.asarray(
        scipy.linalg.block_diag(basis, entries / np.linalg.norm(entries, axis=0))
    )


def gain_slopes(pair: OutputNormalPair, B: np.ndarray) -> np.ndarray:
    """How Bᵀ follows each coordinate of the pair, so as to stay symmetric."""
    poles, V = np.linalg.eig(pair.A)
    into_state, into_output = np.vsplit(pair.complement(), [pair.order])
    seen, driven, moves = pair.C @ V, *(np.linalg.solve(V, x) for x in (B, into_state))
    x = np.sum(driven * seen.T.conj(), 1) / (np.sum(np.abs(seen) ** 2, 0) + 1e-300)
    gaps = poles[:, None] - poles
    inverse = np.divide(1, gaps, out=np.zeros_like(gaps), where=np.abs(gaps) > 1e-14)
    # A step in row i and direction j changes X by the solution of a Sylvester equation.
    first = np.einsum("kl,lj,pl->kjp", inverse, moves, seen, optimize=True)
    second = np.einsum("kl,il,pl->kip", inverse, V * x, seen, optimize=True)
    modal = (V * x).T[:, :, None, None] * first[:, None] - moves[
        :, None, :, None
    ] * second[:, :, None]
    direct = np.einsum("ni,pj->nijp", (V * x) @ V.T, into_output)
    slopes = np.real(np.tensordot(V, modal, 1) + direct)
    return slopes.transpose(3, 0, 1, 2).reshape(B.size, -1)
