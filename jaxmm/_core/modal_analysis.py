"""The partial fractions and the `Modes` of one dense system without E.

Rounding splits a repeated pole, and moves an integrator or an undamped pole off the
boundary. To see how far, the poles are found again with the entries of A disturbed.
Those that are no further apart than that are joined, or put on the boundary.

Residues come from the eigenvectors. Where those are nearly dependent, as for a repeated
pole, the host takes Cauchy's integral around each pole instead, and a traced system
gets NaN.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from .._numerics import EPS, OFF_ROUND
from .._numerics.eigenvalues import eigendecomposition, eigenvalues
from .._numerics.linalg import solve
from .._numerics.osborne import balancing_scales
from .._numerics.undefined import undefined_zero
from .arrays import (
    all_finite,
    has_values,
    namespace,
    to_device,
    with_derivative,
)
from .errors import InputError, quiet
from .matrices import Realization
from .modal import ModalForm, diagonalize
from .modes import Modes
from .poles import stability_margin
from .schur import SchurForm, equilibrate

# The most that a sum over the modes may magnify rounding: for residues, and for shares
# of the norm, in which that is squared.
_FOR_RESIDUES, _FOR_SHARES = 1e7, 1e5
# The relative size of the disturbance. It is well above the eigensolver's own rounding.
_DISTURBANCE = 64 * EPS
# Uncertain as they may be, poles are not joined across more than this share of their
# size, and not put on the boundary if their damping is above the second figure.
_JOINED, _UNDAMPED = 1e-2, 1e-8
# Nor is a pole an integrator if it is above this share of the largest entry of A.
_INTEGRATOR = 1e-4
# Points on a circle for Cauchy's integral. At a quarter of the distance to the nearest
# singularity, the trapezoidal rule on so many is exact to rounding.
_TURNS = np.exp(2j * np.pi * (np.arange(24) + 0.5) / 24)


def _traced_form(A: Array, B: Array, C: Array) -> ModalForm:
    scales = balancing_scales(A)[:, None]
    poles, vectors = eigendecomposition(A * scales.T / scales)
    B, basis = solve(vectors, B / scales + 0j), scales * vectors
    return ModalForm._make((poles, B, (C + 0j) @ basis, basis))


def _residues(modal: ModalForm) -> Complex[np.ndarray, "poles outputs inputs"]:
    return modal.C.T[:, :, None] * modal.B[:, None]


def _cancellation(modal: ModalForm) -> Array:
    """How much larger the partial fractions are than their sum, beside the poles.

    Unlike the condition of the eigenvectors, it does not depend on the states' units.
    """
    poles, residues = jax.lax.stop_gradient((modal.poles, _residues(modal)))
    sizes = abs(poles)
    sizes = jnp.where(sizes > 0, sizes, sizes.max() + (sizes.max() == 0))
    probes = poles + np.exp(1j * OFF_ROUND) * sizes / OFF_ROUND
    weights = jnp.sqrt(sizes)[:, None] / (probes[:, None] - poles[None])
    terms = jnp.tensordot(abs(weights), abs(residues), 1).max()
    return jnp.where(
        terms == 0, 1.0, terms / abs(jnp.tensordot(weights, residues, 1)).max()
    )


def partial_fractions(system: Realization) -> tuple[Array, Array]:
    """The poles and their residues, which are NaN for a traced system that has none."""
    if not len(system.A):
        return modes_of(system).pole, modes_of(system).residue
    if not has_values(system[:3]):
        modal = _traced_form(*map(jnp.asarray, system[:3]))
        simple = _cancellation(modal) < _FOR_RESIDUES
        return to_device(modal.poles), jnp.where(simple, _residues(modal), np.nan)
    modal = diagonalize(*equilibrate(*system[:3]))
    if modal.condition > _FOR_RESIDUES:
        raise InputError(
            "This system has repeated poles, so no simple residues. Use its matrices."
        )
    return to_device(modal.poles), to_device(_residues(modal))


class _Poles(NamedTuple):
    """Poles that are rid of what rounding did to them."""

    values: Any
    mean: Any  # the matrix that averages over the entries of each repeated pole
    neutral: Any  # which lie on the boundary of stability
    stable: Any


def _disturbed(A: Any) -> Any:
    """Two copies of A, in which each entry is off by a small share."""
    return A * (1 + _DISTURBANCE * np.random.default_rng(0).normal(size=(2, *A.shape)))


def _settled(system: Realization, poles: Any, others: Any) -> _Poles:
    """`others` are the poles of the `_disturbed` copies."""
    xp, discrete = namespace(poles, others), system.dt is not None
    origin = float(discrete)
    moves = abs(poles[None, :, None] - others[:, None]).min(axis=2).max(axis=0)
    uncertainty = 4 * moves + _DISTURBANCE * abs(poles) + EPS * abs(poles).max()
    sizes = abs(poles - origin)
    at_origin = sizes <= xp.minimum(uncertainty, _INTEGRATOR * abs(system.A).max())
    at_zero = discrete & (abs(poles) <= uncertainty)
    reach = xp.minimum(uncertainty, _JOINED * sizes)
    same = abs(poles[:, None] - poles[None]) <= xp.minimum(reach[:, None], reach[None])
    for both in (at_origin, at_zero):
        same |= both[:, None] & both[None]
    mean = same / same.sum(axis=1, keepdims=True)
    means = (mean + 0j) @ poles
    values = xp.where(2 * abs(poles.imag) <= reach, means.real + 0j, means)
    values = xp.where(at_origin, origin + 0j, xp.where(at_zero, 0j, values))
    margins = stability_margin(values, discrete)
    neutral = abs(margins) <= xp.minimum(uncertainty, _UNDAMPED * sizes)
    return _Poles(
        with_derivative(values, means), mean, neutral, ~neutral & (margins > 0)
    )


def _energies(modal: ModalForm, stable: Any, discrete: bool) -> Any:
    """The H2 inner product of each stable partial fraction with the sum of all."""
    xp = namespace(modal)
    poles, B = xp.where(stable, modal.poles, -0.5 + 0j), modal.B * stable[:, None]
    column, row = poles[:, None], poles.conj()[None]
    products = (modal.C.T @ modal.C.conj()) * (B @ B.conj().T)
    return (products / (1 - column * row if discrete else -column - row)).sum(1).real


def _by_contours(
    form: SchurForm, poles: _Poles, discrete: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The residue at each distinct pole and its part of `_energies`, for each entry.

    The second is the residue of tr W(s) Wₛ(−s)ᵀ, or of tr W(z) Wₛ(1/z)ᵀ/z, where Wₛ is
    the stable part. Both are NaN for poles that rounding does not tell from others.
    """
    nearest = abs(form.poles[:, None] - poles.values).argmin(axis=1)
    try:
        stable = SchurForm(*form.split(poles.stable[nearest])[0], discrete)
    except np.linalg.LinAlgError:
        stable = None
    residues = np.full((len(nearest), len(form.C), form.B.shape[1]), np.nan, complex)
    energies = np.where(poles.stable, np.nan, 0.0)
    for pole in np.unique(poles.values[poles.values.imag >= 0]):
        own, gaps = poles.values == pole, np.sort(abs(form.poles - pole))
        count, decays = own.sum(), poles.stable[own][0]
        margin = stability_margin(pole, discrete) if decays else np.inf
        clear = min(gaps[count:].min(initial=np.inf), margin)
        radius = (clear if clear < np.inf else max(abs(pole), 1.0)) / 4
        if not gaps[count - 1] < radius / 2:
            continue
        points = pole + radius * _TURNS
        terms = form.transfer(points) * (points - pole)[:, None, None] / len(points)
        total, rounding = terms.sum(axis=0), _DISTURBANCE * abs(terms).sum(axis=0)
        residues[own] = np.where(abs(total) > rounding, total / count, 0)
        if decays and stable is not None:
            mirrored = stable.transfer(1 / points if discrete else -points)
            products = (terms * mirrored).sum(axis=(1, 2)) / (points if discrete else 1)
            energies[own | (poles.values == pole.conj())] = products.sum().real / count
    return residues, energies


