"""The Gramians of one dense system without E, its H2 norm and its Hankel values.

A system with values takes Hammarling's factors in its Schur form, and has nothing to
compile. A traced one sums the series C Mᵏ G of `stein.py`, where M is A in discrete
time and its Cayley transform otherwise; the derivative is another such sum.

Rounding may put an integrator or an undamped pole just on the stable side, where the
norm is finite and means nothing. So on both routes, a system counts as stable only if
rounding the entries of A could not double its squared norm for a random B and C.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Bool, Float

from .._numerics import EPS
from .._numerics.batching import unbatched
from .._numerics.cayley import cayley
from .._numerics.eigenvalues import eigenvalues
from .._numerics.osborne import balancing_scales
from .._numerics.stein import is_contractive, series_energy, series_factor, solve_stein
from .arrays import (
    AnyArray,
    all_finite,
    has_values,
    namespace,
    to_device,
    with_derivative,
)
from .errors import InputError
from .matrices import Realization
from .poles import stability_margin
from .schur import SchurForm

# The Cayley transform is infinite for a pole at its shift. An unstable model with round
# numbers, such as the plant mirrored, might have one at the plain mean.
OFF_MEAN = 2**0.01
# How far off each entry of A is taken to be, as after a few steps of arithmetic.
_ROUNDING = 16 * EPS
# Hankel values below this share of the largest have no derivative but rounding, and
# those that differ by less than the second share are equal.
_NEGLIGIBLE, _EQUAL = 1e-11, 1e-10


def natural_shift(A: Array) -> Float[Array, ""]:
    """The geometric mean of the poles' sizes, which no choice of units can upset."""
    fixed = jax.lax.stop_gradient(A)
    shift = jnp.exp(unbatched(jnp.linalg.slogdet, fixed)[1] / max(len(A), 1))
    return OFF_MEAN * jnp.where(shift > 0, shift, 1.0)


def series_of(
    system: Realization, shift: Array, wanted: Array | bool = True, raw: bool = False
) -> tuple[Array, Array, Array]:
    """(stable, M, G): the squared H2 norm is Σ ‖C Mᵏ G‖².

    M and G are zero if the system is unstable, or not `wanted`. A `raw` system is as a
    user gave it: its states may be badly scaled, and its poles on the boundary.
    """
    A, B, C = system[:3]
    wanted &= all_finite(jnp.vstack([A, B.T, C]))
    # Replaced before anything is computed from them, so that gradients stay finite.
    step, start = jnp.where(wanted, A, 0.0), jnp.where(wanted, B, 0.0)
    if system.dt is None and raw:
        scales = balancing_scales(step)[:, None]
        step, start = cayley(step * scales.T / scales, start / scales, shift)
        step, start = step * scales / scales.T, start * scales
    elif system.dt is None:
        step, start = cayley(step, start, shift)
    # Squaring a matrix that is far from normal magnifies rounding by its size squared.
    tested = step * (1 + _ROUNDING * abs(step * step.T).sum()) if raw else step
    stable = is_contractive(tested, wanted)
    return stable, jnp.where(stable, step, 0.0), jnp.where(stable, start, 0.0)


def _probes(order: int) -> tuple[np.ndarray, np.ndarray]:
    """A B and a C that reach and see every pole, and whose terms do not cancel."""
    B, C = np.random.default_rng(0).normal(size=(2, order, 3))
    return B, C.T


def _is_resolved(A: Any, energy: Any, gradient: Any, shift: Any = 0.0) -> Any:
    """Whether rounding A moves a squared norm that has this gradient by less than it
    is."""
    # An entry that is meant to be zero may hold the rounding of the fastest pole, or of
    # the Cayley transform's shift.
    fastest = abs(A * A.T).sum(axis=1).max() ** 0.5 + shift
    change = abs(A * gradient).sum() + fastest * abs(gradient.trace())
    return _ROUNDING * change <= energy


class _Solution(NamedTuple):
    """What either route finds. Only `stable` counts if that is false."""

    stable: Bool[Array, ""] | bool
    energy: Any = 0.0  # the squared norm, without D
    P: Any = None
    Q: Any = None
    # Factors of P and Q, as columns, in any one basis; they have no derivative.
    reach: Any = None
    observe: Any = None


def _on_host(system: Realization) -> _Solution:
    discrete = system.dt is not None
    form = SchurForm(*system[:3], discrete)
    if np.any(stability_margin(form.poles, discrete) <= _ROUNDING * abs(form.poles)):
        return _Solution(False)
    B, C = _probes(len(form.T))
    reach, observe = form.reach_of(B), form.observe_of(C)
    right, left = form.in_given_states(reach, observe.conj())
    middle = observe.conj().T @ (form.T @ reach if discrete else reach)
    gradient = 2 * np.real(left.conj() @ middle @ right.conj().T)
    if not _is_resolved(system.A, np.sum(abs(C @ reach) ** 2), gradient):
        return _Solution(False)
    factors = form.in_given_states(form.reach, form.observe.conj())
    P, Q = (np.real(factor @ factor.conj().T) for factor in factors)
    return _Solution(True, form.norm() ** 2, P, Q, form.reach, form.observe)


