"""Where a model interpolates its plant."""

from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex
from numpy.typing import ArrayLike

from . import limits
from .arrays import namespace, to_device
from .checks import as_numbers, require_x64
from .errors import InputError
from .generators import DirectGenerator, Pattern, Side, SwappedGenerator
from .patterns import classify


class Points(eqx.Module):
    """The interpolation points of the two sides, or many sets of them.

    A complex entry stands for itself and its conjugate and adds 2 to the order; listing
    the conjugate too changes nothing. A real entry adds 1. A repeated entry matches one
    more derivative, as does an entry common to both sides. Points are values of s for a
    continuous-time plant, and of z for a discrete-time one.

    Under `jit`, `vmap` and `grad` values cannot be inspected, so the entries of a
    complex array are taken as distinct pairs. To trace real or repeated points, build
    `Points` outside and pass it in.

    Args:
        direct: The eigenvalues of S, of shape (entries,) or (sets, entries).
        swapped: The eigenvalues of Q. They default to `direct`.
        direct_directions: A vector d of input weights for each entry: W(s) d is
            matched. By default the entries take the inputs in turn.
        swapped_directions: A vector d of output weights for each entry: dᵀ W(s) is
            matched. By default the entries take the outputs in turn.
    """

    direct: Complex[Array, "*sets direct_entries"]
    swapped: Complex[Array, "*sets swapped_entries"]
    direct_directions: Complex[Array, "*sets direct_entries inputs"] | None
    swapped_directions: Complex[Array, "*sets swapped_entries outputs"] | None
    _patterns: tuple[Pattern, Pattern] = eqx.field(static=True, repr=False)

    def __init__(
        self,
        direct: ArrayLike,
        swapped: ArrayLike | None = None,
        direct_directions: ArrayLike | None = None,
        swapped_directions: ArrayLike | None = None,
    ) -> None:
        require_x64()
        swapped = direct if swapped is None else swapped
        self.direct, self.direct_directions, first = _read_side(
            direct, direct_directions, "direct"
        )
        self.swapped, self.swapped_directions, second = _read_side(
            swapped, swapped_directions, "swapped"
        )
        self._patterns = first, second
        if self.direct.shape[:-1] != self.swapped.shape[:-1]:
            raise InputError(
                f"The direct points have shape {self.direct.shape} and the swapped "
                f"ones {self.swapped.shape}. Give both the same number of sets."
            )
        if first.order != second.order:
            raise InputError(
                f"The direct points give order {first.order} and the swapped ones "
                f"{second.order}. Give both sides the same order: a complex entry "
                "counts twice, with its conjugate, and a real one once."
            )

    @property
    def order(self) -> int:
        """The number of states of the model that interpolates here."""
        return self._patterns[0].order

    def __getitem__(self, index: ArrayLike | slice) -> "Points":
        """One set of a batch, or several."""
        if self.direct.ndim < 2:
            raise InputError("These points are one set. Index a batch of sets instead.")
        xp = namespace(self, index)
        index = index if xp is jnp or isinstance(index, slice) else np.asarray(index)
        return jax.tree.map(lambda x: to_device(xp.asarray(x)[index]), self)

    def generators(
        self, inputs: int = 1, outputs: int = 1
    ) -> tuple[DirectGenerator, SwappedGenerator]:
        """(S, L) and (Q, R) for a plant with these numbers of channels.

        A pair a ± ib is the block [[a, b], [−b, a]] of S, with [1, 0] in L for one
        input. Q and R are built the same way and transposed.
        """
        direct, swapped = sides(self, inputs, outputs)
        generator = DirectGenerator(direct.matrix(), direct.gain())
        return generator, SwappedGenerator(swapped.matrix().T, swapped.gain().T)


def _read_side(
    values: ArrayLike, directions: ArrayLike | None, name: str
) -> tuple[Array, Array | None, Pattern]:
    values = as_numbers(values, f"The list of {name} points")
    values = values.reshape(1) if values.ndim == 0 else values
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
    if isinstance(values, Array):  # so it is traced
        pattern = Pattern((values.dtype.kind != "c",) * entries, (-1,) * entries)
        lines = None if directions is None else jnp.asarray(directions)
        return values.astype(complex), lines, pattern

    lines = directions if isinstance(directions, np.ndarray) else None
    if values.ndim == 1:
        _check_one_set(values, lines, name)
    batch = values.shape[:-1]
    values, lines, pattern = classify(
        values.astype(complex, copy=False).reshape(-1, entries),
        None if lines is None else lines.reshape(-1, entries, lines.shape[-1]),
    )
    if lines is not None:
        directions = to_device(lines.reshape(*batch, *lines.shape[1:]))
    elif directions is not None:
        # Traced directions may differ, and then equal points are not repeats.
        pattern = pattern._replace(parents=(-1,) * len(pattern.real))
    return to_device(values.reshape(*batch, -1)), cast(Array, directions), pattern


def _check_one_set(values: np.ndarray, lines: np.ndarray | None, name: str) -> None:
    if not np.isfinite(values).all():
        raise InputError(
            f"The {name} points hold NaN or infinity. Give finite complex numbers."
        )
    if lines is not None and not (np.isfinite(lines).all() and lines.any(-1).all()):
        raise InputError(
            f"A row of {name}_directions is zero or not finite. Give each point a "
            "nonzero vector of weights."
        )


def patterns(points: Points) -> tuple[Pattern, Pattern]:
    """The static structure of the direct and the swapped side."""
    return points._patterns


def has_repeats(points: Points) -> bool:
    """Whether a point stands twice on one side, and so asks for a derivative."""
    return any(pattern.repeats for pattern in points._patterns)


def sides(points: Points, inputs: int, outputs: int) -> tuple[Side, Side]:
    """The direct and the swapped side of one set, with every direction filled in."""
    if points.direct.ndim != 1:
        raise InputError(
            f"These points hold {len(points.direct)} sets, where one is needed. Pick "
            "one with points[i], or pass them all to jaxmm.sweep."
        )
    first, second = patterns(points)
    return (
        _side(points.direct, points.direct_directions, first, inputs, "inputs"),
        _side(points.swapped, points.swapped_directions, second, outputs, "outputs"),
    )


def _side(
    values: Array, directions: Array | None, pattern: Pattern, channels: int, what: str
) -> Side:
    if directions is None:
        turns = np.arange(len(values)) % channels
        directions = to_device(np.eye(channels, dtype=complex)[turns])
    elif directions.shape[-1] != channels:
        raise InputError(
            f"The directions have {directions.shape[-1]} weights, but the plant has "
            f"{channels} {what}. Give one weight for each."
        )
    return Side(values, directions, pattern)


def as_points(points: object) -> Points:
    """`points`, once it is known to be `Points`."""
    if not isinstance(points, Points):
        raise InputError(
            f"points is a {type(points).__name__}. Wrap the values as "
            "jaxmm.Points(direct=..., swapped=...)."
        )
    return points


def as_batch(points: Points) -> Points:
    """The same sets with a leading axis, which one set lacks."""
    single = points.direct.ndim == 1
    return jax.tree.map(lambda x: x[None], points) if single else points
