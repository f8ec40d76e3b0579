"""Where a model interpolates its plant."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Complex
from numpy.typing import ArrayLike

from .arrays import to_device
from .batches import Index, pick
from .checks import require_x64
from .errors import InputError
from .generators import DirectGenerator, Pattern, Side, SwappedGenerator
from .patterns import read_side


class Points(eqx.Module):
    """The interpolation points of the two sides, or many sets of them.

    A complex entry stands for itself and its conjugate and adds 2 to the order; listing
    the conjugate too changes nothing. A real entry adds 1. A repeated entry matches one
    more derivative, as does an entry common to both sides. Points are values of s for a
    continuous-time plant, and of z for a discrete-time one.

    Under `jit` and `vmap` the order must follow from types alone: an entry of a complex
    type is a pair, one of a real type is a real point, and all are distinct. A list may
    mix the two, as in `[0.0, 1j * w]`. A set that turns out to hold a conjugate, a
    repeat or a real value of a complex type becomes NaN, which `sweep` reports as
    `Status.INVALID`. `Points` that are built outside and passed in may hold anything.

    So an IRKA step under `jit` takes one pole of each pair, and is NaN if a pair has
    split into two real poles:

        poles = model.poles()
        upper = poles[jnp.argsort(-poles.imag)[: model.order // 2]]
        model = jaxmm.interpolate(plant, jaxmm.Points(-upper))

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
        self.direct, self.direct_directions, first = read_side(
            direct, direct_directions, "direct"
        )
        self.swapped, self.swapped_directions, second = read_side(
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
                "counts twice, with its conjugate, and a real one once. Under jit and "
                "vmap, give only one entry of each conjugate pair."
            )

    @property
    def order(self) -> int:
        """The number of states of the model that interpolates here."""
        return self._patterns[0].order

    def __getitem__(self, index: Index) -> "Points":
        """One set of a batch, or several."""
        if self.direct.ndim < 2:
            raise InputError("These points are one set. Index a batch of sets instead.")
        return pick(self, self.direct.shape[:-1], index)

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


def patterns(points: Points) -> tuple[Pattern, Pattern]:
    """The static structure of the direct and the swapped side."""
    return points._patterns


def has_repeats(points: Points) -> bool:
    """Whether a point stands twice on one side, and so asks for a derivative."""
    return any(pattern.repeats for pattern in points._patterns)


def sides(points: Points, inputs: int, outputs: int) -> tuple[Side, Side]:
    """The direct and the swapped side of one set, with every direction filled in."""
    if as_points(points).direct.ndim != 1:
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
    """`points`, once it is known to be `Points` with one axis of sets at most."""
    if not isinstance(points, Points):
        raise InputError(
            f"points is a {type(points).__name__}. Wrap the values as "
            "jaxmm.Points(direct=..., swapped=...)."
        )
    if points.direct.ndim > 2:
        size = "×".join(map(str, points.direct.shape[:-1]))
        raise InputError(
            f"These points hold {size} sets, on more axes than one. Pick a row of sets "
            "with points[i], or map the call over the rows with jax.vmap."
        )
    return points


def as_batch(points: Points) -> Points:
    """The same sets with a leading axis, which one set lacks."""
    single = points.direct.ndim == 1
    return jax.tree.map(lambda x: x[None], points) if single else points
