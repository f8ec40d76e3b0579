"""An objective bound to a plant: the error of a model, on the host or under tracing.

At each frequency the error is the matrix entry ⊙ (left · (W − Wr) · right). Its norm is
divided by that of the model Wr = 0, for each channel apart if they are to count alike.
"""

import abc
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._core.algebra import schur_form
from .._core.arrays import (
    AnyArray,
    Matrices,
    Quadruple,
    all_finite,
    is_traced,
    namespace,
    to_device,
)
from .._core.axis import WHOLE_AXIS, Band, point_at, warped_matrices, warped_poles
from .._core.balancing import Balanced
from .._core.blocks import beside, channel, series, transposed, without_states
from .._core.resolvent import Resolvent, resolvent_of
from .._core.statespace import StateSpace
from .._numerics import OFF_ROUND
from .._numerics.stacks import (
    Weights,
    product,
    root,
    squared,
    whitening,
)
from . import nodes

# From frequencies to a matrix at each.
Signal = Callable[[AnyArray], AnyArray]


def response(
    system: StateSpace | Resolvent, frequencies: AnyArray, with_d: bool = True
) -> Complex[AnyArray, "frequencies outputs inputs"]:
    """The values of a dense system without E at warped frequencies."""
    resolvent = system if isinstance(system, Resolvent) else Resolvent(system)
    system, xp = resolvent.system, namespace(resolvent, frequencies)
    points = point_at(frequencies, system.dt is not None)
    if system.order == 0:
        values = xp.zeros((len(points), *system.D.shape), complex)
    elif xp is np:
        values = schur_form(system).transfer(np.asarray(points))
    else:
        values = resolvent.transfer(jnp.asarray(points))
    return values + xp.asarray(system.D) if with_d else values


class AbstractNorm(abc.ABC):
    """How the errors at all frequencies make one number: `H2`'s way, or `Peak`'s.

    Attributes:
        name: What reports call it, and `sampled_name` over frequency samples.
        admits_constants: Whether a constant error has a finite norm over all
            frequencies. D then always counts, and a fit may change it.
        model_poles: How many times nodes must resolve each of the model's poles.
        powers: The p of a fit's p-norm: in its search, then in each later round.
        densities: For a fit, the nodes that its search gets beyond the usual for each
            π of phase, and the nodes that its later rounds get.
        left_by_fit: About the share of a least-squares fit's error that the optimum
            has.
    """

    name: ClassVar[str]
    sampled_name: ClassVar[str]
    admits_constants: ClassVar[bool]
    model_poles: ClassVar[int]
    powers: ClassVar[tuple[float, ...]]
    densities: ClassVar[tuple[int, int]]
    left_by_fit: ClassVar[float]

    @abc.abstractmethod
    def gains(self, measure: "Measure", values: AnyArray) -> AnyArray:
        """The size of each matrix of a weighted signal."""

    @abc.abstractmethod
    def over_bands(
        self, measure: "Measure", curves: nodes.Gains, poles: nodes.Poles
    ) -> AnyArray:
        """The norm of each of some curves of gain, which have these poles."""

    @abc.abstractmethod
    def over_samples(self, gains: AnyArray) -> AnyArray:
        """The norm of each column of gains at samples."""

    @abc.abstractmethod
    def of_system(self, system: StateSpace) -> float:
        """The norm of a stable system over all frequencies, with no weight."""

    @abc.abstractmethod
    def fit_nodes(
        self,
        measure: "Measure",
        poles: nodes.Poles,
        density: int,
        model: StateSpace | None,
    ) -> tuple[AnyArray, AnyArray]:
        """The frequencies of a fit near `model`, if there is one, and their shares."""

    @abc.abstractmethod
    def share_of_error(
        self, measure: "Measure", model: StateSpace, costly: Signal, count: int
    ) -> float:
        """About the norm of a curve of gain as a share of a model's error, from its
        values at `count` frequencies."""

    def certified(self, measure: "Measure", model: StateSpace | None) -> float | None:
        """The norm of `measure.curve(model)` with a proof, if nodes alone give none."""
        return None

    def starts(self, plant: Balanced, order: int) -> list[Matrices]:
        """Approximations of the plant that are good in this norm, for a fit."""
        return []


