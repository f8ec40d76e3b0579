"""An objective bound to a plant: the error of a model, on the host or under tracing.

At each frequency the error is the matrix entry ⊙ (left · (W − Wr) · right). Its norm is
divided by that of the model Wr = 0, for each channel apart if they are to count alike.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._core.algebra import schur_form
from .._core.arrays import AnyArray, all_finite, is_traced, namespace, to_device
from .._core.axis import Band, point_at, warped_poles
from .._core.resolvent import Resolvent, resolvent_of
from .._core.statespace import StateSpace
from .._numerics.stacks import (
    Weights,
    largest_singular_values,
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
        values = schur_form(system).transfers(np.asarray(points))
    else:
        values = resolvent.transfer(jnp.asarray(points))
    return values + xp.asarray(system.D) if with_d else values


class Measure(eqx.Module):
    """Scores models of a stable plant. `binding` makes one.

    Attributes:
        kept: An unstable part, which counts in the gain that a relative error is of.
        poles: Those of all that is weighted or weighs, but the model.
        floor: For a relative error, the gain of each channel below which it is not.
        scale: What the error is divided by: a number, or one for each channel.
        share: With `equalize`, one over the number of channels that respond.
        bands: On the common axis.
        with_d: Whether D counts, as it does wherever that leaves the norm finite.
    """

    plant: Resolvent
    kept: StateSpace | None
    left: StateSpace | None
    right: StateSpace | None
    poles: AnyArray
    floor: AnyArray | None
    scale: AnyArray
    share: AnyArray
    bands: tuple[Band, ...] = eqx.field(static=True)
    peak: bool = eqx.field(static=True)
    equalize: bool = eqx.field(static=True)
    with_d: bool = eqx.field(static=True)
    sampled: ClassVar[bool] = False

    @property
    def system(self) -> StateSpace:
        return self.plant.system

    def values(self, frequencies: AnyArray) -> AnyArray:
        """W at warped frequencies."""
        return response(self.plant, frequencies, self.with_d)

    def at(self, frequencies: AnyArray) -> tuple[Weights, AnyArray, AnyArray]:
        """The weights before `scale`, W, and the W that errors are a share of."""
        values = whole = self.values(frequencies)
        left, right = (
            None if side is None else response(side, frequencies)
            for side in (self.left, self.right)
        )
        if self.floor is None:
            return Weights(left, right, None), values, whole
        if self.kept is not None:
            whole = values + response(self.kept, frequencies)
        if self.equalize:
            entry = 1 / root(squared(whole) + self.floor**2)
            return Weights(left, right, entry), values, whole
        if self.system.outputs <= self.system.inputs:
            factor = _inverse_gain(whole, self.floor)
            left = factor if left is None else product(factor, left)
        else:
            factor = _inverse_gain(whole.swapaxes(1, 2), self.floor.T).swapaxes(1, 2)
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
        floor = cast(AnyArray, self.floor)
        bare = dataclasses.replace(self, left=None, right=None)
        left, right, entry = bare.at(frequencies)[0]
        if entry is not None:
            return 1 / (entry * floor)
        inverse = right * floor.max(0)[:, None] if left is None else left * floor.max(1)  # pyright: ignore[reportOptionalOperand]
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
        if not self.peak:
            return root(self.share * squared(values).sum((1, 2)))
        if self.equalize:
            return root(squared(values).max((1, 2)))
        return largest_singular_values(values)

    def curve(self, model: StateSpace | None) -> nodes.Gains:
        """The `gains` of a `signal`."""
        signal = self.signal(model)
        return lambda frequencies: self.gains(signal(frequencies))[:, None]

    def counted(self, model_poles: AnyArray | None = None) -> nodes.Poles:
        """The poles that nodes must resolve. A derivative repeats the model's."""
        poles = nodes.NO_POLES.plus(self.poles, 2 if is_traced(self.poles) else 1)
        if model_poles is None:
            return poles
        return poles.plus(model_poles, 1 if self.peak else 3)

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
        xp = namespace(self, poles)
        if not self.peak:
            frequencies, weights = self.quadrature(poles, 1 if xp is jnp else 2)
            return root(weights @ curves(frequencies) ** 2)

        # A maximum does not move with its place, to first order.
        fixed = curves if xp is np else lambda x: jax.lax.stop_gradient(curves(x))
        tops = [nodes.summits(fixed, nodes.grid(poles, x))[0] for x in self.bands]
        values = curves(xp.concatenate(tops)).reshape(len(tops), len(tops[0]), -1)
        return xp.diagonal(values, axis1=1, axis2=2).max(0)

    def error(self, model: StateSpace, poles: AnyArray) -> AnyArray:
        """The error of a stable model with these warped poles."""
        found = self.norms(self.curve(model), self.counted(poles))
        xp = namespace(found)
        return xp.where((self.scale > 0).all() | (found[0] == 0), found[0], math.inf)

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
    """The same over samples of a plant, which all count alike. `plant` has no
    states."""

    frequencies: Float[AnyArray, " samples"]
    data: Complex[AnyArray, "samples outputs inputs"]
    sampled: ClassVar[bool] = True

    def values(self, frequencies: AnyArray) -> AnyArray:
        xp = namespace(self, frequencies)
        nearest = xp.searchsorted(self.frequencies, frequencies * (1 - 1e-12))
        return xp.asarray(self.data)[xp.minimum(nearest, len(self.data) - 1)]

    def quadrature(
        self, poles: nodes.Poles, density: int = 1
    ) -> tuple[AnyArray, AnyArray]:
        return self.frequencies, np.ones(len(self.data))

    def norms(self, curves: nodes.Gains, poles: nodes.Poles) -> AnyArray:
        gains = curves(self.frequencies)
        return gains.max(0) if self.peak else root((gains**2).sum(0))


def _inverse_gain(values: AnyArray, floor: AnyArray) -> AnyArray:
    """L with Lᴴ L = (W Wᴴ + floor²)⁻¹, where each row has the floor of its largest."""
    xp, rows = namespace(values, floor), values.shape[1]
    floors = xp.broadcast_to(xp.diag(floor.max(1)), (len(values), rows, rows))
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
