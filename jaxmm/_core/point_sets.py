"""Check the arguments of `Points` against each other, as a two- or one-sided set."""

from typing import Any

import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from .arrays import AnyArray, namespace, to_device
from .checks import as_numbers, as_real
from .errors import InputError
from .generators import Pattern, infinity_error
from .patterns import ReadSide, read_side

# The values and the directions of a side, as they were typed.
_Given = tuple[Any, ArrayLike | None]


def read_two_sided(direct: _Given, swapped: _Given) -> tuple[ReadSide, ReadSide]:
    """The sides of a two-sided set."""
    values = [x[0] for x in (direct, swapped) if x[0] is not None]
    first = read_side(values[0], direct[1], "direct")
    second = read_side(values[-1], swapped[1], "swapped")
    if first[0].shape[:-1] != second[0].shape[:-1]:
        raise InputError(
            f"The direct points have shape {first[0].shape} and the swapped "
            f"ones {second[0].shape}. Give both the same number of sets."
        )
    if first[2].order != second[2].order:
        raise InputError(
            f"The direct points give order {first[2].order} and the swapped ones "
            f"{second[2].order}. Give both sides the same order: a complex entry "
            "counts twice, with its conjugate, and a real one once. Under jit and "
            "vmap, give only one entry of each conjugate pair."
        )
    return first, second


def read_one_sided(
    direct: _Given,
    swapped: _Given,
    poles: ArrayLike | None,
    G: ArrayLike | None,
    H: ArrayLike | None,
) -> tuple[ReadSide, ReadSide, tuple]:
    """The sides of a one-sided set, then its poles, G, H and the poles' pattern."""
    is_swapped = _is_absent(direct[0])
    own, other = (swapped, direct) if is_swapped else (direct, swapped)
    gain, wrong = (H, G) if is_swapped else (G, H)
    alone = _is_absent(other[0]) and other[1] is None and wrong is None
    if not alone or (gain is None) == (poles is None):
        raise InputError(
            "A set with poles, G or H is one-sided. Give direct points with either "
            "poles or G, or swapped points with either poles or H."
        )
    values, lines, pattern = read_side(*own, "swapped" if is_swapped else "direct")
    if pattern.infinite:
        raise infinity_error()
    if poles is None:
        free, axes = _read_gain(gain, pattern.order, is_swapped), 2
        pole_pattern = None
    else:
        (free, pole_pattern), axes = read_poles(poles, pattern.order), 1
    counts = {*values.shape[:-1], *free.shape[:-axes]}
    if len(counts) > 1:
        raise InputError(
            f"There are {len(values)} sets of points, and {len(free)} of poles, G or "
            "H. Give one for each set, or one for all."
        )

    def for_each_set(array: AnyArray, axes: int) -> Array:
        shape = (*counts, *array.shape[-axes:])
        return to_device(namespace(array).broadcast_to(array, shape))

    lines = None if lines is None else for_each_set(lines, 2)
    side, free = (for_each_set(values, 1), lines, pattern), for_each_set(free, axes)
    empty = to_device(np.zeros((*counts, 0), complex)), None, pattern
    family = (*(None if x is None else free for x in (poles, G, H)), pole_pattern)
    return (empty, side, family) if is_swapped else (side, empty, family)


def _is_absent(side: ArrayLike | None) -> bool:
    return side is None or getattr(side, "size", 1) == 0


def _read_gain(gain: ArrayLike | None, order: int, is_swapped: bool) -> AnyArray:
    name, axis = ("H", -1) if is_swapped else ("G", -2)
    matrix = as_numbers(gain, name)
    # In a batch, a set that is not finite gets a status.
    is_batch = matrix.ndim == 3 and matrix.dtype.kind != "c"
    matrix = matrix.astype(float) if is_batch else as_real(matrix, name)
    if matrix.ndim < 2:
        matrix = matrix.reshape((1, -1) if is_swapped else (-1, 1))
    if matrix.ndim > 3 or matrix.shape[axis] != order:
        shape = f"outputs, {order}" if is_swapped else f"{order}, inputs"
        raise InputError(
            f"{name} has shape {matrix.shape}, and the points give order {order}. Give "
            f"it the shape ({shape}), or (sets, {shape})."
        )
    return matrix


def read_poles(poles: ArrayLike, order: int) -> tuple[Array, Pattern]:
    """The entries and the pattern of poles that are to be assigned."""
    values, _, pattern = read_side(poles, None, "assigned")
    if pattern.infinite:
        raise InputError("A pole to assign is infinite. Give finite poles.")
    if pattern.order != order:
        raise InputError(
            f"The poles give order {pattern.order}, and the points {order}. Give the "
            "same: a complex entry counts twice, with its conjugate, a real one once."
        )
    return values, pattern
