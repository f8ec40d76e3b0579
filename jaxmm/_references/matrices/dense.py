"""The reference of dense matrices: the plant's own stable and unstable part."""

import copy
import functools

import jax
import numpy as np
from jaxtyping import Array

from ..._core.algebra import parallel, schur_form
from ..._core.arrays import is_traced
from ..._core.splitting import Parts, split_unstable
from ..._core.statespace import StateSpace, metadata_of, with_matrices, without_mass
from ..._numerics.sparse_lu import solve_equilibrated
from ..._plants.notes import notes_of
from ..reference import Reference
from .as_given import GivenMatrices


class DensePlant:
    """A dense plant with no E, or an invertible one. It may be traced.

    Args:
        plant: The matrices.
        given: What they were derived from, if the user gave something else.

    Attributes:
        system: The plant with E folded in.
        owner: What keeps the plant's factorizations for later calls, if anything may.
    """

    def __init__(self, plant: StateSpace, given: StateSpace | None = None) -> None:
        self._plant, self._given = plant, plant if given is None else given
        # A copy, so that its Schur form, which is large, is dropped after the call.
        self.system = copy.copy(without_mass(plant))
        # A NumPy array could be changed in place between two calls.
        leaves = jax.tree.leaves(plant)
        fixed = not is_traced(leaves) and all(isinstance(x, Array) for x in leaves)
        self.owner = plant if fixed else self.system

    @functools.cached_property
    def parts(self) -> Parts:
        """The stable and the unstable part. A traced plant is taken to be stable."""
        plant, terms = self._plant, None
        if is_traced(plant):
            return Parts(self.system)
        if plant.E is not None and plant.order:
            inverse = solve_equilibrated(np.asarray(plant.E), np.eye(plant.order))
            A, E, folded = (
                np.abs(np.asarray(x)) for x in (plant.A, plant.E, self.system.A)
            )
            terms = np.abs(inverse) @ (A + E @ folded)
        return split_unstable(self.system, terms)

    @functools.cached_property
    def conditioned(self) -> StateSpace:
        """`system`, in other states if its own would lose digits or hide a pole."""
        system = self.system
        if is_traced(system) or system.order == 0:
            return system
        if self.parts.hidden:
            stable, unstable, *_ = self.parts
            return stable if unstable is None else parallel(stable, unstable)
        form = schur_form(system)
        return with_matrices(system, form.scaled) if form.refined else system

    def reference(self) -> Reference:
        """The reference, which has no uncertainty."""
        return Reference(
            lambda: self.parts,
            data=GivenMatrices(self._given),
            metadata=metadata_of(self._given),
            assumptions=notes_of(self._given),
            estimated=False,
            owner=self.owner,
        )
