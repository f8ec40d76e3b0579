"""Local coordinates in which gradient descent moves a set of points.

They are log-polar: points span decades, and one learning rate must suit them all.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._core.arrays import Scalar, is_traced, namespace, to_device
from ..._core.errors import InputError
from ..._core.generators import Side
from ..._core.patterns import with_infinity
from ..._core.points import Points, as_batch, own_sides, sides, with_fields
from ..._core.statespace import StateSpace
from ..sweep.axis import spread

# For each side that the set has: "size", and unless held fixed, "angle", "directions",
# "amplitude" and "gain".
Coordinates = tuple[dict[str, Array], ...]

# The error changes within the width of a resonance as a point moves, and far more
# slowly with an amplitude. So a step moves an amplitude this many times as far.
_AMPLITUDE_SCALE = 5.0
# With `poles`, the learning rate is this share of a point's distance from the nearest.
# That distance counts up to the first share of the point's size, and all other
# coordinates move as if it were the second.
POLE_RATE, _WIDEST, _OTHER_STRIDE = 0.25, 0.5, 0.02
# With `poles`, no point on the axis lies more than this many half-widths above them
# all. There it would measure little but noise, and have no slope to come back by.
_REACH = 10.0
# Points within this many times their least separation count as touching.
_TIED = 1.5
# An entry of G or H moves as if it were at least this share of the largest.
_LEAST_GAIN = 1e-3
# The fields of `Points` that belong to each side.
_FIELDS = ("direct", "direct_directions", "G"), ("swapped", "swapped_directions", "H")


class Chart(eqx.Module):
    """Each point is its start times exp(size + i · angle), taken in the s-plane.

    So a step is a relative change, whatever the units, and a point on the axis stays
    there while its angle is held.

    With `amplitudes`, the direction of each direct point is also scaled by a factor
    of its own, and then all of them alike to keep the mean square of the input.
    """

    start: Points
    # The least distance to keep between frequencies on the axis.
    separation: Float[Array, ""] | None
    # The plant's poles, for steps that are to follow a point's distance from them.
    poles: Complex[Array, " poles"] | None
    channels: tuple[int, int] = eqx.field(static=True)
    discrete: bool = eqx.field(static=True)
    on_axis: bool = eqx.field(static=True)
    amplitudes: bool = eqx.field(static=True)

    def _sides(self) -> list[Side]:
        both = sides(self.start, *self.channels)
        return [both[k] for k in own_sides(self.start)]

    def _exponents(self, side: Side) -> Array:
        if not self.discrete:
            return side.values
        real = np.array(side.pattern.real)
        return jnp.log(jnp.where(real, jnp.abs(side.values), side.values))

    def origin(self) -> Coordinates:
        """The coordinates of `start`."""

        def zeros(side: Side, *more: str) -> dict[str, Array]:
            shapes = dict.fromkeys(("size", *more), side.values.shape)
            if not self.on_axis:
                shapes["angle"] = side.values.shape
            if side.directions.shape[1] > 1:
                shapes["directions"] = (2, *side.directions.shape)
            return {key: jnp.asarray(np.zeros(shape)) for key, shape in shapes.items()}

        origin = tuple(
            zeros(side, "amplitude") if self.amplitudes and k == 0 else zeros(side)
            for k, side in zip(own_sides(self.start), self._sides(), strict=True)
        )
        for gain in jax.tree.leaves((self.start.G, self.start.H)):
            origin[0]["gain"] = jnp.asarray(np.zeros(gain.shape))
        return origin

    def _values(self, side: Side, move: dict[str, Array]) -> Array:
        pair = np.logical_not(side.pattern.real)
        angle = move["angle"] * pair if "angle" in move else np.zeros(len(pair))
        values = self._exponents(side) * jnp.exp(jax.lax.complex(move["size"], angle))
        if self.discrete:
            values = jnp.exp(values) * jnp.where(pair, 1, jnp.sign(side.values.real))
        return values

    def points(self, coordinates: Coordinates) -> Points:
        """The points at `coordinates`."""
        start, moved = self.start, {}
        for k, side, move in zip(
            own_sides(start), self._sides(), coordinates, strict=True
        ):
            name, lines, gain = _FIELDS[k]
            moved[name] = with_infinity(self._values(side, move), side.pattern)
            moved[lines] = _directions(side, move, getattr(start, lines))
            if "gain" in move:
                moved[gain] = _gain(side, move["gain"], getattr(start, gain), axis=k)
        return with_fields(start, **moved)

    def strides(self, coordinates: Coordinates, steps: Coordinates) -> Coordinates:
        """An optimizer's steps, each scaled by how far the plant stays smooth there.

        Noise calls for small steps near a resonance, at which a point far from any
        would take too long to arrive.
        """
        if self.poles is None or self.separation is None:
            return steps
        values = jnp.concatenate(list(map(self._values, self._sides(), coordinates)))
        distances = jnp.abs(values[:, None] - self.poles[None]).min(axis=1)
        # A point pushes those that it is kept apart from, so moves no faster than they.
        tied = jnp.abs(values[:, None] - values[None]) <= _TIED * self.separation
        distances = jnp.where(tied, distances[None], jnp.inf).min(axis=1)
        widths = distances / jnp.maximum(jnp.abs(values), distances / _WIDEST)
        return tuple(
            {k: x * (sizes if k == "size" else _OTHER_STRIDE) for k, x in step.items()}
            for step, sizes in zip(steps, _by_side(widths, steps), strict=True)
        )

    def confine(self, coordinates: Coordinates) -> Coordinates:
        """The nearest coordinates that keep points right of the axis, and apart."""
        moves = tuple(map(self._right_of_axis, self._sides(), coordinates))
        if self.separation is None:
            return moves
        pairs = np.flatnonzero(~np.concatenate([x.pattern.real for x in self._sides()]))
        starts = jnp.concatenate([self._exponents(side) for side in self._sides()])
        starts = jnp.abs(starts[pairs])
        sizes = jnp.concatenate([move["size"] for move in moves])
        frequencies = starts * jnp.exp(sizes[pairs])
        if self.poles is not None:
            reach = jnp.abs(self.poles) - _REACH * self.poles.real
            frequencies = jnp.minimum(frequencies, reach.max())
        ranking = jnp.argsort(frequencies)
        apart = spread(frequencies[ranking], self.separation)
        frequencies = frequencies.at[ranking].set(apart)
        sizes = sizes.at[pairs].set(jnp.log(frequencies / starts))
        pieces = zip(moves, _by_side(sizes, moves), strict=True)
        return tuple(move | {"size": own} for move, own in pieces)

    def _right_of_axis(self, side: Side, move: dict[str, Array]) -> dict[str, Array]:
        if "angle" not in move:
            return move
        start = jnp.angle(self._exponents(side))
        limit = jnp.maximum(jnp.pi / 2, jnp.abs(start))
        return move | {"angle": jnp.clip(move["angle"], -limit - start, limit - start)}


def _by_side(entries: Array, coordinates: Coordinates) -> list[Array]:
    """An array with an entry for each point, cut into one for each side."""
    return jnp.split(entries, [len(move["size"]) for move in coordinates[:-1]])


def _gain(side: Side, move: Array, start: Array, axis: int) -> Array:
    """G or H, whose states are along `axis`. The two states of a pair move alike."""
    entry = side.pattern.slots // 2
    squares = jnp.sum(jax.lax.stop_gradient(start) ** 2, axis=1 - axis)
    sizes = jnp.sqrt((entry[:, None] == entry).astype(float) @ squares)
    sizes = jnp.maximum(sizes, _LEAST_GAIN * sizes.max())
    return start + jnp.expand_dims(sizes, 1 - axis) * move


def _directions(
    side: Side, move: dict[str, Array], given: Array | None
) -> Array | None:
    """One side's directions; those that were `given`, if they have no coordinates."""
    if "directions" not in move and "amplitude" not in move:
        return given
    directions, pair = side.directions, np.logical_not(side.pattern.real)[:, None]
    if "directions" in move:
        real, imaginary = move["directions"]
        length = jnp.linalg.norm(directions, axis=1, keepdims=True)
        directions += length * jax.lax.complex(real, imaginary * pair)
    if "amplitude" not in move:
        return directions

    def mean_square(directions: Array) -> Array:
        return jnp.sum((directions.real**2 + directions.imag**2) / (1.0 + pair))

    directions *= jnp.exp(_AMPLITUDE_SCALE * move["amplitude"])[:, None]
    return directions * jnp.sqrt(mean_square(side.directions) / mean_square(directions))