class Measure(eqx.Module):
    """Scores models of a stable plant. `binding` makes one.

    Attributes:
        kept: An unstable part, which counts in the gain that a relative error is of.
        left: The weight on the outputs, and `right` that on the inputs.
        poles: The poles of the plant and of the weights.
        floor: For a relative error, the least gain that each channel is divided by.
        scale: What the error is divided by: a number, or one for each channel.
        share: With `equalize`, one over the number of channels that respond.
        bands: The frequencies that count, on the warped axis.
        with_d: Whether D counts, as it does wherever that leaves the norm finite.
    """

    plant: Resolvent
    poles: AnyArray
    norm: AbstractNorm = eqx.field(static=True)
    kept: StateSpace | None = None
    left: StateSpace | None = None
    right: StateSpace | None = None
    floor: AnyArray | None = None
    scale: AnyArray = eqx.field(default_factory=lambda: np.ones(()))
    share: AnyArray = eqx.field(default_factory=lambda: np.ones(()))
    bands: tuple[Band, ...] = eqx.field(static=True, default=WHOLE_AXIS)
    equalize: bool = eqx.field(static=True, default=False)
    with_d: bool = eqx.field(static=True, default=True)

    @property
    def system(self) -> StateSpace:
        return self.plant.system

    @property
    def by_entries(self) -> bool:
        """Whether each channel's error is taken apart, and not that of the matrix."""
        return self.equalize

    def values(self, frequencies: AnyArray) -> AnyArray:
        """W at warped frequencies."""
        return response(self.plant, frequencies, self.with_d)

    def floors(self, frequencies: AnyArray) -> AnyArray:
        """The `floor` at these frequencies, with a leading axis for them."""
        return cast(AnyArray, self.floor)[None]

    def at(self, frequencies: AnyArray) -> tuple[Weights, AnyArray, AnyArray]:
        """The weights before `scale`, W, and the W that errors are a share of."""
        return self._of_objective(frequencies)

    def _of_objective(
        self, frequencies: AnyArray
    ) -> tuple[Weights, AnyArray, AnyArray]:
        values = whole = self.values(frequencies)
        left, right = (
            None if side is None else response(side, frequencies)
            for side in (self.left, self.right)
        )
        if self.floor is None:
            return Weights(left, right, None), values, whole
        if self.kept is not None:
            whole = values + response(self.kept, frequencies)
        floor = self.floors(frequencies)
        if self.by_entries:
            entry = 1 / root(squared(whole) + floor**2)
            return Weights(left, right, entry), values, whole
        if self.system.outputs <= self.system.inputs:
            factor = _inverse_gain(whole, floor)
            left = factor if left is None else product(factor, left)
        else:
            factor = _inverse_gain(whole.mT, floor.mT).mT
            right = factor if right is None else product(right, factor)
        return Weights(left, right, None), values, whole

    def weights(self, frequencies: AnyArray) -> Weights:
        """Those of `at`, with a `scale` that differs between channels."""
        weights = self.at(frequencies)[0]
        if not self.equalize:
            return weights
        entry = np.ones((1, 1, 1)) if weights.entry is None else weights.entry
        return weights._replace(entry=entry / self.scale)

    def headroom(self, frequencies: AnyArray) -> AnyArray:
        """For a relative error, about how many times its floor the plant's least gain
        is; with `equalize`, each channel's. It is 1 or less at a zero."""
        floor = self.floors(frequencies)
        bare = dataclasses.replace(self, left=None, right=None)
        left, right, entry = bare._of_objective(frequencies)[0]
        if entry is not None:
            return 1 / (entry * floor)
        if left is None:
            inverse = cast(AnyArray, right) * floor.max(1)[:, :, None]
        else:
            inverse = left * floor.max(2)[:, None]
        return 1 / root(squared(inverse).sum((1, 2)))

    def signal(self, model: StateSpace | None) -> Signal:
        """The weighted error, over `scale`; for None, the weighted plant."""

        def error(frequencies: AnyArray) -> AnyArray:
            weights, values, whole = self.at(frequencies)
            if model is not None:
                whole = values - response(model, frequencies, self.with_d)
            return weights(whole) / (self.scale + (self.scale == 0))

        return error

    def gains(self, values: AnyArray) -> Float[AnyArray, " frequencies"]:
        """The size of each matrix of a `signal`, as the norm takes it."""
        return self.norm.gains(self, values)

    def curve(self, model: StateSpace | None) -> nodes.Gains:
        """The `gains` of a `signal`."""
        signal = self.signal(model)
        return lambda frequencies: self.gains(signal(frequencies))[:, None]

    def counted(self, model_poles: AnyArray | None = None) -> nodes.Poles:
        """The poles that nodes must resolve. A derivative repeats the model's."""
        poles = nodes.NO_POLES.plus(self.poles, 2 if is_traced(self.poles) else 1)
        if model_poles is None:
            return poles
        return poles.plus(model_poles, self.norm.model_poles)

    def quadrature(
        self, poles: nodes.Poles, density: int = 1
    ) -> tuple[AnyArray, AnyArray]:
        """Frequencies and weights for the integral over all bands."""
        rules = [nodes.quadrature(poles, band, density) for band in self.bands]
        xp = namespace(rules)
        frequencies, weights = (xp.concatenate(x) for x in zip(*rules, strict=True))
        if self.system.dt is not None:
            weights = weights * 2 / (1 + frequencies**2)
        return frequencies, weights

    def norms(self, curves: nodes.Gains, poles: nodes.Poles) -> AnyArray:
        """The norm of each of some curves of gain."""
        return self.norm.over_bands(self, curves, poles)

    def error(self, model: StateSpace, poles: AnyArray) -> AnyArray:
        """The error of a stable model with these warped poles."""
        found = self.norms(self.curve(model), self.counted(poles))
        xp = namespace(found)
        return xp.where((self.scale > 0).all() | (found[0] == 0), found[0], math.inf)

    def certified(self, model: StateSpace | None) -> float | None:
        """As `AbstractNorm.certified` gives it."""
        return self.norm.certified(self, model)

    def host_error(self, model: StateSpace) -> float:
        """The error of a model with values, with nothing to compile."""
        if not model.is_stable():
            return np.inf
        proved = self.certified(model) if np.all(self.scale > 0) else None
        return (
            float(self.error(model, warped_poles(model))) if proved is None else proved
        )

    def __call__(self, model: StateSpace) -> Float[Array, ""]:
        """The error of any model, differentiably; infinite if it is unstable."""
        return _traced_error(self, model)

    def for_tracing(self) -> "Measure":
        """The same measure, with a plant that has values factored for JAX."""
        system = self.system
        if is_traced(system) or system.order == 0:
            return self
        resolvent = resolvent_of(system, schur_form(system))
        found = eqx.tree_at(lambda measure: measure.plant, self, resolvent)
        return jax.tree.map(to_device, found)