def _traced(system: Realization) -> _Solution:
    A, shift, discrete = system.A, natural_shift(system.A), system.dt is not None
    stable, step, start = series_of(system, shift, raw=True)

    def transformed(rows: Array, M: Array) -> Array:
        """The start of the series of M that has the Gramian of these rows."""
        return (rows if discrete else (rows + rows @ M.T) / jnp.sqrt(2 * shift)).T

    def gramian(M: Array, G: Array) -> Array:
        found = solve_stein(M, G @ G.T)[0]
        return (found + found.T) / 2

    scales, (B, C) = balancing_scales(A)[None], _probes(len(A))
    probes = (B.T * scales, step), (C / scales, step.T)
    P, Q = (
        gramian(M, transformed(rows, M)) for rows, M in jax.lax.stop_gradient(probes)
    )
    energy = jnp.sum(C / scales @ P * C / scales)
    gradient = 2 * Q @ (A @ P if discrete else P)
    C = jnp.where(stable, system.C, 0.0)
    stable &= _is_resolved(A, energy, gradient, 0.0 if discrete else shift)
    sides = (step, start), (step.T, transformed(C, step.T))
    P, Q = (gramian(*side) for side in sides)
    reach, observe = (series_factor(*side).T for side in jax.lax.stop_gradient(sides))
    return _Solution(stable, series_energy(step, start, C), P, Q, reach, observe)


@jax.jit(static_argnums=(0, 1))
def _compiled(finish: Any, dt: float | None, matrices: tuple) -> Any:
    """One program for each result, which leaves out what that does not need."""
    system = Realization(*matrices, dt)  # pyright: ignore[reportCallIssue]
    return finish(system, _traced(system))


def _result(system: Realization, finish: Any) -> Any:
    """`finish(system, solution)`, by the route that suits the system."""
    if not len(system.A):
        empty = np.zeros((0, 0))
        found = finish(system, _Solution(True, 0.0, empty, empty, empty, empty))
    elif has_values(system[:4]):
        found = finish(system, _on_host(system))
    else:
        found = _compiled(finish, system.dt and 1.0, system[:4])
    return jax.tree.map(to_device, found)


def _norm(system: Realization, found: _Solution) -> AnyArray:
    xp, D = namespace(system, found), system.D
    if system.dt is None:
        squared, finite = found.energy, found.stable & xp.all(D == 0)
    else:
        squared, finite = found.energy + xp.sum(D**2), found.stable
    root = xp.where(squared > 0, xp.sqrt(xp.where(squared > 0, squared, 1.0)), 0.0)
    return xp.where(all_finite(system[:4]), xp.where(finite, root, np.inf), np.nan)


def _require_stable(found: _Solution) -> None:
    if found.stable is False:
        raise InputError(
            "This system is not stable, or is within rounding of that, so it has no "
            "Gramians or Hankel values. Its modes() show the poles at fault."
        )


def _pair(system: Realization, found: _Solution) -> tuple[AnyArray, AnyArray]:
    _require_stable(found)
    where = namespace(found).where
    return where(found.stable, found.P, np.nan), where(found.stable, found.Q, np.nan)


def _hankel(system: Realization, found: _Solution) -> Any:
    _require_stable(found)
    product = found.observe.conj().T @ found.reach
    if isinstance(product, np.ndarray):
        return scipy.linalg.svdvals(product)
    left, values, right = unbatched(lambda x: tuple(jnp.linalg.svd(x)), product)
    # The factors have no derivative. In the balanced states that they give, both
    # Gramians are diagonal and move with the system, and their product has the squares
    # of the values as its eigenvalues. The negligible ones stand still, and apart.
    largest, kept = values[0] + (values[0] == 0), values > _NEGLIGIBLE * values[0]
    weights = kept / jnp.sqrt(largest * jnp.where(kept, values, 1.0))
    W, V = found.observe @ left * weights[None], found.reach @ right.T * weights[None]
    shares = jnp.where(
        kept, values / largest, 1e-3 * _NEGLIGIBLE / np.arange(1, len(W) + 1)
    )
    P = with_derivative(jnp.diag(shares), W.T @ found.P @ W)
    Q = with_derivative(jnp.diag(shares), V.T @ found.Q @ V)
    moving = largest * jnp.sqrt(jnp.sort(eigenvalues(P @ Q).real)[::-1])
    # Equal values share their derivative, as no basis tells them apart.
    equal = 1.0 * (abs(shares[:, None] - shares[None]) <= _EQUAL * shares[None])
    values = with_derivative(values, equal @ moving / equal.sum(axis=1))
    return jnp.where(found.stable, values, np.nan)


def h2_norm(system: Realization) -> Float[Array, ""]:
    """The H2 norm. It is infinite if the system is not stable, or if it is continuous
    and has a feedthrough."""
    return _result(system, _norm)


def gramians(system: Realization) -> tuple[Array, Array]:
    """The Gramians of controllability and observability."""
    return _result(system, _pair)


def hankel_values(system: Realization) -> Float[Array, " states"]:
    """The Hankel singular values, from the largest down."""
    return _result(system, _hankel)
