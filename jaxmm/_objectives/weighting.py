"""The keywords of an objective: checked alone, and then against a plant."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from .._core.arrays import is_traced, namespace
from .._core.axis import Band, unwarped, warped, warped_poles
from .._core.checks import as_numbers, as_real
from .._core.errors import InputError
from .._core.metadata import Metadata
from .._core.statespace import StateSpace, static_gain, with_metadata, without_mass
from .._plants.plant import System, as_model

Focus = Sequence[float] | Sequence[Sequence[float]] | np.ndarray
Weight = System | ArrayLike

# A pole with less damping than this is on the axis, for all that rounding can tell.
_UNDAMPED = 1e-10


# A type checker would give each subclass of a module an `__init__` of its fields.
if TYPE_CHECKING:
    _Module = object
else:
    _Module = eqx.Module


class Weighting(_Module):
    """The keywords that `H2` and `Peak` share."""

    focus: tuple[Band, ...] | None = eqx.field(static=True)
    input_weight: StateSpace | None
    output_weight: StateSpace | None
    relative: bool = eqx.field(static=True)
    equalize: bool = eqx.field(static=True)

    def __init__(
        self,
        focus: Focus | None = None,
        input_weight: Weight | None = None,
        output_weight: Weight | None = None,
        relative: bool = False,
        equalize: bool = False,
    ) -> None:
        self.focus = None if focus is None else _as_bands(focus)
        self.input_weight = _as_weight(input_weight, "input_weight")
        self.output_weight = _as_weight(output_weight, "output_weight")
        for name, flag in (("relative", relative), ("equalize", equalize)):
            if not isinstance(flag, bool | np.bool_):
                raise InputError(f"{name} is {flag!r}. Give True or False.")
        self.relative, self.equalize = bool(relative), bool(equalize)


def is_shaped(weighting: Weighting) -> bool:
    """Whether some frequencies count more than others."""
    weights = weighting.input_weight, weighting.output_weight
    return bool(weighting.focus or weighting.relative or weights != (None, None))


def is_weighted(weighting: Weighting) -> bool:
    """Whether this is more than a plain norm."""
    return is_shaped(weighting) or weighting.equalize


def described(weighting: Weighting, weighted_samples: bool = False) -> str:
    """What follows "the H2 error" or "the peak error" in a report."""
    bands = (f"{low:.4g} to {high:.4g}" for low, high in weighting.focus or ())
    weights = weighting.input_weight, weighting.output_weight
    parts = {
        f"from {' and '.join(bands)} rad/s": weighting.focus,
        "weighted": weights != (None, None),
        "with the samples' weights": weighted_samples,
        "against the gain at each frequency": weighting.relative,
        "with all channels alike": weighting.equalize,
    }
    return ", ".join(text for text, given in parts.items() if given)


def _as_bands(focus: Focus) -> tuple[Band, ...]:
    """Rising bands, of which those that overlap are joined."""
    if is_traced(focus):
        raise InputError(
            "focus is traced, but is part of the objective's type. Give plain numbers; "
            "a weight may be traced."
        )
    edges = as_numbers(focus, "focus")
    if edges.dtype.kind == "c" or edges.ndim not in (1, 2) or edges.shape[-1] != 2:
        raise InputError(
            f"focus is {focus!r}. Give a band as (low, high) in rad/s, or a list of "
            "such bands."
        )
    if edges.size == 0:
        raise InputError("focus holds no band. Give (low, high), or leave it out.")
    bands: list[Band] = []
    for low, high in sorted(np.atleast_2d(edges).astype(float).tolist()):
        if not 0 <= low < high:
            fault = "is empty" if low == high else "is not one of frequencies"
            remedy = "Give it as (low, high) in rad/s, with 0 ≤ low < high."
            if 0 <= high < low:
                fault, remedy = "is reversed", f"Give it as ({high:g}, {low:g})."
            elif 0 <= low == high < math.inf:
                remedy = f"Widen it, or use match=[{low:g}] to be exact there."
            raise InputError(f"The band ({low:g}, {high:g}) {fault}. {remedy}")
        if bands and low <= bands[-1][1]:
            low, high = bands[-1][0], max(high, bands.pop()[1])
        bands.append((low, high))
    return tuple(bands)


def _as_weight(weight: Weight | None, name: str) -> StateSpace | None:
    if weight is None:
        return None
    if not isinstance(weight, int | float | list | tuple) and not eqx.is_array(weight):
        try:
            return with_metadata(without_mass(as_model(weight, "")), Metadata())  # pyright: ignore[reportArgumentType]
        except InputError as error:
            raise InputError(
                f"{name} cannot serve: {str(error).split('. ')[0]}. Give a number, a "
                "matrix, or a small system with at least as many poles as zeros."
            ) from None
    gains = as_real(weight, name)
    if gains.ndim > 2 or gains.size == 0:
        raise InputError(
            f"{name} has shape {gains.shape}. Give a system, a gain for each channel, "
            "or a matrix."
        )
    D = gains if gains.ndim == 2 else namespace(gains).diag(gains.reshape(-1))
    return static_gain(D)


def warped_bands(focus: Sequence[Band], dt: float | None) -> tuple[Band, ...]:
    """The bands on the common axis."""
    bands = tuple((warped(low, dt), warped(high, dt)) for low, high in focus)
    if bands[-1][0] == math.inf:
        raise InputError(
            f"The band starts at the Nyquist frequency, {focus[-1][0]:g} rad/s, so is "
            "empty. Give a band below that."
        )
    return bands


def fitted_weights(
    weighting: Weighting, plant: StateSpace, bands: Sequence[Band]
) -> tuple[StateSpace | None, StateSpace | None]:
    """The weights on the outputs and the inputs, once they are known to suit the plant.

    One of a single channel is repeated for each.
    """
    left, right = (
        None
        if weight is None
        else _fitted(weight, plant, side, weighting.relative, bands)
        for weight, side in (
            (weighting.output_weight, "output"),
            (weighting.input_weight, "input"),
        )
    )
    return left, right


def _fitted(
    weight: StateSpace,
    plant: StateSpace,
    side: str,
    square: bool,
    bands: Sequence[Band],
) -> StateSpace:
    if weight.order and abs((weight.dt or 0) - (plant.dt or 0)) > 1e-9 * (
        plant.dt or 0
    ):
        raise InputError(
            f"The plant has dt={plant.dt} and the {side} weight dt={weight.dt}. Give "
            "the weight with the plant's time step."
        )
    count = plant.outputs if side == "output" else plant.inputs
    facing, other = ("input", weight.inputs), weight.outputs
    if side == "input":
        facing, other = ("output", weight.outputs), weight.inputs
    copies = count if weight.D.size == 1 else 1
    if copies * facing[1] != count or (square and copies * other != count):
        wanted = f"{count}×{count}" if square or count == 1 else f"{count} {facing[0]}s"
        raise InputError(
            f"The {side} weight is {weight.outputs}×{weight.inputs}, and the plant is "
            f"{plant.outputs}×{plant.inputs} (outputs × inputs). Give a weight of "
            f"{wanted}{', as relative needs' if square else ''}"
            f"{', or of one channel for all' if count > 1 else ''}."
        )
    if not is_traced(weight):
        _check_weight(weight, side, bands)
    xp, matrices = namespace(weight), (weight.A, weight.B, weight.C, weight.D)
    A, B, C, D = (xp.kron(np.eye(copies), xp.asarray(x)) for x in matrices)
    return StateSpace(A, B, C, D, plant.dt)


def _check_weight(weight: StateSpace, side: str, bands: Sequence[Band]) -> None:
    B, C, D = (np.asarray(x).any() for x in (weight.B, weight.C, weight.D))
    if not (D or (B and C)):
        raise InputError(f"The {side} weight is zero. Give one that is not.")
    poles = np.asarray(warped_poles(weight))
    sizes = np.abs(poles)
    ends = (sizes < 1e-13 * (1 if weight.dt else sizes.max(initial=0))), sizes > 1e12
    sizes = np.select([ends[0], ends[1] & bool(weight.dt)], [0, np.inf], sizes)
    undamped = (np.abs(np.real(poles)) <= _UNDAMPED * sizes) | (sizes == 0)
    for size in sizes[undamped]:
        if any(low * (1 - 1e-9) <= size <= high * (1 + 1e-9) for low, high in bands):
            raise InputError(
                f"The {side} weight has an undamped pole at "
                f"{unwarped(size, weight.dt):.6g} rad/s, where the weighted error is "
                "infinite. Damp it a little, as 1/(s + 0.01) for 1/s, or give a focus "
                "that leaves it out. For no error at all there, use match."
            )
