"""The H2 error: a root mean square over frequency."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.algebra import schur_form
from .._core.arrays import AnyArray, is_traced, namespace, to_device
from .._core.axis import warped_poles
from .._core.errors import quiet, warn
from .._core.factored import own_series
from .._core.h2 import Series, host_error, model_error, traced_error
from .._core.statespace import StateSpace, without_mass
from .._methods.method import AbstractMethod, bind
from .._numerics.stacks import root, squared
from .._plants.plant import Plant, System, as_model
from .._references.reference import Reference, comparable, unstable_plant_error
from . import nodes
from .measure import AbstractNorm, Measure, Signal
from .objective import BoundObjective
from .weighted import AbstractNormObjective
from .weighting import is_weighted

H2_ERROR = "H2 error"
# Two optima whose errors are within this factor differ by rounding alone.
_SAME = 1.0001


@dataclasses.dataclass(frozen=True)
class _RootMeanSquare(AbstractNorm):
    name, sampled_name, admits_constants = "H2", "RMS", False
    # The squared error has each of the model's poles twice, and its derivative thrice.
    model_poles = 3
    # The rounds end sooner, once new nodes no longer change the error.
    powers, densities, left_by_fit = (2.0,) * 5, (0, 2), 1.0

    def gains(self, measure: Measure, values: AnyArray) -> AnyArray:
        return root(measure.share * squared(values).sum((1, 2)))

    def over_bands(
        self, measure: Measure, curves: nodes.Gains, poles: nodes.Poles
    ) -> AnyArray:
        density = 1 if namespace(measure, poles) is jnp else 2
        frequencies, weights = measure.quadrature(poles, density)
        return root(weights @ curves(frequencies) ** 2)

    def over_samples(self, gains: AnyArray) -> AnyArray:
        return root((gains**2).sum(0))

    def of_system(self, system: StateSpace) -> float:
        return np.sqrt(np.pi) * schur_form(system, continuous=True).norm()

    def fit_nodes(
        self,
        measure: Measure,
        poles: nodes.Poles,
        density: int,
        model: StateSpace | None,
    ) -> tuple[AnyArray, AnyArray]:
        return measure.quadrature(poles, density)

    def share_of_error(
        self, measure: Measure, model: StateSpace, costly: Signal, count: int
    ) -> float:
        """By importance sampling: each frequency stands for as much of the error."""
        error = measure.curve(model)
        grid, weights = measure.quadrature(measure.counted(warped_poles(model)))
        shares = np.cumsum(weights * error(grid)[:, 0] ** 2)
        chosen = np.searchsorted(shares, shares[-1] * np.linspace(0.1, 0.9, count - 1))
        frequencies = np.append(grid[chosen], nodes.summits(error, grid, 1))
        ratios = costly(frequencies) / error(frequencies)[:, 0]
        return float(np.sqrt(np.mean(ratios**2)))


class H2(AbstractNormObjective):
    """The H2 error ‖Wo (W − Wr) Wi‖ / ‖Wo W Wi‖: a root mean square over frequency.

    `H2()` is what `h2_error` gives. D counts too if a band or a weight leaves its
    norm finite.

    Args:
        focus: The band that counts, as (low, high) in rad/s, or a list of bands.
        input_weight: Wi, a system with the plant's time step; or a number, a gain for
            each channel, or a matrix. One of a single channel acts on every input.
        output_weight: Wo, likewise.
        relative: Divide the error at each frequency by the plant's gain there; for
            several channels that is W⁻¹ (W − Wr). The gain has a floor, of 1e-6 of its
            peak, or a tenth of its lowest lobe if it has zeros on the axis. Frequency
            samples each count against their own size, unless that is zero.
        equalize: Divide each channel's error by that channel's own norm, so that all
            count alike in any units. The result is their root mean square.
    """

    _norm: ClassVar[AbstractNorm] = _RootMeanSquare()

    def _bind(self, reference: Reference) -> BoundObjective:
        if is_weighted(self) or reference.samples is not None:
            return super()._bind(reference)
        return H2Distance(reference)

    def _error(self, reference: Reference, model: StateSpace) -> Float[Array, ""]:
        if is_weighted(self) or reference.samples is not None:
            return super()._error(reference, model)
        return _plain_error(reference, model)


class H2Distance(BoundObjective):
    """The plain H2 error, which Gramians give with no quadrature.

    Its optimum matches the plant at its own mirrored poles.
    """

    name = H2_ERROR

    def distance(self, model: StateSpace) -> float:
        return host_error(self.reference.stable, model)

    def score(self, order: int) -> None:
        return None

    def is_as_good(self, other: StateSpace, best: StateSpace) -> bool:
        """Whether a model may stand in for the best one."""
        return self.distance(other) <= _SAME * self.distance(best)


@quiet
def h2_error(
    plant: Plant, model: System, method: AbstractMethod | None = None
) -> Float[Array, ""]:
    """The relative H2 error ‖W − Wr‖ / ‖W‖ of the strictly proper parts.

    It is infinite for an unstable model. It is differentiable in the model, and in the
    matrices of a dense plant.

    Args:
        plant: A stable plant of any kind.
        model: A `StateSpace` with the plant's channels and time step.
        method: With an `Experiment`, or for a `Simulator` or a `Record`, the error is
            an estimate from inputs and outputs alone.
    """
    model = as_model(model, "Give the plant first and the small model second.")
    return H2()._error(bind(plant, method).reference, without_mass(model))


def _plain_error(reference: Reference, model: StateSpace) -> Float[Array, ""]:
    if (error := reference.data.traced_error(model)) is not None:
        return error
    comparable(reference.like, model)
    error = _distance(reference, model)
    if reference.refinement is not None and not is_traced(error):
        if (finer := reference.refinement.refined(float(error), None)) is not None:
            reference, error = finer, _distance(finer, model)
        for note in reference.refinement.caveats(float(error)):  # pyright: ignore[reportOptionalMemberAccess]
            warn(note)
    return reference.uncertainty.added_to(error)


def _distance(reference: Reference, model: StateSpace) -> Float[Array, ""]:
    """By the route that suits what is traced."""
    if is_traced(model) and model.order:
        series = reference.factored(_series)
        if series is not None:
            return model_error(series, model)
    plant = reference.require_stable()
    if not is_traced(plant, model):
        return to_device(host_error(plant, model))
    error, stable = traced_error(plant, model)
    if not is_traced(stable) and not stable:
        raise unstable_plant_error()
    return error


def _series(plant: StateSpace) -> Series | None:
    return own_series(plant) if plant.order else None
