"""Where a model interpolates its plant."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Complex, Float
from numpy.typing import ArrayLike

from .arrays import to_device
from .batches import Index, pick
from .checks import require_x64
from .errors import InputError
from .generators import DirectGenerator, Pattern, Side, SwappedGenerator, infinity_error
from .patterns import with_infinity
from .point_sets import read_one_sided, read_two_sided
from .printing import with_values


class Points(eqx.Module):
    """The interpolation points of the two sides, or many sets of them.

    A complex entry stands for itself and its conjugate and adds 2 to the order; listing
    the conjugate too changes nothing. A real entry adds 1. A repeated entry matches one
    more derivative, as does an entry common to both sides. Points are values of s for a
    continuous-time plant, and of z for a discrete-time one. An entry `numpy.inf` adds 1
    and matches the next Markov parameter: CB, then CAB. In a batch it must stand in the
    same place in every set.

    Under `jit` and `vmap` the order must follow from types alone: an entry of a complex
    type is a pair, one of a real type is a real point, and all are distinct. A list may
    mix the two, as in `[0.0, 1j * w]`. A set that turns out to hold a conjugate, a
    repeat or a real value of a complex type becomes NaN, which `sweep` reports as
    `Status.INVALID`. So does a traced infinity. `Points` that are built outside and
    passed in may hold anything.

    So an IRKA step under `jit` takes one pole of each pair, and is NaN if a pair has
    split into two real poles:

        poles = model.poles()
        upper = poles[jnp.argsort(-poles.imag)[: model.order // 2]]
        model = jaxmm.interpolate(plant, jaxmm.Points(-upper))

    A set with `poles`, `G` or `H` is one-sided. It has either direct or swapped points,
    and its model is that of `direct_model` or `swapped_model`: with `poles`, in modal
    states.

    Args:
        direct: The eigenvalues of S, of shape (entries,) or (sets, entries).
        swapped: The eigenvalues of Q. In a two-sided set, a side that is left out is
            the same as the other. In a one-sided set it is empty.
        direct_directions: A vector d of input weights for each entry: W(s) d is
            matched. By default the entries take the inputs in turn.
        swapped_directions: A vector d of output weights for each entry: dᵀ W(s) is
            matched. By default the entries take the outputs in turn.
        poles: The poles to assign, as entries like those of a side: one row for all
            sets, or a row for each. `optimize` holds them.
        G: The free parameter of a direct set, of shape (order, inputs) or
            (sets, order, inputs). `optimize` moves it with the points.
        H: That of a swapped set, of shape (outputs, order) or (sets, outputs, order).
    """

    # `jax.jit(points.generators)` hashes the points, and arrays have no hash.
    __hash__ = object.__hash__

    direct: Complex[Array, "*sets direct_entries"]
    swapped: Complex[Array, "*sets swapped_entries"]
    direct_directions: Complex[Array, "*sets direct_entries inputs"] | None
    swapped_directions: Complex[Array, "*sets swapped_entries outputs"] | None
    _patterns: tuple[Pattern, Pattern] = eqx.field(static=True, repr=False)
    poles: Complex[Array, "*sets pole_entries"] | None = None
    G: Float[Array, "*sets order inputs"] | None = None
    H: Float[Array, "*sets outputs order"] | None = None
    _pole_pattern: Pattern | None = eqx.field(static=True, repr=False, default=None)

    def __init__(
        self,
        direct: ArrayLike | None = None,
        swapped: ArrayLike | None = None,
        direct_directions: ArrayLike | None = None,
        swapped_directions: ArrayLike | None = None,
        *,
        poles: ArrayLike | None = None,
        G: ArrayLike | None = None,
        H: ArrayLike | None = None,
    ) -> None:
        require_x64()
        if direct is None and swapped is None:
            raise InputError("No points are given. Give direct, swapped or both.")
        given = (direct, direct_directions), (swapped, swapped_directions)
        if poles is None and G is None and H is None:
            (first, second), family = read_two_sided(*given), (None,) * 4
        else:
            first, second, family = read_one_sided(*given, poles, G, H)
        self.poles, self.G, self.H, self._pole_pattern = family
        self.direct, self.direct_directions = first[:2]
        self.swapped, self.swapped_directions = second[:2]
        self._patterns = first[2], second[2]

    def __repr__(self) -> str:
        return with_values(self)

    @property
    def order(self) -> int:
        """The number of states of the model that interpolates here."""
        return self._patterns[0].order

    def __len__(self) -> int:
        """The number of sets in a batch."""
        if self.direct.ndim < 2:
            raise TypeError("These points are one set, not a batch. Read their order.")
        return self.direct.shape[0]

    def __bool__(self) -> bool:
        """True, for one set too, which has no length to tell it by."""
        return True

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
        input. Q and R are built the same way and transposed. A one-sided set has its
        points in both. No generator has a point at infinity.
        """
        if has_infinity(self):
            raise infinity_error()
        return generators_of(self, inputs, outputs)


def generators_of(
    points: Points, inputs: int, outputs: int
) -> tuple[DirectGenerator, SwappedGenerator]:
    """`Points.generators`, with an F for a side that has points at infinity."""
    direct, swapped = sides(points, inputs, outputs)
    first, second = ((x.matrix(), x.gain(), x.mass()) for x in (direct, swapped))
    second = (None if matrix is None else matrix.T for matrix in second)
    return DirectGenerator(*first), SwappedGenerator(*second)  # pyright: ignore[reportArgumentType]


def with_fields(points: Points, **fields: Array | None) -> Points:
    """The same sets, unchecked, with other arrays in some fields."""
    fields = {name: value for name, value in fields.items() if value is not None}
    return eqx.tree_at(
        lambda p: [getattr(p, name) for name in fields],
        points,
        list(fields.values()),
        is_leaf=lambda leaf: leaf is None,
    )


def patterns(points: Points) -> tuple[Pattern, Pattern]:
    """The static structure of the direct and the swapped side."""
    return points._patterns


def has_repeats(points: Points) -> bool:
    """Whether a point stands twice on one side, and so asks for a derivative."""
    return any(pattern.repeats for pattern in points._patterns)


def has_infinity(points: Points) -> bool:
    """Whether a point is at infinity, and so asks for a Markov parameter."""
    return any(pattern.infinite for pattern in points._patterns)


def own_sides(points: Points) -> tuple[int, ...]:
    """The sides on which the model matches: 0 for the direct, and 1 for the swapped."""
    both = points.direct, points.swapped
    return tuple(k for k, values in enumerate(both) if values.shape[-1])


def is_one_sided(points: Points) -> bool:
    """Whether the model is picked from a family, by poles, G or H."""
    return len(own_sides(points)) == 1


def is_plain(points: Points) -> bool:
    """Whether the set is two-sided, and finite and distinct on each side."""
    return not (has_repeats(points) or has_infinity(points) or is_one_sided(points))


def assigned_poles(points: Points) -> tuple[Array, Pattern] | None:
    """What `read_poles` gave for a one-sided set, if it has poles."""
    if points.poles is None or points._pole_pattern is None:
        return None
    return points.poles, points._pole_pattern


def side_values(points: Points) -> tuple[Array, Array]:
    """The direct and the swapped points. Moments have two sides, so those of a
    one-sided set stand on both."""
    values = [(points.direct, points.swapped)[k] for k in own_sides(points)]
    return values[0], values[-1]


def sides(points: Points, inputs: int, outputs: int) -> tuple[Side, Side]:
    """The direct and the swapped side of one set, with every direction filled in."""
    if as_points(points).direct.ndim != 1:
        raise InputError(
            f"These points hold {len(points.direct)} sets, where one is needed. Pick "
            "one with points[i], or pass them all to jaxmm.sweep."
        )
    first, second = patterns(points)
    direct, swapped = side_values(points)
    return (
        _side(direct, points.direct_directions, first, inputs, "inputs"),
        _side(swapped, points.swapped_directions, second, outputs, "outputs"),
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
    finite = with_infinity(values, pattern, 1.0) if pattern.infinite else values
    return Side(finite, directions, pattern)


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
