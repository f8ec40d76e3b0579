"""A triangular form that is true to the entries as typed, where Schur's is not.

LAPACK's form is that of a matrix within ε‖A‖ of A. That can be another plant: the poles
of a companion matrix move far, and those 13 decades below the fastest are lost. But
Uᵀ A U, computed in twice the precision, is similar to A itself, and nearly triangular.
Its states can then be scaled to take away most of its departure from normality, so that
a second Schur form is accurate. Slow poles are split off, and refined at their own size.
"""

import contextlib
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._numerics import EPS
from .._numerics.compensated import sum_of_products
from .arrays import Matrices
from .poles import outward, stability_margin

# The relative change in the response that rounding in a Schur form may cause. A lower
# limit would send more plants this way, at two to four times the cost of that form.
_TRUSTED = 1e-9
# Each pass gains up to 16 digits, and two or three are usual.
_PASSES = 8
# Poles below about this share of the fastest are slow.
_SLOW = 1e-5


class Refined(NamedTuple):
    """A system in real Schur form, whose state matrix is left · A · right."""

    matrices: Matrices
    left: np.ndarray
    right: np.ndarray


def block_eigenvalues(T: np.ndarray) -> np.ndarray:
    """The eigenvalues of a real Schur form, in its order, as exact conjugates."""
    turning = np.sqrt(np.abs(np.diag(T, 1))) * np.sqrt(np.abs(np.diag(T, -1)))
    return np.diag(T) + 1j * (np.append(turning, 0) - np.append(0, turning))


def _probes(
    poles: np.ndarray, discrete: bool, nearest: float
) -> tuple[np.ndarray, np.ndarray]:
    """Unstable points beside the least damped poles and a spread of others, and their
    distances from those, which are at least `nearest`."""
    margins = stability_margin(poles, discrete)
    distances = 1.0731 * np.maximum(np.abs(margins), nearest)
    by_place = np.argsort(np.abs(np.angle(poles) if discrete else poles))
    spread = by_place[np.linspace(0, len(poles) - 1, 7).astype(int)]
    points = poles + (np.maximum(margins, 0) + distances) * outward(poles, discrete)
    chosen = np.union1d(spread, np.argsort(distances)[:4])
    return points[chosen], distances[chosen]


def _rounding(T: np.ndarray, points: np.ndarray) -> float:
    """About ε ‖T‖ ‖(s − T)⁻¹‖ at the worst of the points, for a complex Schur form."""
    shifted, largest = np.asfortranarray(-T), 0.0
    start = np.random.default_rng(0).normal(size=(len(T), 2)) + 0j
    for point in points:
        np.fill_diagonal(shifted, point - np.diag(T))
        solved, singular = scipy.linalg.lapack.ztrtrs(shifted, start)  # pyright: ignore[reportAttributeAccessIssue]
        size = np.inf if singular else np.nan_to_num(abs(solved).max(), nan=np.inf)
        largest = max(largest, float(size))
    return EPS * float(np.linalg.norm(T, 1)) * largest


def is_trusted(T: np.ndarray, discrete: bool) -> bool:
    """Whether rounding leaves the response of this complex Schur form accurate."""
    return not T.size or _rounding(T, _probes(np.diag(T), discrete, 0)[0]) < _TRUSTED


def refine(system: Matrices, discrete: bool) -> Refined:
    """The system in triangular form, and the change of state that gives it."""
    A, B, C = system
    identity, inputs, outputs = np.eye(len(A)), B.shape[1], len(C)
    joined = A, np.hstack([B, identity]), np.vstack([C, identity])
    T, B, C = _triangular(joined, discrete)
    for k in np.flatnonzero(np.diag(T, -1)):
        pair = slice(k, k + 2)
        block, turn = scipy.linalg.schur(T[pair, pair])[:2]
        T[pair], B[pair] = turn.T @ T[pair], turn.T @ B[pair]
        T[:, pair], C[:, pair] = T[:, pair] @ turn, C[:, pair] @ turn
        T[pair, pair] = block
    return Refined((T, B[:, :inputs], C[:outputs]), B[:, inputs:], C[outputs:])


