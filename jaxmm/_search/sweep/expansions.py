"""A plant's transfer function as a sum with one term for each pair of its poles.

So W(s) costs the number of states at each point. The terms are partial fractions if the
eigenvectors allow. Otherwise they are Kautz's orthonormal functions, which exist for
any poles, repeated ones too, and whose coefficients are no larger than the H2 norm.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from ..._core.algebra import schur_form
from ..._core.arrays import to_device
from ..._core.factored import Factored
from ..._core.statespace import host_matrices
from ..._numerics.sections import Sections, Split, denominators, numerators

# The share of B that may be left after the last term, by rounding.
_LEFT_OVER = 1e-10


class Response(NamedTuple):
    """W at many points. It is right to rounding, relative to its size plus `floor`."""

    values: Split  # (outputs, inputs, entries, sets)
    floor: Float[Array, "entries sets"]


def _combined(above: Sections, basis: Split, s: Split) -> Split:
    """Σ aboveₖ(s) basisₖ, for numerators of degree one with all channels."""
    weights = jnp.stack([above.c1, above.c0], axis=1)
    shape = *weights.shape[1:], *s.re.shape
    re, im = (jnp.tensordot(weights, part, (0, 0)).reshape(shape) for part in basis)
    return s.at(None, None).times(Split(re[0], im[0])).plus(Split(re[1], im[1]))


class PartialFractions(NamedTuple):
    """W(s) = Σ Re[residue / (s − pole)], over the poles on or above the real axis."""

    poles: Split  # (modes,)
    residues: Split  # (modes, outputs, inputs)

    def __call__(self, s: Split) -> Response:
        pairs, poles = np.zeros((), bool), self.poles.at(slice(None), None, None)
        above = numerators(poles, self.residues, pairs)
        below = denominators(poles.at(slice(None), 0), pairs)

        def at(row: Split) -> Split:
            return _combined(above, below(row.at(None)).inverse(), row)

        # The terms of one entry of all sets stay in the cache, and those of all do not.
        values = Split(*(jnp.moveaxis(x, 0, 2) for x in jax.lax.map(at, s)))
        return Response(values, jnp.zeros_like(s.re))


class Kautz(NamedTuple):
    """W(s) = Σₖ aboveₖ(s) / qₖ(s) · Πⱼ qⱼ(−s) / qⱼ(s), over the j before k."""

    below: Sections  # the q, of shape (terms,)
    above: Sections  # (terms, outputs, inputs)

    def __call__(self, s: Split) -> Response:
        def term(state: tuple[Split, Array], q: Sections) -> tuple[tuple, Split]:
            (all_pass, energy), q = state, jax.lax.optimization_barrier(q)
            basis = all_pass.over(q(s))
            # The squares of the two orthonormal functions that this term spans.
            weight = 2 * q.c1 * (s.re**2 + s.im**2 + q.c0)
            energy += weight * (basis.re**2 + basis.im**2)
            return (basis.times(q._replace(c1=-q.c1)(s)), energy), basis

        zero = jnp.zeros_like(s.re)
        (_, energy), basis = jax.lax.scan(
            term, (Split(zero + 1, zero), zero), self.below
        )
        return Response(_combined(self.above, basis, s), jnp.sqrt(energy))


def expand(plant: Factored) -> tuple[PartialFractions | Kautz, float] | None:
    """W(rate · s) scaled to an H2 norm of 1, and that rate, for a plant with values.

    A discrete plant stands as its bilinear transform. None if the terms miss the plant.
    """
    return _kautz(plant) if plant.resolvent.modes is None else _partial_fractions(plant)


def _mean_rate(poles: np.ndarray) -> float:
    return float(np.sqrt(np.abs(poles).min() * np.abs(poles).max()))


def _partial_fractions(plant: Factored) -> tuple[PartialFractions, float]:
    diagonal, across = jax.tree.leaves(jax.device_get(plant.resolvent.modes))
    _, B, C = host_matrices(plant.system)
    pair = (across > 0)[:, None]
    B, C = B - 1j * pair * B[::-1], C.T + 1j * pair * C.T[::-1]
    poles, residues = diagonal + 1j * across, C[:, :, None] * B[:, None]
    if plant.system.dt is not None:
        residues *= np.sqrt(2) / (poles + 1)[:, None, None]
        poles = (poles - 1) / (poles + 1)
    rate = _mean_rate(poles)
    residues /= np.sqrt(rate * float(plant.series.energy))

    def upper_half(values: np.ndarray) -> Split:
        values = values[across >= 0]
        return Split(to_device(np.real(values)), to_device(np.imag(values)))

    return PartialFractions(upper_half(poles / rate), upper_half(residues)), rate


def _kautz(plant: Factored) -> tuple[Kautz, float] | None:
    """For q(s) = s² + a s + b and X = q(−A)⁻¹ B, the numerator is 2a C (b − s A) X, and
    what is left of the plant has B + 2a A X for its B."""
    form = schur_form(plant.system, continuous=True)
    poles = np.diag(form.T)
    rate = _mean_rate(poles)
    B, C = form.B / np.sqrt(rate * float(plant.series.energy)), form.C
    shifted, poles = np.asfortranarray(-form.T / rate), poles / rate

    def at_mirror(pole: complex, right: np.ndarray) -> np.ndarray:
        np.fill_diagonal(shifted, -pole - poles)
        return scipy.linalg.solve_triangular(shifted, right, check_finite=False)

    below, above, whole = [], [], np.linalg.norm(B)
    for first, second in _pairs(poles):
        a, b, half = -(first + second).real, (first * second).real, at_mirror(second, B)
        X = at_mirror(first, half)
        moved = -first * X - half  # A X
        below.append([1.0, a, b])
        above.append(2 * a * np.real([0 * C @ X, -C @ moved, b * C @ X]))
        B = B + 2 * a * moved
    if not np.linalg.norm(B) < _LEFT_OVER * whole:
        return None
    parts = (Sections(*map(to_device, np.swapaxes(x, 0, 1))) for x in (below, above))
    return Kautz(*parts), rate


def _pairs(poles: np.ndarray) -> np.ndarray:
    """Conjugate pairs, then the real poles in twos, with the last twice if need be.

    A Schur form has conjugates side by side, and its real poles exactly real.
    """
    first = poles[np.imag(poles) != 0][::2]
    real = np.sort(poles[np.imag(poles) == 0])
    real = np.append(real, real[-1:][: len(real) % 2]).reshape(-1, 2)
    return np.vstack([np.column_stack([first, first.conj()]), real])
