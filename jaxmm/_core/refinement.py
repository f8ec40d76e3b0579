"""A triangular form that is true to the entries as given, where Schur's is not.

LAPACK's form is that of a matrix within ε‖A‖ of A. That can be another plant: the poles
of a companion matrix move far, and those 13 decades below the fastest are lost. But
U⁻¹ A U, computed in twice the precision, is similar to A itself, and nearly triangular.
Scaling its states takes away most of its departure from normality, so that a second
Schur form is accurate. Slow poles are split off, and refined at their own size.
"""

import contextlib
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._numerics import EPS, OFF_ROUND
from .._numerics.compensated import sum_of_products
from .arrays import Matrices
from .poles import outward, stability_margin

# The relative change in the response that rounding in a Schur form may cause. A lower
# limit would send more plants this way, at two to four times the cost of that form.
_TRUSTED = 1e-9
# That change is bounded first. The bound is up to a thousand times too high for many
# states, and refining them takes seconds. So from this many, and below this bound, the
# change itself is measured.
_MANY_STATES, _MEASURABLE = 200, 1e-6
# Each pass gains up to 16 digits, and two or three are usual.
_PASSES = 8
# Poles below about this share of the fastest are slow.
_SLOW = 1e-5


class Refined(NamedTuple):
    """A system in real Schur form, whose state matrix is left · A · right."""

    matrices: Matrices
    left: np.ndarray
    right: np.ndarray


class _Plan(NamedTuple):
    """Only the first `inputs` and `outputs` guide the scaling; the rest are carried."""

    inputs: int
    outputs: int
    # Rounding splits a multiple integrator into a ring of poles. Scaled to their size,
    # it would lose its response at any other. So where there is one, it is left be.
    rings: bool
    outer: float = 0.0  # the norm of the system that this is the slow part of

    def own(self, system: Matrices) -> Matrices:
        return system[0], system[1][:, : self.inputs], system[2][: self.outputs]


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
    distances = OFF_ROUND * np.maximum(np.abs(margins), nearest)
    by_place = np.argsort(np.abs(np.angle(poles) if discrete else poles))
    spread = by_place[np.linspace(0, len(poles) - 1, 7).astype(int)]
    points = poles + (np.maximum(margins, 0) + distances) * outward(poles, discrete)
    chosen = np.union1d(spread, np.argsort(distances)[:4])
    return points[chosen], distances[chosen]


def _rounding(
    form: Matrices, points: np.ndarray, distances: np.ndarray, count: int | None = None
) -> float:
    """The change that ε ‖T‖ in a complex Schur form may make at the first `count`
    points: in the resolvent, or in the response as a share of its largest at any."""
    T, B, C = form
    shifted, rng = np.asfortranarray(-T), np.random.default_rng(0)
    solve = scipy.linalg.lapack.ztrtrs  # pyright: ignore[reportAttributeAccessIssue]
    B, C = (_mixed(x, rng) for x in (B, C.T))
    starts, sizes = np.column_stack([B, rng.normal(size=(len(T), 2))]), []
    for point, weight in zip(points, np.sqrt(distances), strict=True):
        np.fill_diagonal(shifted, point - np.diag(T))
        right, singular = solve(shifted, starts)
        x, y = right[:, 0], solve(shifted, C, trans=1)[0]
        if singular or not max(abs(right).max(), abs(y).max()) < 1e150:
            return np.inf
        bound = np.linalg.norm(x) * np.linalg.norm(y)
        sizes.append([abs(right[:, 1:]).max(), weight * bound, weight * abs(C @ x)])
    (resolvent, bound, _), response = np.max(sizes[:count], 0), np.max(sizes, 0)[2]
    return float(
        EPS * np.linalg.norm(T, 1) * max(resolvent, bound / (response or np.inf))
    )


