"""The inner products of a block's regressors, where most of a fit's time goes.

Each regressor is a signal passed through a response. With many channels, the products
of responses and those of signals are cheaper to form apart.
"""

import functools
import itertools
import operator
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Complex, Float

from .least_squares import triangular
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


def by_band(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each band, the inner product of each row of the first with each of the
    second."""
    return first.transpose(2, 0, 1).conj() @ second.transpose(2, 1, 0).copy()


def real_products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The real part of the inner product of each row of the first with each of the
    second, over all their other axes."""
    left, right = (
        np.ascontiguousarray(x).reshape(len(x), -1).view(float) for x in (first, second)
    )
    return left @ right.T


def _as_multiples(stack: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """A real matrix and a factor for each band, if the stack's are such multiples."""
    flat = stack.reshape(len(stack), -1)
    sizes = np.abs(flat).max(axis=1)
    common = np.real(flat[sizes.argmax()]) / (sizes.max() or 1.0)
    factors = flat[:, np.abs(common).argmax()] * np.sign(
        common[np.abs(common).argmax()]
    )
    if np.any(np.abs(flat - factors[:, None] * common) > 1e-11 * sizes[:, None]):
        return None
    return common.reshape(stack.shape[1:]), factors


def term_products(first: Term, second: Term, squares: np.ndarray | None) -> np.ndarray:
    """The inner products of two terms' regressors, indexed by the first's signal and
    response and then the second's. `squares` weighs each entry."""
    (R, S), (T, U) = first, second
    if squares is not None:  # each output is then a band of its own
        P = by_band(*(x.reshape(len(x), 1, -1) for x in (R, T)))
        Q = np.concatenate([by_band(S * x, U) for x in squares])
    # Samples of a transfer function excite all inputs alike, and an all-pass has
    # orthonormal responses. Either leaves a Kronecker product.
    elif len(S) * len(U) <= len(R) * len(T):
        if found := _as_multiples(Q := by_band(S, U)):
            return np.einsum("su,rt->srut", found[0], real_products(R, found[1] * T))
        P = by_band(R, T)
    else:
        if found := _as_multiples(P := by_band(R, T)):
            return np.einsum("su,rt->srut", real_products(S, found[1] * U), found[0])
        Q = by_band(S, U)
    left = np.concatenate([np.real(Q), -np.imag(Q)]).reshape(2 * len(Q), -1)
    right = np.concatenate([np.real(P), np.imag(P)]).reshape(2 * len(P), -1)
    return (left.T @ right).reshape(*Q.shape[1:], *P.shape[1:]).swapaxes(1, 2)


def _apart(weight: Weight, terms: Sequence[Term], target: np.ndarray) -> np.ndarray:
    terms, target = _with_left(weight, terms), Weight(weight.left)(target)
    squares = None if weight.entry is None else np.abs(weight.entry) ** 2
    weighted = target if squares is None else squares * target
    ends = np.cumsum([0, *(len(x.response) * len(x.signals) for x in terms)])
    parts = [slice(*pair) for pair in itertools.pairwise(ends)]
    matrix = np.empty((ends[-1] + 1, ends[-1] + 1))
    for i, (rows, term) in enumerate(zip(parts, terms, strict=True)):
        for columns, other in zip(parts[i:], terms[i:], strict=True):
            block = term_products(term, other, squares).reshape(
                rows.stop - rows.start, -1
            )
            matrix[rows, columns] = block
            if other is not term:
                matrix[columns, rows] = block.T
        along = np.einsum("skb,qkb->sqb", term.signals.conj(), weighted)
        matrix[rows, -1] = real_products(along, term.response).ravel()
    matrix[-1, :-1], matrix[-1, -1] = matrix[:-1, -1], np.vdot(target, weighted).real
    return matrix


def gram(
    weight: Weight | None, terms: Sequence[Term], target: np.ndarray
) -> Float[np.ndarray, "regressors regressors"]:
    """The inner products of `regressors`."""
    if weight is None:
        rows = regressors(weight, terms, target)
        return rows @ rows.T
    count = 1 + sum(len(response) * len(signals) for response, signals in terms)
    apart = weight.mirror is None and target[..., 0].size >= _APART
    # A part has more equations than regressors, or adding it would cost the most.
    width = max(max(_CHUNK // count, count) // target[..., 0].size, 32)
    if weight.mirror is None:
        longest = max(len(x) for term in terms for x in term)
        other = (
            max(target.shape[:2]) if weight.left is weight.entry is None else longest
        )
        width = max(64 * _CHUNK // (longest * other if apart else count), 32)

    def part(first: int) -> np.ndarray:
        bands = slice(first, first + width)
        parts = [Term(x[..., bands], signals[..., bands]) for x, signals in terms]
        if apart:
            return _apart(weight.at(bands), parts, target[..., bands])
        rows = regressors(weight.at(bands), parts, target[..., bands])
        return rows @ rows.T

    return functools.reduce(operator.iadd, map(part, range(0, target.shape[-1], width)))


def gram_factor(
    weight: Weight | None, terms: Sequence[Term], target: np.ndarray
) -> Float[np.ndarray, "regressors columns"]:
    """Rows with the inner products of `regressors`, in bounded memory."""
    count = 1 + sum(len(response) * len(signals) for response, signals in terms)
    width, found = max(128 * _CHUNK // (count * target[..., 0].size), 32), None
    for first in range(0, target.shape[-1], width):
        bands = slice(first, first + width)
        parts = [Term(x[..., bands], signals[..., bands]) for x, signals in terms]
        rows = regressors(weight and weight.at(bands), parts, target[..., bands])
        found = rows if found is None else triangular(np.hstack([found, rows])).T
    return cast(np.ndarray, found)
