"""Exact moments of a plant given by dense matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from .._core.algebra import split_unstable
from .._core.balancing import equilibrate
from .._core.checks import is_traced
from .._core.h2 import relative_error
from .._core.moments import Moments, singular_error
from .._core.points import Points, sides
from .._core.response import pole_error
from .._core.statespace import StateSpace, host_matrices, replace
from .._numerics.linalg import qr, solve
from .source import AbstractSource, Reference, comparable, unstable_plant_error


def sylvester_solutions(
    plant: StateSpace, points: Points
) -> tuple[Float[Array, "states order"], Float[Array, "order states"]]:
    """Π and Υ, which solve A Π + B L = Π S and Q Υ = Υ A + R C."""
    direct, swapped = sides(points, plant.inputs, plant.outputs)
    identity = jnp.eye(plant.order)
    right = direct.krylov(lambda s, b: solve(s * identity - plant.A, b), plant.B)
    left = swapped.krylov(lambda s, c: solve(s * identity - plant.A.T, c), plant.C.T)
    return direct.pattern.real_columns(right), swapped.pattern.real_columns(left).T


@jax.jit
def _moments(plant: StateSpace, points: Points) -> Moments:
    right, left = sylvester_solutions(plant, points)
    generators = points.generators(plant.inputs, plant.outputs)
    products = plant.C @ right, left @ plant.B, left @ right
    return Moments(*products, *generators, plant.D, plant.dt)


@jax.jit
def _project(plant: StateSpace, points: Points) -> StateSpace:
    right, left = sylvester_solutions(plant, points)
    V, W = qr(right)[0], qr(left.T)[0]
    solved = solve(W.T @ V, W.T @ jnp.hstack([plant.A @ V, plant.B]))
    A, B = solved[:, : points.order], solved[:, points.order :]
    return replace(plant, A=A, B=B, C=plant.C @ V)


class DenseSource(AbstractSource):
    """A dense plant without E. Everything but `reference` is traceable."""

    estimated = False

    def __init__(self, plant: StateSpace) -> None:
        self.plant = plant

    def moments(self, points: Points) -> Moments:
        return _moments(self._checked(points), points)

    def interpolate(self, points: Points) -> StateSpace:
        # The model of `realize`, in the coordinates of orthonormal bases of Π and Υ.
        # Forming ΥΠ would multiply their condition numbers.
        if points.order > self.plant.order:
            raise singular_error()
        model = _project(self._checked(points), points)
        if not is_traced(model) and not np.isfinite(model.A).all():
            raise singular_error()
        return model

    def _build_reference(self) -> Reference:
        return Reference(*split_unstable(self.plant))

    def h2_error(self, model: StateSpace) -> Float[Array, ""]:
        error, stable = relative_error(comparable(self.plant, model), model)
        if not is_traced(stable) and not stable:
            raise unstable_plant_error()
        return error

    def _checked(self, points: Points) -> StateSpace:
        """The plant in well-scaled states, once no point is known to be a pole."""
        if is_traced(self.plant):
            return self.plant
        A, B, C = equilibrate(*host_matrices(self.plant))
        if not is_traced(points) and len(A):
            poles = scipy.linalg.eigvals(A)
            rounding = 1e-12 * np.abs(poles) + 1e-15 * np.abs(poles).max()
            for point in np.append(points.direct, points.swapped):
                if np.any(np.abs(poles - point) <= rounding):
                    raise pole_error(point)
        return replace(self.plant, A=A, B=B, C=C)
