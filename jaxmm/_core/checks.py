"""Checks on what users type, shared by every constructor."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, cast

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .arrays import AnyArray, is_traced, to_device
from .errors import InputError

Names = Sequence[str] | None


def require_x64() -> None:
    """Refuse to compute in single precision, where moment matching fails."""
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise InputError(
            "jaxmm needs float64, and JAX's x64 mode is off. Add this line before "
            'making any array: jax.config.update("jax_enable_x64", True)'
        )


def as_numbers(value: object, name: str) -> AnyArray:
    """A NumPy array of numbers, or a JAX one if `value` is traced."""
    if is_traced(value):
        return jnp.asarray(value)
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(
            f"The rows of {name} differ in length. Give a rectangular array."
        ) from None
    if array.dtype.kind not in "biufc":
        raise InputError(
            f"{name} is not numeric: it is a {type(value).__name__} of {array.dtype}. "
            "Give an array or nested lists of numbers."
        )
    return array


def as_real(value: object, name: str) -> AnyArray:
    """`as_numbers` in float64, and checked to be real and finite if it has a value."""
    array = as_numbers(value, name)
    if array.dtype.kind == "c":
        if is_traced(array) or np.any(np.imag(array) != 0):
            raise InputError(
                f"{name} is complex, and jaxmm handles real systems only. Write the "
                "system in real form, with the real and imaginary parts as states."
            )
        array = np.real(array)
    array = array.astype(np.float64)
    if not is_traced(array) and not np.isfinite(array).all():
        index = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        raise InputError(
            f"{name} holds NaN or infinity, first at index {index}. "
            "Replace it with a finite number."
        )
    return array


def as_shaped(value: object, name: str, shape: tuple[int, ...]) -> Array:
    """`as_real` on the device, once it is known to have this shape."""
    array = as_real(value, name)
    if array.shape != shape:
        raise InputError(f"{name} has shape {array.shape}. Give it the shape {shape}.")
    return to_device(array)


def as_decibels(value: object, name: str) -> AnyArray | None:
    """One signal-to-noise ratio, which may be traced or infinite, or None."""
    if value is None:
        return None
    ratio = as_numbers(value, name)
    if ratio.ndim:
        raise InputError(f"{name} is an array. Give one signal-to-noise ratio, in dB.")
    return ratio if not is_traced(ratio) and ratio == np.inf else as_real(ratio, name)


def _require_value(value: object, name: str) -> None:
    if is_traced(value):
        raise InputError(
            f"{name} is traced, but must have a value. Give it as a plain number, or "
            "mark it as a static argument."
        )


def as_positive(value: object, name: str) -> float:
    """A finite number above zero."""
    _require_value(value, name)
    try:
        number = float(np.asarray(value).item())
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        raise InputError(f"{name} is {value!r}. Give a finite number above 0.")
    return number


def as_step(dt: object) -> float:
    """A time step, which must have a value."""
    if is_traced(dt):
        raise InputError(
            "The time step dt is traced, but is part of the system's type. Give it "
            "as a plain number; the matrices may depend on traced values."
        )
    return as_positive(dt, "The time step dt")


def as_count(value: object, name: str, least: int = 1) -> int:
    """A whole number of at least `least`."""
    _require_value(value, name)
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or (count := int(cast(int, value))) < least:
        raise InputError(f"{name} is {value!r}. Give a whole number, {least} or more.")
    return count


def as_names(names: Names, count: int, what: str) -> tuple[str, ...] | None:
    """One name for each of `count` channels, or None."""
    if names is None:
        return None
    names = (names,) if isinstance(names, str) else tuple(str(name) for name in names)
    if len(names) != count:
        raise InputError(
            f"There are {len(names)} names for {count} {what}. Give one name for each."
        )
    return names


def channel_names(system: object) -> dict[str, Any]:
    """The names of a plant's channels, if any, as keywords for a constructor."""
    return {key: getattr(system, key, None) for key in ("input_names", "output_names")}


def is_overridden(instance: object, name: str) -> bool:
    """Whether a class outside jaxmm defines this method of the instance."""
    owner = next((x for x in type(instance).__mro__ if name in vars(x)), None)
    package = __name__.partition(".")[0]
    return owner is not None and owner.__module__.partition(".")[0] != package