def _assembled(
    poles: _Poles, residues: Any, energies: Any, basis: Any, dt: float | None
) -> Modes:
    """An entry for each pole, by rising frequency. Those below the real axis come last,
    and are NaN."""
    xp, values = namespace(poles, residues), poles.values
    # Each division by zero is kept out of the arithmetic, to keep derivatives finite.
    instant = (dt is not None) & (values == 0)
    rates = values if dt is None else xp.log(xp.where(instant, 0.5 + 0j, values)) / dt
    decay = with_derivative(xp.where(poles.neutral, 0.0, -rates.real), -rates.real)
    size = abs(xp.where(rates == 0, 1 + 0j, rates))
    frequency = xp.where(instant, np.inf, xp.where(rates == 0, 0.0, size))
    time = xp.where(poles.neutral, np.inf, 1 / xp.where(poles.neutral, 1.0, decay))
    total = energies.sum()
    with_conjugates = xp.where(values.imag > 0, 2.0, 1.0) * energies
    share = with_conjugates / xp.where(total == 0, 1.0, total)
    # Of entries that are as large but for rounding, the first is taken.
    first = xp.argmax(abs(basis) >= (1 - 1e-9) * abs(basis).max(axis=0)[None], axis=0)
    modes = Modes(
        pole=values,
        frequency=frequency,
        damping=decay / size,
        time_constant=xp.where(instant, 0.0, time),
        residue=xp.where(
            (values.imag == 0)[:, None, None], residues.real + 0j, residues
        ),
        share=xp.where(poles.stable, share, np.nan),
        shape=(basis / basis[first, np.arange(len(values))][None]).T,
    )
    counts = values.imag >= 0
    order = xp.lexsort((frequency, ~counts))
    return jax.tree.map(lambda x: xp.where(counts, x.T, np.nan).T[order], modes)