class SampledMeasure(Measure):
    """The same over samples of a plant. `plant` has no states, and any `floor` has a
    leading axis for the samples.

    Attributes:
        factors: What the samples' own weights put on the error of each sample, or of
            each of its channels. None if all count alike.
    """

    frequencies: Float[AnyArray, " samples"] = eqx.field(kw_only=True)
    data: Complex[AnyArray, "samples outputs inputs"] = eqx.field(kw_only=True)
    factors: AnyArray | None = eqx.field(kw_only=True)

    @property
    def by_entries(self) -> bool:
        return self.equalize or (self.factors is not None and self.factors[0].size > 1)

    def _picked(self, array: AnyArray, frequencies: AnyArray) -> AnyArray:
        xp = namespace(self, frequencies)
        nearest = xp.searchsorted(self.frequencies, frequencies * (1 - 1e-12))
        return xp.asarray(array)[xp.minimum(nearest, len(self.data) - 1)]

    def values(self, frequencies: AnyArray) -> AnyArray:
        return self._picked(self.data, frequencies)

    def floors(self, frequencies: AnyArray) -> AnyArray:
        return self._picked(cast(AnyArray, self.floor), frequencies)

    def at(self, frequencies: AnyArray) -> tuple[Weights, AnyArray, AnyArray]:
        weights, values, whole = self._of_objective(frequencies)
        if self.factors is not None:
            factors = self._picked(self.factors, frequencies)
            weights = weights.times(factors, self.system.outputs)
        return weights, values, whole

    def quadrature(
        self, poles: nodes.Poles, density: int = 1
    ) -> tuple[AnyArray, AnyArray]:
        return self.frequencies, np.ones(len(self.data))

    def norms(self, curves: nodes.Gains, poles: nodes.Poles) -> AnyArray:
        return self.norm.over_samples(curves(self.frequencies))

    def certified(self, model: StateSpace | None) -> None:
        return None


