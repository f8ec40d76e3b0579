"""The objectives that users give: `H2` and `Peak`."""

import inspect
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import is_traced, to_device
from .._core.axis import warped_poles
from .._core.errors import InputError, quiet
from .._core.splitting import split_unstable
from .._core.statespace import StateSpace, without_mass
from .._methods.dispatch import source_of
from .._methods.matching import h2_error
from .._methods.source import (
    AbstractMethod,
    Reference,
    comparable,
    unstable_plant_error,
)
from .._plants.plant import Plant, System, as_model
from .binding import measure_of
from .own_loss import Loss
from .peaks import host_error
from .request import Request, is_peak, is_weighted


class _Goal(Request):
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
        source, model = source_of(plant, method), without_mass(model)
        plain = not (is_peak(self) or is_weighted(self))
        if source.samples is not None and not plain:
            measure = measure_of(self, source)[0]
            comparable(measure.system, model)
            return (
                measure(model)
                if is_traced(model, self)
                else to_device(host_error(measure, model))
            )
        unsplit = source.samples is not None or is_traced(plant, method)
        if plain and (unsplit or source.reference.unstable is None):
            return source.h2_error(model)
        reference = source.reference
        comparable(reference.stable, model)
        traced = is_traced(reference[:2], model, self)
        if reference.unstable is not None:
            if traced:
                raise unstable_plant_error()
            if (rest := _less_kept_part(model, reference)) is None:
                return to_device(np.inf)
            model = rest
        measure = measure_of(self, source)[0]
        if not traced:
            return to_device(host_error(measure, model))
        stable = jnp.all(jnp.real(warped_poles(reference.stable)) < 0)
        return jnp.where(stable, measure.for_tracing()(model), jnp.inf)


def _less_kept_part(model: StateSpace, reference: Reference) -> StateSpace | None:
    """The model's stable part, if the rest is the plant's unstable part."""
    (stable, own, _), kept = split_unstable(model), reference.unstable
    if own is None or kept is None:
        return None
    poles = np.concatenate([np.asarray(x.poles()) for x in (stable, kept)])
    points = (2 * np.abs(poles).max() or 1.0) * np.exp(1j * np.arange(1.0, 4.0))
    points = np.append(points, 1.37 * np.asarray(kept.poles()) + 1e-3 * points[0])
    wanted, found = (np.asarray(x.transfer(points)) for x in (kept, own))
    sizes = np.linalg.norm([wanted - found, wanted], axis=(2, 3))
    return stable if np.all(sizes[0] <= 1e-6 * sizes[1]) else None


class H2(_Goal):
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
            peak, or a tenth of its lowest lobe if it has zeros on the axis.
        equalize: Divide each channel's error by that channel's own norm, so that all
            count alike in any units. The result is their root mean square.
    """

    _peak: ClassVar[bool] = False


class Peak(_Goal):
    """The peak error, or H∞ norm, of Wo (W − Wr) Wi over that of Wo W Wi.

    It is the largest singular value at the worst frequency, with D. On systems that
    have values it is certified to 0.5%; under tracing it comes from a refined
    grid, and has a first derivative only.

    The keywords are those of `H2`. With `equalize`, it is the worst channel's error.
    """

    _peak: ClassVar[bool] = True


Objective = H2 | Peak | Loss


def _takes_two(function: Loss) -> bool:
    try:
        inspect.signature(function).bind(None, None)
    except TypeError:
        return False
    except ValueError:  # it does not say
        pass
    return True


def as_objective(objective: Objective | None) -> Objective | None:
    """A checked objective, or None for the plain H2 error, which has its own routes."""
    if objective is None or objective is h2_error:
        return None
    if isinstance(objective, H2 | Peak):
        return objective if is_peak(objective) or is_weighted(objective) else None
    if isinstance(objective, type) or not _takes_two(objective):
        raise InputError(
            f"objective is {objective!r}. Give jaxmm.H2(...), jaxmm.Peak(...), or a "
            "function of (plant, model) that returns a number."
        )
    return objective
