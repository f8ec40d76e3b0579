"""Turn what people type for one side of `Points` into checked arrays and a pattern."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from . import limits
from .arrays import AnyArray, is_traced, to_device
from .checks import as_numbers
from .errors import InputError
from .generators import Pattern
from .patterns import breaks_pattern, classify, is_real, real_lines

_Side = tuple[Array, Array | None, Pattern]


def read_side(given: ArrayLike, directions: ArrayLike | None, name: str) -> _Side:
    """The values, the directions and the pattern of the side called `name`."""
    values = as_numbers(given, f"The list of {name} points")
    values = (values.reshape(1) if values.ndim == 0 else values).astype(
        complex, copy=False
    )
    if values.ndim > 2 or values.size == 0:
        raise InputError(
            f"The {name} points have shape {values.shape}. Give at least one point, "
            "in an array of shape (entries,) or (sets, entries)."
        )
    entries = values.shape[-1]
    limits.check_limit(entries, limits.MAX_ORDER, "points a side", "Give fewer.")
    if directions is not None:
        directions = as_numbers(directions, f"{name}_directions").astype(complex)
        if directions.shape[:-1] != values.shape:
            raise InputError(
                f"{name}_directions has shape {directions.shape} for points of shape "
                f"{values.shape}. Give each point one row, with a weight per channel."
            )
    if values.ndim == 1:
        _check_one_set(values, directions, name)
    # `grad` and `jacfwd` trace arrays that still have values.
    known = jax.tree.map(
        lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, (values, directions)
    )
    if is_traced(known):
        return _by_type(values, directions, _real_entries(given, values))
    return _by_value(values, directions, jax.tree.map(np.asarray, known))


def _check_one_set(values: AnyArray, lines: AnyArray | None, name: str) -> None:
    if not is_traced(values) and not np.isfinite(values).all():
        raise InputError(
            f"The {name} points hold NaN or infinity. Give finite complex numbers."
        )
    if lines is None or is_traced(lines):
        return
    if not (np.isfinite(lines).all() and lines.any(-1).all()):
        raise InputError(
            f"A row of {name}_directions is zero or not finite. Give each point a "
            "nonzero vector of weights."
        )


def _by_value(
    values: AnyArray,
    directions: AnyArray | None,
    known: tuple[np.ndarray, np.ndarray | None],
) -> _Side:
    """The side as `classify` finds it from `known`, the arrays without derivatives."""
    single = values.ndim == 1
    sets = jax.tree.map(lambda x: x[None] if single else x, known)
    tidy, lines, pattern, origin = classify(*sets)
    if single:
        tidy, lines, origin = jax.tree.map(lambda x: x[0], (tidy, lines, origin))
    real = np.array(pattern.real)
    if is_traced(values):
        tidy = jnp.take_along_axis(values, origin, -1)
        tidy = jnp.where(np.broadcast_to(real, tidy.shape), tidy.real + 0j, tidy)
    if directions is not None and is_traced(directions):
        lines = real_lines(jnp.take_along_axis(directions, origin[..., None], -2), real)
    return to_device(tidy), None if lines is None else to_device(lines), pattern


def _real_entries(given: ArrayLike, values: AnyArray) -> np.ndarray:
    """The entries that are known to be real in every set before a trace is run."""
    if not is_traced(values):
        real = np.atleast_2d(is_real(values) | ~np.isfinite(values))
        return np.asarray(real.all(axis=0))
    if isinstance(given, list | tuple) and values.ndim == 1:
        entries = (as_numbers(entry, "A point") for entry in given)
        return np.array(
            [jnp.isrealobj(x) if is_traced(x) else is_real(x) for x in entries]
        )
    leaves = jax.tree.leaves(given)
    return np.full(values.shape[-1], all(map(jnp.isrealobj, leaves)))


def _by_type(values: AnyArray, directions: AnyArray | None, real: np.ndarray) -> _Side:
    """The side with distinct entries, and NaN for each set in which they are not."""
    values = jnp.asarray(values)
    lines = None if directions is None else jnp.asarray(real_lines(directions, real))

    def check(values: Array, lines: Array | None) -> Array:
        return breaks_pattern(*jax.lax.stop_gradient((values, lines)), real)

    if values.ndim == 1:  # a sum, so that derivatives are NaN too, not zero
        values += jnp.where(check(values, lines), jnp.nan + 0j, 0j)
    else:  # a choice, so that a bad set adds nothing to the others' gradient
        values = jnp.where(jax.vmap(check)(values, lines)[:, None], jnp.nan, values)
    return values, lines, Pattern(tuple(real.tolist()), (-1,) * len(real))