def _triangular(system: Matrices, discrete: bool, slow: bool = False) -> Matrices:
    previous, done = np.inf, 0
    while True:
        T, U, fast = _fast_first(system[0], discrete)
        form = scipy.linalg.rsf2csf(T, U)[0]
        poles, done = np.diag(form)[:fast], done + 1
        radius = np.abs(poles - discrete).max()
        points, distances = _probes(poles, discrete, _SLOW * radius)
        # A multiple integrator, which rounding has made a ring, has no size of its own.
        ring = slow and abs(poles.sum()) <= 1e-2 * radius
        change = 0.0 if ring or radius == 0 else _rounding(form, points)
        if change < _TRUSTED or 1e-4 > change > previous / 4 or done == _PASSES:
            break
        if done > 1:  # at first, the entries as typed may only need other units
            system, previous = _similar(system, T, U), change
        system = rescaled(system, _scales(system[0], points, distances, radius))
    (A, B, C), shape = _similar(system, T, U), np.triu(np.ones_like(T)) + np.abs(T) > 0
    if fast == len(A):
        return A * shape, B, C
    origin = discrete * np.eye(len(A))
    A, B, C = _with_slow_part((A - origin, B, C), shape, fast)
    return A + origin, B, C


def _fast_first(A: np.ndarray, discrete: bool) -> tuple[np.ndarray, np.ndarray, int]:
    """A real Schur form with any slow poles last, and the number of the others."""
    T, U = scipy.linalg.schur(A)[:2]
    sizes = np.abs(block_eigenvalues(T) - discrete)
    if sizes.min() >= 1e2 * _SLOW * sizes.max():
        return T, U, len(T)
    # The cut goes through the widest gap, so that it parts no multiple pole.
    levels = np.clip(np.sort(sizes), *(_SLOW * sizes.max() * np.array([1e-2, 1e2])))
    gap = np.argmax(levels[1:] / levels[:-1])
    chosen = sizes > np.sqrt(levels[gap] * levels[gap + 1])
    reorder = scipy.linalg.lapack.dtrsen  # pyright: ignore[reportAttributeAccessIssue]
    moved, basis, *_, count, _, _, failed = reorder(chosen, T, U, job="N")
    return (T, U, len(T)) if failed else (moved, basis, count)


def _similar(system: Matrices, T: np.ndarray, U: np.ndarray) -> Matrices:
    """U⁻¹ A U, U⁻¹ B and C U, each entry rounded once, for U⁻¹ ≈ Uᵀ and A U ≈ U T."""
    A, B, C = system
    guess = U.T @ B
    return (
        T + U.T @ sum_of_products((A, U), (U, -T))[0],
        guess + U.T @ sum_of_products((U, -guess), start=B)[0],
        sum_of_products((C, U))[0],
    )


def _scales(
    A: np.ndarray, points: np.ndarray, distances: np.ndarray, radius: float
) -> np.ndarray:
    """Powers of two that balance the rows and columns of A and its resolvents together.

    This is Osborne's iteration. On A alone it crawls along a chain of states, which a
    resolvent joins from end to end.
    """
    weights, scales = np.abs(A) / max(radius, np.abs(np.diag(A)).max()), np.ones(len(A))
    for point, distance in zip(points, distances, strict=True):
        with contextlib.suppress(np.linalg.LinAlgError):
            resolvent = np.linalg.inv(point * np.eye(len(A)) - A)
            weights += np.nan_to_num(distance * np.abs(resolvent), posinf=1e200)
    for _ in range(60):
        rows, columns = weights @ scales / scales, (1 / scales) @ weights * scales
        scales *= (rows / columns) ** 0.25
    return np.exp2(np.round(np.log2(scales)))


def rescaled(system: Matrices, scales: np.ndarray) -> Matrices:
    """The system whose states are the given ones over `scales`."""
    A, B, C = system
    return A * scales / scales[:, None], B / scales[:, None], C * scales


def _with_slow_part(system: Matrices, shape: np.ndarray, count: int) -> Matrices:
    """Take the fast states out of the slow ones' equations, and refine those alone.

    The slow states less X times the fast obey a Riccati equation, whose X is tiny.
    """
    (A, B, C), fast, slow = system, slice(count), slice(count, None)
    blocks = (A * shape)[slow, slow], (A * shape)[fast, fast]
    X, head = np.zeros_like(A[slow, fast]), A[fast, fast]
    for _ in range(3):
        residual = A[slow, fast] + A[slow, slow] @ X - X @ head
        step, scale, _ = scipy.linalg.lapack.dtrsyl(*blocks, -residual, isgn=-1)  # pyright: ignore[reportAttributeAccessIssue]
        X += step / scale
        head = A[fast, fast] + A[fast, slow] @ X
    seen = np.vstack([A[fast, slow], C[:, slow]])
    part = A[slow, slow] - X @ A[fast, slow], B[slow] - X @ B[fast], seen
    T, gain, after = _triangular(part, False, slow=True)
    A = np.block([[head * shape[fast, fast], after[fast]], [np.zeros_like(X), T]])
    C = np.hstack([C[:, fast] + C[:, slow] @ X, after[slow]])
    return A, np.vstack([B[fast], gain]), C
