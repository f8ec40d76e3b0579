"""What `H2` and `Peak` share: a norm of the error, with bands and weights."""

import functools
from typing import ClassVar, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import AnyArray, is_traced, to_device
from .._core.axis import point_at, unwarped, warped_poles
from .._core.errors import quiet
from .._core.splitting import split_unstable
from .._core.statespace import StateSpace, without_mass
from .._methods.method import AbstractMethod, bind
from .._plants.plant import Plant, System, as_model
from .._references.reference import Reference, Values, comparable
from .binding import by_channel, measure_of
from .measure import AbstractNorm, Measure, SampledMeasure, response
from .objective import Appraisal, BoundObjective
from .weighting import Weighting, described, is_shaped

# The frequencies at which the reference is compared with the plant's own matrices. Each
# costs a factorization.
_CHECKS = 6
# A reference that may be off by this share of the error is worth a note.
_NOTABLE = 0.1
# Errors below the first are not resolved. From the second on, a model is of little use.
_RESOLVED, _USELESS = 1e-9, 0.7


class AbstractNormObjective(Weighting):
    """The base of `H2` and `Peak`."""

    _norm: ClassVar[AbstractNorm]

    @quiet
    def __call__(
        self, plant: Plant, model: System, method: AbstractMethod | None = None
    ) -> Float[Array, ""]:
        """The relative error of a model; infinite if it is unstable.

        It is differentiable in the model, the weights and the matrices of a dense
        plant. The arguments are as in `h2_error`. With values, the plant may have an
        unstable part if the model keeps it, as that of `reduce` does.
        """
        model = as_model(model, "Give the plant first and the small model second.")
        reference, model = bind(plant, method).reference, without_mass(model)
        matrices = reference.data.matrices
        has_values = matrices is not None and not is_traced(matrices, model, self)
        if not has_values or reference.unstable is None:
            return self._error(reference, model)
        comparable(reference.like, model)
        if (rest := _less_kept_part(model, reference)) is None:
            return to_device(np.inf)
        return to_device(self._bind(reference).distance(rest))

    def _bind(self, reference: Reference) -> BoundObjective:
        return WeightedError(self, reference)

    def _error(self, reference: Reference, model: StateSpace) -> Float[Array, ""]:
        """`__call__` for a plant that must be stable."""
        comparable(reference.like, model)
        plant = reference.like if reference.samples else reference.require_stable()
        measure = WeightedError(self, reference).measure
        if not is_traced(plant, model, self):
            return to_device(measure.host_error(model))
        stable = jnp.all(jnp.real(warped_poles(plant)) < 0)
        return jnp.where(stable, measure.for_tracing()(model), jnp.inf)


