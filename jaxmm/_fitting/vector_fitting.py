"""Vector fitting: poles that all channels share, added where the error is.

With poles aₖ, the linear fit σ W ≈ d + Σ Rₖ/(z − aₖ) for σ = d̃ + Σ r̃ₖ/(z − aₖ) gives
better poles as the zeros of σ (Gustavsen and Semlyen). Only the mean of σ is fixed,
which is the relaxed form, and each channel's own unknowns are projected out first,
which is the fast one. So a step is a small QR factorization, however many the ports.

The fit is no end in itself, since each of its poles takes a state for every port. It
finds the poles of hard data from nothing, and `rough` cuts it to the states wanted.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

from .least_squares import triangular
from .output_normal import LARGEST_RADIUS, OutputNormalPair, modal_pair, spread_poles
from .samples import Block, Weight, energy

# The combinations of channels that the poles are fitted to, or the channels themselves
# if each has a weight of its own. Time grows in proportion.
_COMBINATIONS, _CHANNELS = 6, 16
# Each fit has this share more poles than the last, and relocates them this many times.
_GROWTH, _RELOCATIONS = 0.3, 2
# The damping of the residues, without which poles that lie close would have huge ones
# that cancel. It is this share of the error, so that an exact fit stays exact.
_DAMPING = 1e-3
_ROUNDING = 1e-14

# Of each conjugate pair, the pole above the real axis.
_Poles = Complex[np.ndarray, " poles"]


class CommonPoles(NamedTuple):
    """A vector fit, with each residue split into terms of rank one, strongest first.

    Attributes:
        size: The number of poles, in which a pair counts twice.
        error: The relative error of the fit.
        expected_error: That at other samples, by generalized cross-validation.
        poles: The pole of each term.
        directions: Each term's column of C.
        strengths: Each term's weighted norm, as a share of that of the data.
    """

    size: int
    error: float
    expected_error: float
    poles: _Poles
    directions: Complex[np.ndarray, "poles outputs"]
    strengths: Float[np.ndarray, " poles"]

    def states(self, error: float = -1.0) -> int:
        """The states of the terms that must stay if the rest is to be under `error`."""
        tails = np.sqrt(np.cumsum(self.strengths[::-1] ** 2))[::-1]
        return _size(self.poles[tails > error])

    def pair(self, states: int) -> OutputNormalPair:
        """The strongest terms that have this many states, or one more."""
        sizes = np.where(np.imag(self.poles) > 0, 2, 1)
        kept = np.cumsum(sizes) - sizes < states
        return modal_pair(self.poles[kept], self.directions[kept])


class _Channels(NamedTuple):
    """Samples of channels, in groups that share a weight.

    The channels are those of some combinations of the outputs, the `axes`.
    """

    z: Complex[np.ndarray, " bands"]
    weights: Float[np.ndarray, "groups bands"]
    values: Complex[np.ndarray, "groups channels bands"]
    axes: Float[np.ndarray, "outputs outputs"]
    scales: Float[np.ndarray, "outputs inputs"]  # the factor on each channel's values

    @property
    def sizes(self) -> Float[np.ndarray, " bands"]:
        return np.linalg.norm(self.weights[:, None] * self.values, axis=(0, 1))


def growing_fits(samples: Callable[[int], Block]) -> Iterator[CommonPoles]:
    """Fits with ever more poles, until the data would fix no more.

    `samples` gives enough samples of the transfer function for a number of poles.
    """
    poles, error, block = np.zeros(0, complex), 1.0, samples(0)
    channels = _channels(block)
    few, angles, misses = _few(channels), np.angle(block.z), channels.sizes
    while True:
        size = _size(poles)
        extra = 2 * max(round(_GROWTH * size / 2), 1)
        if (more := samples(size + extra)) is not block:
            block, channels = more, _channels(more)
            few = _few(channels)
        if (extra := min(extra, max(len(block.z) - 2, 1) - size)) <= 0:
            return
        poles = np.append(poles, spread_poles(angles, misses**2, extra))
        for _ in range(_RELOCATIONS):
            poles = _relocated(few, poles)
        residues, misses = _residues(
            channels, poles, _DAMPING * min(error, 1) + _ROUNDING
        )
        angles, error = np.angle(block.z), float(np.linalg.norm(misses))
        yield _split(channels, poles, residues, error)


def _size(poles: _Poles) -> int:
    return len(poles) + int(np.sum(np.imag(poles) > 0))


def _channels(block: Block) -> _Channels:
    """The values in a block, each with the weight that an error in it alone gets."""
    u, y = (np.moveaxis(x, -1, 0) for x in (block.u, block.y))
    left, entry, *_ = block.weight or Weight()
    axes = np.eye(len(block.y))
    rows = axes[..., None]
    if left is not None:
        # A relative error may weigh a difference of outputs far above their sum. It is
        # nearest to a weight on each channel along its axes where it is most uneven.
        sizes = np.linalg.svd(np.moveaxis(left, -1, 0), compute_uv=False)
        uneven = left[..., np.argmin(sizes[:, -1] / (sizes[:, 0] + 1e-150))]
        axes = np.linalg.svd(np.vstack([np.real(uneven), np.imag(uneven)]))[2].T
        rows = np.abs(np.einsum("qpb,pa->qab", left, axes)) ** 2
    values = np.moveaxis(axes.T @ y @ np.linalg.pinv(u), 0, -1)
    columns = np.abs(block.u) ** 2
    if entry is None:
        squares = rows.sum(axis=0)[:, None] * columns.sum(axis=1)
    else:
        entries = np.einsum("qpb,qkb->pkb", rows, np.abs(entry) ** 2)
        squares = np.einsum("pkb,skb->psb", entries, columns)
    scales = np.sqrt(squares.sum(axis=2)) + 1e-150
    weights = (np.sqrt(squares) / scales[..., None]).reshape(scales.size, -1).copy()
    values = (values * scales[..., None]).reshape(scales.size, -1).copy()
    values /= np.sqrt(energy(block.weighted(block.y))) or 1.0
    if np.allclose(weights, weights[0], rtol=0.2, atol=0):
        return _Channels(block.z, weights[:1], values[None], axes, scales)
    return _Channels(block.z, weights, values[:, None], axes, scales)


def _few(channels: _Channels) -> _Channels:
    """A few channels, or real combinations of them, that have the poles of all."""
    weights, values = channels.weights, channels.values
    if values.shape[1] == 1:
        picked = np.random.default_rng(0).permutation(len(values))[:_CHANNELS]
        return channels._replace(weights=weights[picked], values=values[picked])
    mixing, sizes, _ = np.linalg.svd((weights * values[0]).view(float), False)
    mixing = mixing.T[sizes >= _ROUNDING * sizes[0]]
    # The weak combinations are added to the strong, so that no pole is lost.
    folded = [mixing[k::_COMBINATIONS].sum(axis=0) for k in range(_COMBINATIONS)]
    return channels._replace(values=(folded[: len(mixing)] @ values[0])[None])


def _ends(poles: _Poles) -> Float[np.ndarray, " poles"]:
    """For each pole, the end of the frequency axis that is further from it."""
    return np.where(np.real(poles) > 0, -1.0, 1.0)


def _basis(z: np.ndarray, poles: _Poles) -> Complex[np.ndarray, "functions bands"]:
    """Partial fractions with real coefficients: one for each of `poles`, a second for
    each pair, and the constant.

    Each is (z − end)/(z − pole), which vanishes far from its pole. Over many decades,
    1/(z − pole) would leave a large constant there for the others to cancel.
    """
    tops = z - _ends(poles)[:, None]
    above, below = (tops / (z - x[:, None]) for x in (poles, poles.conj()))
    seconds = 1j * (above - below)[np.imag(poles) > 0]
    return np.vstack([above + below, seconds, np.ones(len(z))])


def _complex(coefficients: np.ndarray, poles: _Poles) -> np.ndarray:
    """From the coefficients of `_basis`, that of each pole's own fraction."""
    found = coefficients[: len(poles)] + 0j
    found[np.imag(poles) > 0] += 1j * coefficients[len(poles) : -1]
    return found


