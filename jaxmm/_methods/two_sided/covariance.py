"""How far noise moves the moments of the two experiments, and their model.

The covariance is that of many draws of the experiments on a reference. The bands follow
from it to first order. With K(s) = (s − Q) ΥΠ + R CΠ, the model is CΠ K(s)⁻¹ ΥB + D,
and its poles are where K is singular.
"""

from typing import NamedTuple, cast

import equinox as eqx
import jax
import numpy as np
import scipy.linalg
import scipy.special
from jaxtyping import Array, Complex, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from ..._core.arrays import is_traced, to_device
from ..._core.checks import as_real
from ..._core.errors import InputError, ReductionError
from ..._core.moments import Moments
from ..._core.noise import further_keys
from ..._core.points import Points
from ..._numerics.compilation import outermost
from ..bound import BoundMethod, MomentFunction

# The draws that give a covariance, whose variances are then off by about 3%; and how
# many are computed at a time.
_DRAWS, _CHUNK = 2000, 50

_Band = tuple[np.ndarray, np.ndarray]


class _Matrices(NamedTuple):
    """CΠ, ΥB and ΥΠ, or changes of them along a first axis."""

    direct: np.ndarray
    swapped: np.ndarray
    two_sided: np.ndarray

    def flat(self) -> Float[np.ndarray, "changes entries"]:
        return np.hstack([np.reshape(x, (len(x), -1)) for x in self])


class ErrorBars(eqx.Module):
    """What the noise leaves uncertain of the moments, and of the model that they give.

    Each band holds, with the probability `level`, what the same experiments would give
    without noise. It holds for each frequency or pole on its own. How far that model is
    from the plant is another matter, which `Result.error` tells.

    Attributes:
        moments: Those that were measured.
    """

    moments: Moments
    # Changes of the moments whose outer products sum to the covariance.
    _changes: _Matrices = eqx.field(repr=False)

    def __repr__(self) -> str:
        return f"ErrorBars(order {self.moments.two_sided.shape[-1]})"

    @property
    def covariance(self) -> Float[Array, "entries entries"]:
        """That of the entries of CΠ, ΥB and ΥΠ in this order, each row by row."""
        factor = self._changes.flat()
        return to_device(factor.T @ factor)

    def gain(self, frequencies: ArrayLike, level: float = 0.9) -> _Band:
        """The lower and the upper edge of a band on the model's gain.

        Each has the shape of the frequencies, in rad/s, then outputs and inputs.
        """
        values, spread = self._response(frequencies, level)
        gains = np.abs(values)
        return np.maximum(gains - np.real(spread), 0.0), gains + np.real(spread)

    def phase(self, frequencies: ArrayLike, level: float = 0.9) -> _Band:
        """The same for its phase in radians, about `numpy.angle` of the response."""
        values, spread = self._response(frequencies, level)
        width = np.minimum(np.imag(spread) / np.maximum(np.abs(values), 1e-300), np.pi)
        return np.angle(values) - width, np.angle(values) + width

    def poles(self, level: float = 0.9) -> _Band:
        """Two opposite corners of a box about each pole, by rising |λ|.

        The pole is in the middle. The box's sides are bands on its real and its
        imaginary part.
        """
        (C, _, P), Q, R = self._on_host()
        poles, left, right = scipy.linalg.eig(Q @ P - R @ C, P, left=True)  # pyright: ignore[reportAssignmentType]
        left, right = left.conj().T[:, None], right.T[:, :, None]
        moves = self._through_pencil(poles, left, right) / (left @ P @ right)[None]
        spread = _spread(moves[..., 0, 0], level)
        ranking = np.lexsort((np.imag(poles), np.abs(poles).astype(np.float32)))
        return (poles - spread)[ranking], (poles + spread)[ranking]

    def _on_host(self) -> tuple[_Matrices, np.ndarray, np.ndarray]:
        moments = jax.tree.map(np.asarray, self.moments)
        filter_ = moments.swapped_generator
        return _matrices(moments), filter_.Q, filter_.R

    def _through_pencil(
        self, s: np.ndarray, left: np.ndarray, right: np.ndarray
    ) -> Complex[np.ndarray, "changes points rows columns"]:
        """−left · δK(s) · right for each change."""
        (_, Q, R), changes = self._on_host(), self._changes
        turned = s[:, None, None] * left - left @ Q
        return -sum(
            np.einsum("sab,kbc,scd->ksad", rows, change, right, optimize=True)
            for rows, change in (
                (turned, changes.two_sided),
                (left @ R, changes.direct),
            )
        )  # pyright: ignore[reportReturnType]

    def _response(self, frequencies: ArrayLike, level: float) -> _Band:
        """The model's response, and the half-widths along it and across it."""
        frequencies = np.asarray(as_real(frequencies, "The list of frequencies"))
        ((C, B, P), Q, R), s = self._on_host(), 1j * frequencies.ravel()
        inverse = np.linalg.inv(s[:, None, None] * P - Q @ P + R @ C)
        left, right, changes = C @ inverse, inverse @ B, self._changes
        moves = self._through_pencil(s, left, right)
        moves += np.asarray(changes.direct)[:, None] @ right[None]
        moves += left[None] @ np.asarray(changes.swapped)[:, None]
        values = C @ right + np.asarray(self.moments.feedthrough)
        spread = _spread(moves * np.exp(-1j * np.angle(values))[None], level)
        shape = *frequencies.shape, *values.shape[1:]
        return values.reshape(shape), spread.reshape(shape)