@eqx.filter_jit
def points_at(chart: Chart, coordinates: Coordinates) -> Points:
    """The allowed points nearest to `coordinates`."""
    return chart.points(chart.confine(coordinates))


def make_charts(
    system: StateSpace,
    points: Points,
    on_axis: bool,
    separation: Scalar | None,
    amplitudes: bool = False,
    poles: Array | None = None,
) -> Chart:
    """A chart around each set of `points`, stacked, for a plant like `system`."""
    points = as_batch(points)
    if len(points.direct) == 0:
        raise InputError(
            "The batch holds no set to start from. If no set of a sweep was stable, "
            "draw more, or use random_points(guided=True)."
        )
    discrete = system.dt is not None
    if on_axis and not is_traced(points):
        values = np.append(points.direct, points.swapped)
        offsets = np.abs(values) - 1 if discrete else np.real(values)
        if np.any(np.abs(offsets) > 1e-12 * np.abs(values)):
            raise InputError(
                "The points are to be held on the imaginary axis (the unit circle in "
                "discrete time), but do not start there. Give points such as "
                "1j * frequencies, or leave out on_axis and the experiment's time."
            )
    gaps = None
    if separation is not None:
        gaps = to_device(np.ones(len(points.direct)) * separation * (system.dt or 1.0))
    channels = system.inputs, system.outputs
    if poles is not None:
        poles = to_device(
            np.ones((len(points.direct), 1)) * namespace(poles).asarray(poles)
        )
    return Chart(points, gaps, poles, channels, discrete, on_axis, amplitudes)


def origin_shapes(charts: Chart) -> Coordinates:
    """The shapes of the coordinates in each of stacked charts."""
    return jax.eval_shape(lambda c: jax.tree.map(lambda x: x[0], c).origin(), charts)


def point_shapes(charts: Chart) -> Points:
    """The shapes of the sets that stacked charts give, with their directions."""
    return jax.eval_shape(
        lambda c, origin: jax.tree.map(lambda x: x[0], c).points(origin),
        charts,
        origin_shapes(charts),
    )
