"""Local coordinates in which gradient descent moves a set of points.

They are log-polar: points span decades, and one learning rate must suit them all.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.arrays import is_traced, to_device
from ..._core.errors import InputError
from ..._core.generators import Side
from ..._core.points import Points, as_batch, patterns, sides
from ..._core.statespace import StateSpace
from ..sweep.axis import spread

# For each side: "size", and unless held fixed, "angle" and "directions".
Coordinates = tuple[dict[str, Array], dict[str, Array]]


class Chart(eqx.Module):
    """Each point is its start times exp(size + i · angle), taken in the s-plane.

    So a step is a relative change, whatever the units, and a point on the axis stays
    there while its angle is held.
    """

    start: Points
    # The least distance to keep between frequencies on the axis.
    separation: Float[Array, ""] | None
    channels: tuple[int, int] = eqx.field(static=True)
    discrete: bool = eqx.field(static=True)
    on_axis: bool = eqx.field(static=True)

    def _sides(self) -> tuple[Side, Side]:
        return sides(self.start, *self.channels)

    def _exponents(self, side: Side) -> Array:
        if not self.discrete:
            return side.values
        real = np.array(side.pattern.real)
        return jnp.log(jnp.where(real, jnp.abs(side.values), side.values))

    def origin(self) -> Coordinates:
        """The coordinates of `start`."""

        def zeros(side: Side) -> dict[str, Array]:
            shapes = {"size": side.values.shape}
            if not self.on_axis:
                shapes["angle"] = side.values.shape
            if side.directions.shape[1] > 1:
                shapes["directions"] = (2, *side.directions.shape)
            return {key: jnp.asarray(np.zeros(shape)) for key, shape in shapes.items()}

        direct, swapped = self._sides()
        return zeros(direct), zeros(swapped)

    def _moved(self, side: Side, move: dict[str, Array]) -> tuple[Array, Array | None]:
        pair = np.logical_not(side.pattern.real)
        angle = move["angle"] * pair if "angle" in move else np.zeros(len(pair))
        values = self._exponents(side) * jnp.exp(jax.lax.complex(move["size"], angle))
        if self.discrete:
            values = jnp.exp(values) * jnp.where(pair, 1, jnp.sign(side.values.real))
        if "directions" not in move:
            return values, None
        real, imaginary = move["directions"]
        length = jnp.linalg.norm(side.directions, axis=1, keepdims=True)
        return values, side.directions / length + real + 1j * imaginary * pair[:, None]

    def points(self, coordinates: Coordinates) -> Points:
        """The points at `coordinates`."""
        direct, swapped = map(self._moved, self._sides(), coordinates)
        return eqx.tree_at(
            lambda p: (p.direct, p.direct_directions, p.swapped, p.swapped_directions),
            self.start,
            (*direct, *swapped),
            is_leaf=lambda leaf: leaf is None,
        )

    def confine(self, coordinates: Coordinates) -> Coordinates:
        """The nearest coordinates that keep points right of the axis, and apart."""
        direct, swapped = map(self._right_of_axis, self._sides(), coordinates)
        if self.separation is None:
            return direct, swapped
        pairs = np.flatnonzero(~np.concatenate([p.real for p in patterns(self.start)]))
        starts = jnp.concatenate([self._exponents(side) for side in self._sides()])
        starts = jnp.abs(starts[pairs])
        sizes = jnp.append(direct["size"], swapped["size"])
        frequencies = starts * jnp.exp(sizes[pairs])
        ranking = jnp.argsort(frequencies)
        apart = spread(frequencies[ranking], self.separation)
        frequencies = frequencies.at[ranking].set(apart)
        sizes = sizes.at[pairs].set(jnp.log(frequencies / starts))
        count = len(direct["size"])
        return direct | {"size": sizes[:count]}, swapped | {"size": sizes[count:]}

    def _right_of_axis(self, side: Side, move: dict[str, Array]) -> dict[str, Array]:
        if "angle" not in move:
            return move
        start = jnp.angle(self._exponents(side))
        limit = jnp.maximum(jnp.pi / 2, jnp.abs(start))
        return move | {"angle": jnp.clip(move["angle"], -limit - start, limit - start)}


@eqx.filter_jit
def points_at(chart: Chart, coordinates: Coordinates) -> Points:
    """The allowed points nearest to `coordinates`."""
    return chart.points(chart.confine(coordinates))


def make_charts(
    system: StateSpace, points: Points, on_axis: bool, separation: float | None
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
        gaps = to_device(np.full(len(points.direct), separation * (system.dt or 1.0)))
    return Chart(points, gaps, (system.inputs, system.outputs), discrete, on_axis)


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
