"""A stable dense plant, prepared once for any number of sets of points."""

from typing import NamedTuple

import jax.numpy as jnp

from .algebra import from_bilinear, schur_form
from .arrays import is_traced
from .balancing import balance
from .errors import ReductionError
from .h2 import Series, host_series, traced_series
from .resolvent import Resolvent, resolvent_of
from .statespace import StateSpace, dense_matrices, with_matrices


class Factored(NamedTuple):
    """What gives the plant's interpolating models, and what gives their errors."""

    resolvent: Resolvent
    series: Series

    @property
    def system(self) -> StateSpace:
        return self.resolvent.system


def factor(plant: StateSpace) -> Factored:
    """Factor a plant without E: on the host and from its balanced realization, in which
    projection is best conditioned, unless it is traced."""
    if is_traced(plant):
        series = traced_series(plant)
        return Factored(Resolvent(_rescaled(plant, series)), series)
    balanced = balance(schur_form(plant, continuous=True))
    if len(balanced.A) == 0:
        raise ReductionError(
            "The plant's strictly proper part is zero, so there is nothing to "
            "interpolate. Check B and C; jaxmm.reduce returns the model without states."
        )
    system = from_bilinear(*balanced[:3], plant)
    resolvent = resolvent_of(system, schur_form(system))
    return Factored(resolvent, host_series(resolvent))


def own_series(plant: StateSpace) -> Series:
    """The series of a plant as it is given, with no state left out."""
    if is_traced(plant):
        return traced_series(plant)
    return host_series(resolvent_of(plant, schur_form(plant)))


def _rescaled(plant: StateSpace, series: Series) -> StateSpace:
    """The plant in units that give both Gramians about the same diagonal."""
    reach, observe = series.reach, jnp.linalg.norm(series.observe, axis=0)
    ratio = jnp.where((reach > 0) & (observe > 0), reach / observe, 1.0)
    scale = jnp.exp2(jnp.round(jnp.log2(ratio) / 2))
    A, B, C = dense_matrices(plant)
    rows, columns = scale[:, None], scale[None]
    return with_matrices(plant, (A * columns / rows, B / rows, C * columns))