def _matrices(moments: Moments) -> _Matrices:
    parts = moments.direct, moments.swapped, moments.two_sided
    return _Matrices._make(map(np.asarray, parts))


def _spread(moves: np.ndarray, level: float) -> np.ndarray:
    """The half-widths for the real and the imaginary part, as one complex number."""
    if not (isinstance(level, float) and 0 < level < 1):
        raise InputError(f"level is {level!r}. Give a probability, such as 0.9.")
    real, imaginary = (
        np.linalg.norm(x, axis=0) for x in (np.real(moves), np.imag(moves))
    )
    return scipy.special.ndtri((1 + level) / 2) * (real + 1j * imaginary)


@outermost
def _over_keys(
    experiments: MomentFunction, points: Points, keys: PRNGKeyArray
) -> Moments:
    return jax.vmap(experiments, (None, 0))(points, keys)


def rehearsed(method: BoundMethod, points: Points) -> Moments:
    """A noisy method's moments on its reference, for many draws that no search has
    seen, as a batch on the host."""
    experiments = cast(MomentFunction, method.moment_function(points, rehearsal=True))
    key = cast(Array, method.key)
    if is_traced(experiments, points, key):
        raise InputError(
            "Error bars need the values of the plant, the points and the experiment. "
            "Ask for them outside jit, vmap and grad; or map jaxmm.moments over keys."
        )
    chunks = (further_keys(key, "repeats", k, _CHUNK) for k in range(_DRAWS // _CHUNK))
    parts = [_over_keys(experiments, points, keys) for keys in chunks]
    return jax.tree.map(lambda *x: np.concatenate(x), *parts)


def error_bars(measured: Moments, draws: Moments) -> ErrorBars:
    """Those of measured moments, given a batch of draws of them."""
    drawn = _matrices(draws)
    factor = (flat := drawn.flat()) - flat.mean(axis=0)
    if not np.isfinite(factor).all():
        raise ReductionError(
            "The estimator gave NaN or infinity for some draws of the noise, so the "
            'moments have no covariance. Use estimator="loewner", or other points.'
        )
    factor = np.linalg.qr(factor / np.sqrt(len(factor) - 1), "r")
    parts = np.hsplit(factor, np.cumsum([x[0].size for x in drawn[:2]]))
    shaped = (
        x.reshape(-1, *like.shape[1:]) for x, like in zip(parts, drawn, strict=True)
    )
    return ErrorBars(measured, _Matrices._make(shaped))