class WeightedError(BoundObjective):
    """An `H2` or a `Peak`, taken at the nodes or the samples of its `measure`."""

    def __init__(self, objective: AbstractNormObjective, reference: Reference) -> None:
        super().__init__(reference)
        self.weighting, norm = objective, objective._norm
        self.measure, self.notes = measure_of(objective, norm, reference)
        sampled = reference.samples is not None
        self.norm = norm.sampled_name if sampled else norm.name
        samples = reference.samples
        own = samples is not None and samples.given.weights is not None
        self.name = f"{self.norm} error {described(objective, own)}".rstrip()
        self.ignores_gain = sampled or is_shaped(objective)

    def distance(self, model: StateSpace) -> float:
        return self.measure.host_error(model)

    def score(self, order: int) -> Measure:
        return self.measure.for_tracing()

    def magnification(self) -> float:
        return self._magnification

    @functools.cached_property
    def _magnification(self) -> float:
        measure, plant = self.measure, self.measure.system
        frequencies = np.asarray(measure.quadrature(measure.counted())[0])
        turns = np.exp(2j * np.pi * np.random.default_rng(0).random(plant.D.shape))
        probe = np.broadcast_to(turns, (len(frequencies), *turns.shape))
        scale = measure.scale + (measure.scale == 0)
        largest = measure.gains(measure.at(frequencies)[0](probe) / scale).max()
        size = measure.norm.of_system(plant)
        return max(float(largest * size / np.sqrt(turns.size)), 1.0)

    def appraise(self, model: StateSpace, error: float) -> Appraisal:
        measure, reference = self.measure, self.reference
        if not np.all(measure.scale > 0):
            return Appraisal(error)
        notes, misfit = (
            self.notes + _on_floor(measure, error),
            reference.uncertainty.misfit,
        )
        if reference.data.matrices is not None:
            share = measure.norm.share_of_error(
                measure, model, self._deviation, _CHECKS
            )
            if share > _NOTABLE and share * error > _RESOLVED:
                error *= float(np.hypot(1, share))
                notes += (
                    "Where this objective looks, solves with the plant's own matrices "
                    "differ from the system that was searched. The error includes "
                    "that, and is a rough figure.",
                )
        elif misfit and (most := misfit * self.magnification()) > max(
            error, 3 * misfit
        ):
            notes += (
                f"The data fix the plant to {misfit:.1g} of its whole norm. This "
                f"objective looks at a weak part, so the error could reach {most:.1g}.",
            )
        if reference.data.deviation(np.zeros(1)) is not None:
            replayed = measure.norms(self._replayed, measure.counted())[0]
            error = max(error, float(np.hypot(self.distance(model), replayed)))
        return Appraisal(error, notes, by_channel(measure, reference, model))

    def _replayed(self, frequencies: AnyArray) -> AnyArray:
        """The weighted gain of the reference's error in a replay, as one curve."""
        measure = self.measure
        miss = cast(np.ndarray, self.reference.data.deviation(np.asarray(frequencies)))
        return measure.gains(measure.at(frequencies)[0](miss) / measure.scale)[:, None]

    def _deviation(self, frequencies: AnyArray) -> AnyArray:
        """The weighted gain of the plant's own matrices less the reference."""
        measure, kept = self.measure, self.reference.unstable
        points = np.asarray(point_at(frequencies, measure.system.dt is not None))
        found = cast(Values, self.reference.data.values(points, np.inf))
        rest = 0.0 if kept is None else np.asarray(response(kept, frequencies))
        miss = found.value - rest - response(measure.plant, frequencies)
        slack = found.uncertainty + 100 * found.sensitivity + 1e-10 * np.abs(rest)
        miss = np.where(np.abs(miss) > slack, miss, 0.0)
        return measure.gains(measure.at(frequencies)[0](miss) / measure.scale)


def _on_floor(measure: Measure, error: float) -> tuple[str, ...]:
    sampled = isinstance(measure, SampledMeasure)
    if measure.floor is None or not (sampled or measure.system.order):
        return ()
    frequencies, notes = np.asarray(measure.quadrature(measure.counted())[0]), ()
    room = np.asarray(measure.headroom(frequencies)).reshape(len(frequencies), -1)
    # A silent channel is at its floor everywhere.
    low = ((room < 2) & (room.max(0) > 2)).any(1)
    first = unwarped(float(frequencies[low.argmax()]), measure.system.dt)
    if low.any() and sampled:
        notes += (
            f"At {low.sum():,} of the samples, first at {first:.3g} rad/s, the data "
            "are zero or singular to six digits. The error there is relative to a "
            "floor: the neighbouring samples, or a millionth of the matrix.",
        )
    elif low.any():
        where = "at the lowest frequencies" if low[0] else f"near {first:.3g} rad/s"
        level = measure.floor.max() / np.abs(measure.values(frequencies)).max()
        notes += (
            f"The plant's gain falls below {level:.1g} of its peak, first {where}. "
            "Wherever it does, the error is relative to that level.",
        )
    if error > _USELESS:
        notes += (
            "The model is little better than none. A small relative error needs every "
            "zero on or right of the axis: ask for a higher order, or give a focus "
            "that leaves such zeros out.",
        )
    return notes


def _less_kept_part(model: StateSpace, reference: Reference) -> StateSpace | None:
    """The model's stable part, if the rest is the plant's unstable part."""
    (stable, own, *_), kept = split_unstable(model), reference.unstable
    if own is None or kept is None:
        return None
    poles = np.concatenate([np.asarray(x.poles()) for x in (stable, kept)])
    points = (2 * np.abs(poles).max() or 1.0) * np.exp(1j * np.arange(1.0, 4.0))
    points = np.append(points, 1.37 * np.asarray(kept.poles()) + 1e-3 * points[0])
    wanted, found = (np.asarray(x.transfer(points)) for x in (kept, own))
    sizes = np.linalg.norm([wanted - found, wanted], axis=(2, 3))
    return stable if np.all(sizes[0] <= 1e-6 * sizes[1]) else None