def typical_frequency(measure: Measure) -> AnyArray:
    """The geometric mean of the poles' sizes, each brought within the bands' reach."""
    xp, low, high = namespace(measure.poles), measure.bands[0][0], measure.bands[-1][1]
    sizes = xp.clip(abs(measure.poles), max(low, 1e-100), high)
    return OFF_ROUND * xp.exp(xp.log(sizes).mean()) if len(sizes) else np.ones(())


def counted_parts(measure: Measure, system: Quadruple) -> Iterator[Quadruple]:
    """The systems whose gains count: each channel, or the whole with the fewer rows."""
    if measure.equalize:
        yield from (channel(system, *k) for k in np.ndindex(system[3].shape))
    else:
        tall = measure.system.outputs > measure.system.inputs
        yield transposed(system) if tall else system


def floored_gains(measure: Measure, plant: Quadruple) -> Iterator[Quadruple]:
    """[W, floor] for each of `counted_parts`. A relative error divides by its gain."""
    xp = namespace(measure, plant)
    if measure.kept is not None:
        both = beside(plant, warped_matrices(measure.kept))
        plant = series(both, without_states(np.vstack([np.eye(plant[3].shape[1])] * 2)))
    floors = counted_parts(measure, without_states(xp.asarray(measure.floor)))
    for part, floor in zip(counted_parts(measure, plant), floors, strict=True):
        yield beside(part, without_states(xp.diag(floor[3].max(1))))


def _inverse_gain(values: AnyArray, floor: AnyArray) -> AnyArray:
    """L with Lᴴ L = (W Wᴴ + floor²)⁻¹, where each row has the floor of its largest."""
    xp, rows = namespace(values, floor), values.shape[1]
    floors = floor.max(2)[..., None] * np.eye(rows)
    floors = xp.broadcast_to(floors, (len(values), rows, rows))
    return whitening(xp.concatenate([values, floors], -1))


@eqx.filter_jit
def _traced_error(measure: Measure, model: StateSpace) -> Float[Array, ""]:
    # A bad model is replaced before anything is computed, so gradients stay finite.
    harmless = eqx.tree_at(
        lambda system: system.A,
        jax.tree.map(jnp.zeros_like, model),
        -jnp.eye(model.order) * (model.dt is None),
    )

    def unless(good: Array) -> StateSpace:
        return jax.tree.map(lambda a, b: jnp.where(good, a, b), model, harmless)

    finite = all_finite(model)
    poles = jnp.asarray(warped_poles(jax.lax.stop_gradient(unless(finite))))
    stable = finite & (poles.real < 0).all()
    error = measure.error(unless(stable), jnp.where(stable, poles, -1.0))
    return jnp.where(stable, error, jnp.inf)
