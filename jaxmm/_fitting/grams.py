"""The inner products of a block's regressors, where most of a fit's time goes.

Each regressor is a signal passed through a response. With many channels, the products
of responses and those of signals are cheaper to form apart.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from .samples import Weight

# From this many channels on, products are formed apart where the weight allows it.
_APART = 4
# Complex numbers formed at a time under a weight with a mirror: they stay in the cache.
# Under another weight, a multiple of this bounds the memory.
_CHUNK = 2**15


class Term(NamedTuple):
    """A regressor for each signal with each response, the signal's index first."""

    response: Complex[np.ndarray, "responses outputs bands"]
    signals: Complex[np.ndarray, "signals excitations bands"]


def _with_left(weight: Weight, terms: Sequence[Term]) -> list[Term]:
    left = Weight(weight.left)
    return [Term(left(x[:, :, None])[:, :, 0], signals) for x, signals in terms]


def regressors(
    weight: Weight | None, terms: Sequence[Term], target: np.ndarray
) -> Float[np.ndarray, "regressors equations"]:
    """The weighted regressors and then the target, as real rows."""
    weight = weight or Weight()
    target, (_, entry, mirror, crossed) = weight(target), weight
    counts = [len(response) * len(signals) for response, signals in terms]
    rows = np.empty((sum(counts) + 1, *target.shape), complex)
    rows[-1], size = target, min(target.shape[:2])
    parts = np.split(rows[:-1], np.cumsum(counts)[:-1])
    for part, (response, signals) in zip(parts, _with_left(weight, terms), strict=True):
        part = part.reshape(len(signals), len(response), *target.shape)
        R, S = response[:, :, None], signals[:, None, None]
        np.multiply(R, S if entry is None else entry * S, out=part)
        if mirror is not None and crossed:
            R, S = response[:, None, :size], signals[:, None, :size, None]
            part[:, :, :size, :size] += R.conj() * (mirror[:size, :size] * S.conj())
        elif mirror is not None:
            part += R.conj() * (mirror * S.conj())
    return rows.reshape(len(rows), -1).view(float)


def _by_band(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each band, the inner product of each row of the first with each of the
    second."""
    return first.transpose(2, 0, 1).copy() @ second.transpose(2, 1, 0).copy()


def _apart(weight: Weight, terms: Sequence[Term], target: np.ndarray) -> np.ndarray:
    terms, target = _with_left(weight, terms), Weight(weight.left)(target)
    squares = None if weight.entry is None else np.abs(weight.entry) ** 2

    def products(first: Term, second: Term) -> np.ndarray:
        responses, signals = (
            (first.response, second.response.conj()),
            first.signals.conj(),
        )
        if squares is None:
            P, Q = _by_band(*responses), _by_band(signals, second.signals)
        else:  # each output is a band of its own
            P = _by_band(*(x.reshape(len(x), 1, -1) for x in responses))
            Q = np.concatenate([_by_band(signals * x, second.signals) for x in squares])
        # Re Σ conj(P) Q, with the larger of the two read in place.
        small, large = sorted((P, Q), key=np.size)
        small, parts = (
            small.reshape(len(P), -1).T,
            large.reshape(len(P), -1).view(float),
        )
        both = np.vstack([np.real(small), np.imag(small)]) @ parts
        found = both[: len(small), ::2] + both[len(small) :, 1::2]
        found = (found if large is P else found.T).reshape(*Q.shape[1:], *P.shape[1:])
        return found.swapaxes(1, 2).reshape(Q.shape[1] * P.shape[1], -1)

    blocks: list[list[np.ndarray]] = []
    weighted = target if squares is None else squares * target
    for i, term in enumerate(terms):
        along = np.einsum("skb,qkb->sqb", term.signals, weighted.conj())
        last = np.real(np.tensordot(along, term.response, ((1, 2), (1, 2))))
        above = [row[i].T for row in blocks]
        blocks.append(
            [*above, *(products(term, x) for x in terms[i:]), last.reshape(-1, 1)]
        )
    corner = np.real(np.vdot(target, weighted)).reshape(1, 1)
    return np.block([*blocks, [*(row[-1].T for row in blocks), corner]])


def gram(
    weight: Weight | None, terms: Sequence[Term], target: np.ndarray
) -> Float[np.ndarray, "regressors regressors"]:
    """The inner products of `regressors`."""
    if weight is None:
        rows = regressors(weight, terms, target)
        return rows @ rows.T
    count = 1 + sum(len(response) * len(signals) for response, signals in terms)
    apart = weight.mirror is None and target[..., 0].size >= _APART
    width = max(_CHUNK // (count * target[..., 0].size), 32)
    if weight.mirror is None:
        largest = max(len(x) for term in terms for x in term)
        width = max(64 * _CHUNK // (largest**2 if apart else count), 32)
    total = np.zeros((count, count))
    for first in range(0, target.shape[-1], width):
        bands = slice(first, first + width)
        parts = [Term(x[..., bands], signals[..., bands]) for x, signals in terms]
        if apart:
            total += _apart(weight.at(bands), parts, target[..., bands])
        else:
            rows = regressors(weight.at(bands), parts, target[..., bands])
            total += rows @ rows.T
    return total
