"""The map V from the states of any model to those of its plant.

V is the least-squares fit of the plant's state response (sE − A)⁻¹ B by the model's,
over all frequencies. It is X P⁻¹, for the model's Gramian P and the Gramian X that it
shares with the plant (Wilson, 1970). Both solve A Π + B L = E Π S for one generator,
whose points are the mirror images of the model's poles. So for any such generator,

    V = Π Πᵣ⁻¹.

The map W from the plant's states to the model's is that of the transposed systems.

An integrator or an unstable pole that the model keeps is its own mirror image, where
both solutions are infinite. Their ratio is analytic there, and so is the mean of its
values on a small circle. That takes only shifted solves, as a sparse plant requires.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Complex, Float

from .._numerics.cayley import inverse_cayley
from .._numerics.linalg import solve
from .._numerics.sylvester import solve_sylvester
from .algebra import bilinear_transform, schur_form
from .errors import ReductionError
from .pencil import Pencil, pencil_of
from .splitting import split_unstable
from .statespace import StateSpace, dense_matrices, realization_of

# The circle's radius, as a share of the distance to the nearest stable pole. The error
# of the mean is its eighth power, and a smaller one would magnify rounding.
_RADIUS = 0.03
# The upper half of 8 points on the unit circle; the others give the conjugate values.
_TURNS = np.exp(2j * np.pi * (np.arange(4) + 0.5) / 8)
# A pole of the model is the plant's if they are within this share of the radius.
_KEPT = 0.3

# A lower triangular S, and L.
_Generator = tuple[Complex[np.ndarray, "r r"], Complex[np.ndarray, "inputs r"]]


@jax.jit
def traced_lifting(
    plant: StateSpace, model: StateSpace
) -> Float[Array, "states order"]:
    """V for dense systems without E, differentiably; NaN if the model is unstable."""
    (A, B, _), (Ar, Br, _) = dense_matrices(plant), dense_matrices(model)
    if plant.dt is not None:
        (A, B), (Ar, Br) = inverse_cayley(A, B), inverse_cayley(Ar, Br)
    X, P = solve_sylvester(A, -Ar.T, -B @ Br.T), solve_sylvester(Ar, -Ar.T, -Br @ Br.T)
    stable = jax.lax.stop_gradient(model).is_stable()
    return solve(P, X.T).T * jnp.where(stable, 1.0, jnp.nan)


def host_lifting(plant: Pencil, model: StateSpace) -> Float[np.ndarray, "states order"]:
    """V in the scaled states of the pencil, for a model without E."""
    if model.order == 0:
        return np.zeros((len(plant.B), 0))
    plant = _in_continuous_time(plant)
    own = _in_continuous_time(pencil_of(realization_of(model)))
    stable, unstable, *_ = split_unstable(model)
    try:
        generators = [_stable_generator(stable)]
        if unstable is not None:
            generators = _with_unstable(generators[0], unstable, plant)
        ratios = [_ratio(plant, own, generator) for generator in generators]
    except np.linalg.LinAlgError:
        raise ReductionError(
            "The mirror image of a pole of the model lies on a pole of the plant that "
            "the model lacks. Give a model that keeps the plant's unstable part, as "
            "those of jaxmm.reduce do."
        ) from None
    return np.real(np.mean(ratios, axis=0)) / own.scales[1]


def _in_continuous_time(pencil: Pencil) -> Pencil:
    """With z = (1 + s)/(1 − s), which gives all state responses the same factor."""
    if pencil.dt is None:
        return pencil
    return pencil._replace(A=pencil.A - pencil.E, E=pencil.A + pencil.E, rate=1.0)


def _stable_generator(stable: StateSpace) -> _Generator:
    """The mirror image of the model's input-normal form, for which Πᵣ is a square root
    of the Gramian. That halves the digits that the ratio loses."""
    if stable.order == 0:
        return np.zeros((0, 0), complex), np.zeros((stable.inputs, 0), complex)
    form = schur_form(stable, continuous=True)
    unreached = np.diag(np.diag(form.reach) == 0)
    rows = scipy.linalg.solve_triangular(form.reach + unreached, form.B)
    rows[~rows.any(axis=1)] = 1
    rows *= (np.sqrt(-2 * np.real(form.poles)) / np.linalg.norm(rows, axis=1))[:, None]
    S = np.tril(rows @ rows.conj().T, -1) - np.diag(form.poles.conj())
    return S, rows.conj().T


def _with_unstable(
    stable: _Generator, unstable: StateSpace, plant: Pencil
) -> list[_Generator]:
    """The generators, with points for the unstable poles, whose ratios are averaged."""
    A, B, _ = bilinear_transform(unstable)
    T, basis = scipy.linalg.rsf2csf(*scipy.linalg.schur(A)[:2])
    poles, points = np.diag(T), np.diag(stable[0])
    gaps = np.abs(poles[:, None] + points.conj())
    nearest = gaps.min() if len(points) else np.abs(poles).max() + 1e-3 * plant.rate
    radius = _RADIUS * nearest
    S = scipy.linalg.block_diag(stable[0], np.diag(2 * np.real(poles)) - T.conj().T)
    L = np.hstack([stable[1], B.T @ basis])
    beside = (plant.factor(pole + 0.1 * _KEPT * radius) for pole in poles)
    if all(plant.pole_distance(factors) < _KEPT * radius for factors in beside):
        # The other points circle too, since one may be the place of an unstable pole.
        radii = np.append(-_RADIUS * np.real(points) / 2, np.full(len(poles), radius))
        return [(S + np.diag(turn * radii), L) for turn in _TURNS]
    # The two grow at different rates, so are compared with that growth discounted.
    offsets = np.append(0 * points, np.maximum(np.real(poles), radius))
    return [(S + np.diag(offsets), L)]


def _ratio(plant: Pencil, model: Pencil, generator: _Generator) -> np.ndarray:
    """Π Πᵣ⁻¹, which is zero for a state of the model that no input reaches."""
    large, small = _solution(plant, *generator), _solution(model, *generator)
    columns = np.maximum(np.linalg.norm(small, axis=0), 1e-300)
    rows = np.maximum(np.linalg.norm(small / columns, axis=1), 1e-300)
    inverse = np.linalg.pinv(small / columns / rows[:, None], 1e-14)
    return (large / columns) @ inverse / rows


def _solution(pencil: Pencil, S: np.ndarray, L: np.ndarray) -> np.ndarray:
    """Π, from its last column to its first. A conjugate pair is factored once."""
    factor = functools.lru_cache(maxsize=1)(pencil.factor)
    columns, before = np.zeros((len(pencil.B), len(S)), complex), np.inf
    for k in reversed(range(len(S))):
        rhs = pencil.B @ L[:, k] - pencil.E @ (columns @ S[:, k])
        if abs(S[k, k].conjugate() - before) <= 1e-14 * abs(S[k, k]):
            columns[:, k] = factor(before).solve(rhs.conj()).conj()
        else:
            columns[:, k] = factor(before := S[k, k]).solve(rhs)
    return columns