def _relocated(channels: _Channels, poles: _Poles) -> _Poles:
    """The zeros of σ, with those outside the unit circle reflected in it."""
    basis, unexplained = _basis(channels.z, poles), []
    lengths = np.linalg.norm(channels.sizes * basis, axis=1) + 1e-150
    for weights, values in zip(channels.weights, channels.values, strict=True):
        weighted = weights * basis / lengths[:, None]
        own = np.linalg.qr(weighted.view(float).T)[0]
        rows = (weighted[:, None] * values).reshape(-1, len(weights)).view(float)
        unexplained.append((rows - rows @ own @ own.T).reshape(len(basis), -1))
    factor = triangular(np.hstack(unexplained), np.full(len(basis), _ROUNDING))
    # These leave the least unexplained for a given mean of σ.
    means = np.real(basis).mean(axis=1) / lengths
    sigma = scipy.linalg.cho_solve((factor, False), means, check_finite=False) / lengths
    pairs = np.flatnonzero(np.imag(poles) > 0)
    seconds = len(poles) + np.arange(len(pairs))
    A = np.diag(np.real(np.append(poles, poles[pairs])))
    A[pairs, seconds], A[seconds, pairs] = np.imag(poles[pairs]), -np.imag(poles[pairs])
    coefficients = _complex(sigma, poles)
    residues = coefficients * (poles - _ends(poles))
    constant = sigma[-1] + 2 * np.real(coefficients).sum()
    A[: len(poles)] -= (
        2 * np.append(np.real(residues), np.imag(residues[pairs])) / constant
    )
    if not np.isfinite(A).all():
        return poles
    zeros = np.linalg.eigvals(A) + 0j
    zeros = zeros[np.imag(zeros) >= 0]
    sizes = np.abs(zeros) + 1e-150
    return zeros / sizes * np.minimum(np.minimum(sizes, 1 / sizes), LARGEST_RADIUS)