def _mixed(gains: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A random sum of the columns, each at unit size."""
    sizes = np.abs(gains).max(axis=0, initial=0)
    return gains / (sizes + (sizes == 0)) @ rng.normal(size=len(sizes)) + 0j


def is_trusted(
    form: Matrices, discrete: bool, A: np.ndarray, basis: np.ndarray
) -> bool:
    """Whether rounding leaves the response of this complex Schur form of A accurate."""
    if not len(A):
        return True
    probes = _probes(np.diag(form[0]), discrete, 0)
    bound = _rounding(form, *probes)
    if len(A) >= _MANY_STATES and _TRUSTED <= bound < _MEASURABLE:
        return 10 * _measured(form, *probes, A, basis) < _TRUSTED
    return bound < _TRUSTED


def _measured(
    form: Matrices,
    points: np.ndarray,
    distances: np.ndarray,
    A: np.ndarray,
    basis: np.ndarray,
) -> float:
    """The change that a step of iterative refinement on A makes to the response at the
    points, as a share of its largest."""
    (T, B, C), rng = form, np.random.default_rng(0)
    B, C = (_mixed(x, rng) for x in (B, C.T))
    shifted, right, left = np.asfortranarray(-T), [], []
    for point in points:
        np.fill_diagonal(shifted, point - np.diag(T))
        right.append(scipy.linalg.solve_triangular(shifted, B, check_finite=False))
        left.append(scipy.linalg.solve_triangular(shifted, C, 1, check_finite=False))
    x, y = basis @ np.transpose(right), basis.conj() @ np.transpose(left)
    # b + A x − x s, with real and imaginary parts side by side
    parts = np.hstack([np.real(x), np.imag(x)])
    real, imaginary = np.diag(np.real(points)), np.diag(np.imag(points))
    turn = np.block([[real, imaginary], [-imaginary, real]])
    gain = np.outer(np.real(basis @ B), np.repeat([1.0, 0.0], len(points)))
    residual = sum_of_products((A, parts), (parts, -turn), start=gain)[0]
    change = np.sum(
        y * (residual[:, : len(points)] + 1j * residual[:, len(points) :]), 0
    )
    sizes = np.abs([change, np.array(right) @ C]) * np.sqrt(distances)
    return float(sizes[0].max() / (sizes[1].max() or 1e-300))


def refine(system: Matrices, discrete: bool) -> Refined:
    """The system in triangular form, and the change of state that gives it."""
    A, B, C = system
    identity, inputs, outputs = np.eye(len(A)), B.shape[1], len(C)
    joined = A, np.hstack([B, identity]), np.vstack([C, identity])
    T, B, C = _triangular(joined, discrete, _Plan(inputs, outputs, rings=False))
    if _has_ring(block_eigenvalues(T) - discrete, float(np.linalg.norm(A, 1))):
        T, B, C = _triangular(joined, discrete, _Plan(inputs, outputs, rings=True))
    for k in np.flatnonzero(np.diag(T, -1)):
        pair = slice(k, k + 2)
        block, turn = scipy.linalg.schur(T[pair, pair])[:2]
        T[pair], B[pair] = turn.T @ T[pair], turn.T @ B[pair]
        T[:, pair], C[:, pair] = T[:, pair] @ turn, C[:, pair] @ turn
        T[pair, pair] = block
    return Refined((T, B[:, :inputs], C[:outputs]), B[:, inputs:], C[outputs:])


def _triangular(system: Matrices, discrete: bool, plan: _Plan) -> Matrices:
    previous, done = np.inf, 0
    while True:
        T, U, fast = _fast_first(system[0], discrete)
        (triangular, basis), (_, B, C) = scipy.linalg.rsf2csf(T, U), plan.own(system)
        form, done = (triangular, basis.conj().T @ B, C @ basis), done + 1
        poles, centred = np.diag(triangular), T - discrete * np.eye(len(T))
        sizes, rest = np.abs(poles - discrete), centred[fast:, fast:]
        radius, norm = sizes.max(), float(np.linalg.norm(centred, 1))
        if ring := radius == 0 or (plan.rings and _is_ring(centred, plan.outer)):
            break
        probes = _probes(poles[:fast], discrete, _SLOW * radius)
        count, coupled = len(probes[0]), False
        if len(rest) and not (plan.rings and _is_ring(rest, norm)):
            slow = _probes(poles[fast:], discrete, 1e2 * EPS * radius)
            probes = tuple(map(np.append, probes, slow))
            coupled = done == 1 and np.abs(rest).max() > 30 * sizes[fast:].max()
        change = np.inf if coupled else _rounding(form, *probes, count)
        if change < _TRUSTED or 1e-4 > change > previous / 4 or done == _PASSES:
            break
        if done > 1:  # at first, the entries as given may only need other units
            system, previous = _similar(system, T, U), change
        system = rescaled(system, _scales(plan.own(system), *probes, radius))
    fast = len(T) if ring else fast
    (A, B, C), shape = _similar(system, T, U), np.triu(np.ones_like(T)) + np.abs(T) > 0
    if fast == len(A):
        return A * shape, B, C
    origin = discrete * np.eye(len(A))
    A, B, C = _with_slow_part((A - origin, B, C), shape, fast, plan)
    return A + origin, B, C


def _has_ring(poles: np.ndarray, norm: float) -> bool:
    """Whether the slowest of these poles, which are accurate, are a ring about zero."""
    poles = poles[np.argsort(np.abs(poles))]
    sizes = np.abs(poles)
    beyond = np.append(sizes[1:], norm)
    centred = np.abs(np.cumsum(poles)) <= 0.1 * sizes
    negligible = (sizes <= 1e3 * EPS * norm) & (sizes <= 1e-11 * beyond)
    return bool(np.any(((centred | negligible) & (sizes <= 1e-2 * beyond))[1:]))


def _is_ring(T: np.ndarray, outer: float) -> bool:
    """Whether a real Schur form may be that of a ring alone."""
    radius, size = np.abs(block_eigenvalues(T)).max(), outer or np.linalg.norm(T, 1)
    centred = abs(np.trace(T)) <= max(1e3 * EPS * size, 1e-2 * radius if outer else 0)
    return bool(centred and radius <= 1e2 * _SLOW * size)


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
    system: Matrices, points: np.ndarray, distances: np.ndarray, radius: float
) -> np.ndarray:
    """Powers of two that balance the rows and columns of A and its resolvents together.

    This is Osborne's iteration. On A alone it crawls along a chain of states, which a
    resolvent joins from end to end. States that A does not join at all are weighed by
    how they are reached and seen.
    """
    A, B, C = system
    rng = np.random.default_rng(0)
    B, C = (_mixed(x, rng) for x in (B, C.T))
    weights, scales = np.abs(A) / max(radius, np.abs(np.diag(A)).max()), np.ones(len(A))
    paths = np.zeros_like(A)
    for point, distance in zip(points, distances, strict=True):
        with contextlib.suppress(np.linalg.LinAlgError):
            resolvent = np.linalg.inv(point * np.eye(len(A)) - A)
            weights += np.nan_to_num(distance * np.abs(resolvent), posinf=1e200)
            paths += distance * np.abs(np.outer(resolvent @ B, C @ resolvent))
    weights += np.nan_to_num(paths / (np.trace(paths) or np.inf), posinf=0)
    for _ in range(60):
        rows, columns = weights @ scales / scales, (1 / scales) @ weights * scales
        scales *= (rows / columns) ** 0.25
    return np.exp2(np.nan_to_num(np.log2(scales)).clip(-300, 300).round())


def rescaled(system: Matrices, scales: np.ndarray) -> Matrices:
    """The system whose states are the given ones over `scales`."""
    A, B, C = system
    return A * scales / scales[:, None], B / scales[:, None], C * scales


def _with_slow_part(
    system: Matrices, shape: np.ndarray, count: int, plan: _Plan
) -> Matrices:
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
    seen = np.vstack([C[:, slow], A[fast, slow]])
    # The slow states reach the outputs through the fast ones too, which follow at once.
    whole = seen[: plan.outputs] - C[: plan.outputs, fast] @ np.linalg.solve(
        head, seen[len(C) :]
    )
    part = (
        A[slow, slow] - X @ A[fast, slow],
        B[slow] - X @ B[fast],
        np.vstack([whole, seen]),
    )
    T, gain, after = _triangular(part, False, plan._replace(outer=float(abs(A).max())))
    _, after, coupling = np.split(after, np.cumsum([len(whole), len(C)]))
    A = np.block([[head * shape[fast, fast], coupling], [np.zeros_like(X), T]])
    C = np.hstack([C[:, fast] + C[:, slow] @ X, after])
    return A, np.vstack([B[fast], gain]), C