@quiet
def _on_host(system: Realization) -> Modes:
    (A, B, C), discrete = system[:3], system.dt is not None
    form = SchurForm(A, B, C, discrete)
    modal = diagonalize(*form.scaled)
    others = [SchurForm(other, B, C, discrete).poles for other in _disturbed(A)]
    poles = _settled(system, modal.poles, np.array(others))
    if modal.condition < _FOR_SHARES:
        residues = np.tensordot(poles.mean, _residues(modal), 1)
        energies = poles.mean @ _energies(modal, poles.stable, discrete)
    else:
        residues, energies = _by_contours(form, poles, discrete)
    vectors = form.basis.conj().T @ modal.basis
    basis = form.in_given_states(vectors, vectors[:, :0])[0]
    basis = np.where(np.imag(modal.poles) == 0, np.real(basis), basis)
    count = np.sum(poles.values.imag >= 0)
    modes = _assembled(poles, residues, energies, basis, system.dt)
    return jax.tree.map(lambda x: to_device(x[:count]), modes)


@jax.jit(static_argnums=4)
def _traced(A: Array, B: Array, C: Array, D: Array, dt: float | None) -> Modes:
    modal = _traced_form(A, B, C)
    others = jax.vmap(eigenvalues)(_disturbed(jax.lax.stop_gradient(A)))
    poles = _settled(Realization(A, B, C, D, dt), modal.poles, others)
    # The eigenvectors of a repeated pole have no derivative.
    repeats = jnp.any(jnp.diag(poles.mean) < 1)
    undefined = undefined_zero(jnp.where(repeats, A, 0.0), None)
    invalid = undefined + jnp.where(_cancellation(modal) < _FOR_SHARES, 0.0, np.nan)
    residues = jnp.tensordot(poles.mean + 0j, _residues(modal), 1) + invalid
    energies = poles.mean @ _energies(modal, poles.stable, dt is not None) + invalid
    modes = _assembled(poles, residues, energies, modal.basis + undefined, dt)
    return jax.tree.map(lambda x: jnp.where(all_finite((A, B, C)), x, np.nan), modes)


def modes_of(system: Realization) -> Modes:
    """The modes, with their shapes in these states."""
    if not len(system.A):
        real, complex_ = to_device(np.zeros(0)), to_device(np.zeros(0, complex))
        residues = complex_.reshape(0, *system.D.shape)
        return Modes(complex_, real, real, real, residues, real, complex_.reshape(0, 0))
    return _on_host(system) if has_values(system[:3]) else _traced(*system[:5])
