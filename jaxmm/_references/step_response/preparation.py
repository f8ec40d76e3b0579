"""Make a plant ready to drive: matrices well conditioned, a simulator at rest."""

from typing import cast

import equinox as eqx
import numpy as np
import scipy.sparse

from ..._core.arrays import is_traced, to_device
from ..._core.errors import InputError, quiet
from ..._core.statespace import StateSpace, replace
from ..._plants.plant import Drivable
from ..._plants.simulator import Simulator
from ..matrices import DensePlant, prepared_matrices
from .cache import cached
from .settling import equilibrium
from .tracing import on_host, with_values

# A sparse plant is stepped as a dense one, at the cube of its states a step size.
_MOST_STATES = 2000
# The user is told of a settling that moves the state by this share of its size.
_MOVED = 1e-3

Prepared = tuple[Drivable, tuple[str, ...]]


@quiet
def prepared(plant: Drivable) -> Prepared:
    """The plant to drive, the same object each time, and notes on how it differs."""
    if is_traced(plant) and isinstance(plant, StateSpace) and plant.E is None:
        return plant, ()

    def other() -> tuple[Prepared, ...]:
        return _at_rest(plant) if isinstance(plant, Simulator) else _dense(plant)

    # What is kept with the plant must not be that plant.
    return (*cached(plant, "prepared", other), (plant, ()))[0]


def _dense(plant: StateSpace) -> tuple[Prepared, ...]:
    if plant.is_sparse and plant.order > _MOST_STATES:
        raise InputError(
            f"An Experiment steps at most {_MOST_STATES:,} states, and this sparse "
            f"plant has {plant.order:,}. Leave the method out, to get its exact "
            "moments by a sparse factorization."
        )
    A = scipy.sparse.csc_array(plant.A).toarray() if plant.is_sparse else plant.A
    # Folding E in, or removing algebraic states, is part of simulating the plant.
    dense = cast(DensePlant, prepared_matrices(replace(plant, A=A)))
    if dense.conditioned is dense.system and plant.E is None and not plant.is_sparse:
        return ()
    return ((replace(dense.conditioned), dense.parts.notes),)


def _at_rest(plant: Simulator) -> tuple[Prepared, ...]:
    known = cast(Simulator | None, with_values(plant)[0])
    if known is None or (rest := on_host(lambda: equilibrium(known))) is None:
        return ()
    move = rest - np.asarray(known.x0)
    x0 = plant.x0 + move if is_traced(plant.x0) else to_device(rest)
    k = int(np.argmax(np.abs(move)))
    note = (
        "x0 is not an equilibrium, so the plant was left to settle, and the model is "
        f"for where it did. State {k + 1} moved most, from {rest[k] - move[k]:.4g} to "
        f"{rest[k]:.4g}."
    )
    notable = bool(abs(move[k]) > _MOVED * np.abs(rest).max())
    return (
        (eqx.tree_at(lambda simulator: simulator.x0, plant, x0), (note,) * notable),
    )