def _residues(
    channels: _Channels, poles: _Poles, damping: float
) -> tuple[Complex[np.ndarray, "poles outputs inputs"], Float[np.ndarray, " bands"]]:
    """The residues, each times the weighted norm of its fraction; and the size of the
    misfit at each sample."""
    basis, pairs = _basis(channels.z, poles), np.imag(poles) > 0
    count, residues, squares = len(basis), [], np.zeros(len(channels.z))
    for weights, values in zip(channels.weights, channels.values, strict=True):
        rows, targets = (weights * basis).view(float), (weights * values).view(float)
        lengths = np.linalg.norm(rows, axis=1, keepdims=True) + 1e-150
        dampings = np.repeat([damping, 0.0], [count, len(targets)])
        factor = triangular(np.vstack([rows / lengths, targets]), dampings)[:count]
        found = np.linalg.solve(factor[:, :count], factor[:, count:]) / lengths
        squares += np.sum(np.abs((targets - found.T @ rows).view(complex)) ** 2, axis=0)
        residues.append(_complex(found, poles))
    fractions = (channels.z - _ends(poles)[:, None]) / (channels.z - poles[:, None])
    norms = np.sqrt(np.abs(fractions) ** 2 @ np.mean(channels.weights**2, axis=0))
    scaled = np.hstack(residues) * (norms * np.where(pairs, np.sqrt(2), 2))[:, None]
    return scaled.reshape(-1, *channels.scales.shape), np.sqrt(squares)


def _split(
    channels: _Channels, poles: _Poles, residues: np.ndarray, error: float
) -> CommonPoles:
    # Scaled back by column, as only a product of two scales leaves the rank as it is.
    scales = channels.scales
    rows, columns = scales.mean(axis=1), scales.mean(axis=0) / scales.mean()
    residues = residues * np.outer(rows, columns) / scales
    left, strengths, _ = np.linalg.svd(residues, full_matrices=False)
    directions = left.swapaxes(1, 2) / rows @ channels.axes.T
    ranking = np.argsort(-strengths.ravel())
    # A reciprocal circuit's channels come in equal pairs.
    unknowns = _size(poles) * (1 + min(2 / scales.size, 1)) + 1
    return CommonPoles(
        size=_size(poles),
        error=error,
        expected_error=error / max(1 - unknowns / (2 * len(channels.z)), 0.01),
        poles=np.repeat(poles, strengths.shape[1])[ranking],
        directions=directions.reshape(strengths.size, -1)[ranking],
        strengths=strengths.ravel()[ranking],
    )
