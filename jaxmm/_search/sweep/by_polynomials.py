"""The fast route of `sweep`.

The barycentric form of a model gives its characteristic polynomial, and Routh's table
then its stability in O(order²). That settles most random sets, which are unstable. With
one input and one output the table gives the model's H2 norm too, and so its error if
the plant is in modal form.

Polynomials lose digits. So each set is scored twice, the second time with rounding
errors added on purpose, and is handed on as uncertain if the two differ.
"""

import functools
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.arrays import to_device
from ..._core.cache import kept
from ..._core.factored import Factored
from ..._core.generators import Side
from ..._core.points import Points, has_repeats, sides
from ..._core.status import Status
from ..._numerics import sections
from ..._numerics.sections import Sections, Split, denominators, numerators
from .by_projection import Score
from .expansions import Kautz, Modes, expand
from .loewner import Lanes, barycentric, determinant_weights

# Polynomials lose digits with their degree, and a set that is handed on costs twice.
_MAX_ORDER = 40
# The time grows with the square of the inputs, and past these projection is faster.
_MAX_INPUTS, _MAX_CHANNELS = 8, 64
# How closely the two squared errors must agree, and the two entries of Routh's table
# that show a model to be unstable. Looser limits would hand on fewer sets, and risk the
# promised 0.1%.
_AGREEMENT, _SAME_ENTRY = 3e-5, 0.05
_total = functools.partial(jnp.sum, axis=0)


class PolynomialScorer(eqx.Module):
    """A plant in continuous time, as W(rate · s) and scaled to ‖W‖ = 1.

    If `discrete`, that is the bilinear transform of the plant, and points follow it.
    """

    plant: Modes | Kautz
    rate: Float[Array, ""]
    rounding: Float[Array, ""]  # of ‖W‖², which both passes share
    channels: tuple[int, ...] = eqx.field(static=True)
    discrete: bool = eqx.field(static=True)

    def __call__(self, points: Points) -> Score:
        outputs, inputs = self.channels
        both = jax.vmap(lambda one: sides(one, inputs, outputs))(points)
        direct, swapped = map(self._lanes, both)
        gain, rounding, values = barycentric(self.plant, direct, swapped)

        def score(trial: Array) -> tuple[Array, Array]:
            moved = gain.plus(Split(trial * rounding.re, trial * rounding.im))
            weight = determinant_weights(direct, moved.conj())
            modal = inputs == outputs == 1 and isinstance(self.plant, Modes)
            value = values.at(0) if modal else None
            return self._score(direct, weight, value, 1 + trial * 2**-0.5)

        (squared, again), (entry, other) = jax.lax.map(score, np.array([0.0, 1.0]))
        stable = entry > 0
        agree = jnp.abs(squared - again) + self.rounding < _AGREEMENT * squared
        same = jnp.abs(entry - other) < _SAME_ENTRY * jnp.abs(entry)
        small = _total(rounding.size().sum(0)) < 1e-2 * _total(gain.size().sum(0))
        trusted = same & small & (agree | ~stable)
        status = jnp.where(stable, Status.OK, Status.UNSTABLE).astype(jnp.int8)
        return Score(jnp.where(stable, jnp.sqrt(squared), jnp.inf), status, ~trusted)

    def _lanes(self, side: Side) -> Lanes:
        s = given = Split(side.values.real.T, side.values.imag.T)
        if self.discrete:
            s = Split(s.re - 1, s.im).over(Split(s.re + 1, s.im))
        lines = Split(side.directions.real.T, side.directions.imag.T)
        s = Split(s.re / self.rate, s.im / self.rate)
        return Lanes(s, lines if len(lines.re) > 1 else None, side.pattern, given)

    def _score(
        self, direct: Lanes, weight: Split, value: Split | None, stretch: Array
    ) -> tuple[Array, Array]:
        """The squared error of Wr = Σ N/P / (1 + Σ D/P), or NaN without its `value` at
        the points, and the first entry of Routh's table that is not positive, or 1.

        The polynomials are formed in `stretch` · s, which changes only their rounding.
        """
        s, real = direct.values, np.array(direct.pattern.real)[:, None]
        P, D = denominators(s, real), numerators(s, weight, real)
        N = None if value is None else numerators(s, weight.times(value), real)
        given = filter(None, (P, D, N))
        parts = [[c2 * stretch**2, c1 * stretch, c0] for c2, c1, c0 in given]
        polynomials = sections.expand(jnp.array(parts), direct.pattern.order)
        energy, entry = sections.routh(*polynomials)
        entry = jnp.where(entry > 0, 1.0, entry / stretch)
        if N is None:
            return jnp.full_like(entry, jnp.nan), entry
        return 1 - 2 * self._inner(P, N, D) + energy * stretch, entry

    def _inner(self, *model: Sections) -> Array:
        """⟨W, Wr⟩, from Wr at the mirror images of the plant's poles."""
        poles, residues = cast(Modes, self.plant)
        mirrors = Split(-poles.re[:, None], -poles.im[:, None])

        def fractions(entry: tuple[Sections, ...]) -> tuple[Split, Split]:
            inverse = entry[0](mirrors).inverse()
            return entry[1](mirrors).times(inverse), entry[2](mirrors).times(inverse)

        above, below = sections.accumulate(fractions, model)
        values = above.over(Split(1 + below.re, below.im))
        return _total(residues.at(slice(None), 0).times(values).re)


def polynomial_scorer(plant: Factored, points: Points) -> PolynomialScorer | None:
    """The fast scorer for these sets, or None where the route does not apply."""
    system, resolvent = plant.system, plant.resolvent
    if resolvent.modes is None and not resolvent.frames:  # the plant is traced
        return None
    if points.order > _MAX_ORDER or has_repeats(points):
        return None
    if system.inputs > _MAX_INPUTS or system.D.size > _MAX_CHANNELS:
        return None
    if (found := kept(resolvent, "expansion", lambda: expand(plant))) is None:
        return None
    (expansion, rate), discrete = found, system.dt is not None
    return PolynomialScorer(
        expansion, to_device(rate), plant.series.rounding, system.D.shape, discrete
    )
