"""The reference of a large sparse plant: a projection, refined as a model needs it."""

import functools
from collections.abc import Callable

import numpy as np

from ..._core.algebra import from_bilinear, parallel, schur_form
from ..._core.balancing import balance
from ..._core.errors import ReductionError
from ..._core.intermediate import FARTHEST, Intermediate
from ..._core.limits import MOST_MADE_DENSE
from ..._core.pencil import Pencil
from ..._core.poles import mirror
from ..._core.splitting import Parts, split_unstable
from ..._core.statespace import StateSpace, metadata_of, with_matrices
from ..._plants.notes import notes_of
from ..reference import Reference, Refinement, Uncertainty
from .as_given import GivenMatrices

# The relative error of the first reference, and the least that rounding lets it reach.
# The first serves models with errors above 1e-3; a better model has it refined.
_FIRST_TOLERANCE, _LEAST_TOLERANCE = 1e-6, 1e-12

# The reference's error is kept below this share of a model's, if it can be.
_SHARE = 1e-3

# The error of a reference from which no model is made.
_USELESS = 0.5

_NO_PROJECTION = (
    "No projection reproduces the samples of this sparse plant. Rounding spoils it "
    "where an undamped pole or an integrator is stored more than once, or where the "
    "poles span over 13 decades. Remove such states, or give dense matrices."
)
_UNRESOLVED = (
    "The plant is so ill-conditioned that rounding its matrices could move some of its "
    "resonances across the boundary of stability. They are kept as if unstable, and "
    "their frequencies are uncertain too. A coarser mesh would be more accurate."
)


class SparsePlant:
    """A sparse plant, given with its pencil, which has no polynomial part but D.

    Its reference is an intermediate model whose own error is estimated from samples, so
    errors are estimates. Where rounding spoils that model, a plant that is small enough
    takes the reference of its matrices `as_dense`.
    """

    def __init__(
        self, plant: StateSpace, pencil: Pencil, as_dense: Callable[[], Reference]
    ) -> None:
        self.plant, self.pencil, self.solver = plant, pencil, pencil.solver()
        self._as_dense = functools.cache(as_dense)

    @functools.cached_property
    def _intermediate(self) -> Intermediate:
        return Intermediate(self.pencil, self.solver)

    def reference(self, tolerance: float = _FIRST_TOLERANCE) -> Reference:
        """The reference with about this relative error, if that can be reached."""
        parts, misfit, notes = self._projection(tolerance)
        return Reference(
            lambda: parts,
            data=GivenMatrices(self.plant, self._iterate),
            uncertainty=Uncertainty(misfit),
            metadata=metadata_of(self.plant),
            assumptions=(*notes_of(self.plant), *notes),
            refinement=Refinement(
                functools.partial(self._refined, tolerance),
                functools.partial(_caveats, misfit),
            ),
        )

    def _projection(self, tolerance: float) -> tuple[Parts, float, tuple[str, ...]]:
        """The parts, the stable part's relative error, and notes."""
        stable, rest, misfit, unresolved, rigid = self._intermediate.refined(tolerance)
        stalled = misfit > max(30 * tolerance, _FIRST_TOLERANCE)
        if stalled and not self._intermediate.is_full:
            if self.plant.order <= MOST_MADE_DENSE:
                return self._as_dense().build(), 0.0, ()
            if misfit > _USELESS:
                raise ReductionError(_NO_PROJECTION)
        projection = with_matrices(self.plant, stable, D=self.pencil.D)
        balanced = balance(schur_form(projection, continuous=True))
        order = int(np.argmax(balanced.tails() <= 0.01 * tolerance))
        parts = Parts(from_bilinear(*balanced.truncate(order)[:3], projection))
        if len(rest[0]):
            kept = with_matrices(self.plant, rest, D=None)
            parts = parts._replace(unstable=kept, rigid=rigid)
            # Rounding may have drawn hidden poles into the unstable part.
            again = split_unstable(parallel(parts.stable, kept))
            if again.hidden and again.stable.order == parts.stable.order:
                parts = again._replace(stable=parts.stable)
        notes = [
            f"Errors are measured against an intermediate model of "
            f"{parts.stable.order} states, whose own relative error is about "
            f"{max(misfit, 0.01 * tolerance):.0e}."
        ]
        if unresolved:
            notes.append(_UNRESOLVED)
        if self.solver.note is not None:
            notes.append(self.solver.note)
        return parts, misfit, tuple(notes)

    def _refined(
        self, tolerance: float, error: float, model: StateSpace | None
    ) -> Reference | None:
        """`Refinement.refined` for the reference of this tolerance."""
        wanted = max(_SHARE * error, _LEAST_TOLERANCE)
        # A model that is already found is not sought again for a small shortfall.
        slack = 3 if model is None else 10
        coarse = tolerance > slack * wanted and not self._intermediate.is_full
        if model is not None:
            # An H2-optimal model is optimal for the plant too if the reference holds at
            # its mirrored poles, since its error involves no other point.
            poles, discrete = np.asarray(model.poles()), self.plant.dt is not None
            points = mirror(poles[np.imag(poles) >= 0], discrete, FARTHEST)
            miss = self._intermediate.check(points, tolerance)
            coarse |= miss > max(slack * _SHARE * error, _LEAST_TOLERANCE)
        return self.reference(min(tolerance, wanted)) if coarse else None

    def _iterate(self, point: complex) -> tuple[np.ndarray, np.ndarray] | None:
        """A `Guess` from the solver's Krylov spaces, if they serve this point."""
        # With a singular E, the pencil's B and C have lost their algebraic part.
        regular = self.pencil.radius == np.inf
        if not (found := regular and self.solver.iterate(point)):
            return None
        equations, states = self.pencil.scales
        return states[:, None] * found.right, equations[:, None] * found.left


def _caveats(misfit: float, error: float) -> tuple[str, ...]:
    if misfit <= max(0.03 * error, 100 * _LEAST_TOLERANCE):
        return ()
    return (
        "The intermediate model that stands for this sparse plant could not be made "
        f"more accurate than about {misfit:.1g} and may lack sharp resonances, so the "
        "error is a rough figure. Compare the frequency responses in the band that you "
        "need.",
    )
