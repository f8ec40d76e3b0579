"""A method together with one plant: what `sweep`, `optimize` and `reduce` call."""

import abc
import functools
from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import PRNGKeyArray

from .._core.checks import channel_names
from .._core.families import model_at
from .._core.generators import infinity_error
from .._core.moments import Moments, realize
from .._core.points import Points, as_points, has_infinity, is_one_sided
from .._core.statespace import StateSpace, replace
from .._references.reference import DelaySearch, Reference

# A pytree, so that new values do not compile again, that works under `jit` and `vmap`.
MomentFunction = Callable[..., Moments]


class Options(NamedTuple):
    """What `reduce` may ask of the experiments that give a reference."""

    delay: DelaySearch | None = None
    on_run: Callable[[], None] | None = None  # called after each run of a black box


class BoundMethod(abc.ABC):
    """It lives for one call of the public API, on the host, and may cache."""

    # Whether the moments differ from those of the reference by more than its
    # uncertainty. A model must then come from them, so its points are searched for.
    has_own_moments: bool = False
    # Whether it gives the moments at infinity, which are Markov parameters.
    reaches_infinity: bool = False

    def admitted(self, points: object) -> Points:
        """A user's points, once the method is known to reach them."""
        points = as_points(points)
        if has_infinity(points) and not self.reaches_infinity:
            raise infinity_error()
        return points

    @abc.abstractmethod
    def moments(self, points: Points) -> Moments:
        """The plant's moments at one set of points."""

    @abc.abstractmethod
    def _build_reference(self) -> Reference: ...

    @functools.cached_property
    def reference(self) -> Reference:
        """What models are judged against. Moments alone may not need it."""
        return self._build_reference()

    @property
    def separation(self) -> float | None:
        """As `AbstractMethod.separation_for` gives it."""
        return None

    def interpolate(self, points: Points, compiled: bool = True) -> StateSpace:
        """The model that matches `moments(points)` on both sides. A caller that needs
        only one, at distinct points, may ask for a route that is not `compiled`."""
        return realize(self.moments(points))

    def moment_function(
        self, like: Points, rehearsal: bool = False
    ) -> MomentFunction | None:
        """What a sweep calls for each set that is shaped `like` this one; None if the
        exact moments of the reference serve. A `rehearsal` may run on the reference in
        place of the plant, which is quicker."""
        return None

    @property
    def key(self) -> PRNGKeyArray | None:
        """The key of the noise in the moments, if other draws of that can be made. Then
        what `moment_function` gives takes a key too, after the points."""
        return None

    def redrawn(self, key: PRNGKeyArray) -> "BoundMethod":
        """The method with another `key`."""
        raise NotImplementedError

    def scored_model(self, points: Points) -> StateSpace:
        """The model whose error a sweep gives for a two-sided set."""
        return self.interpolate(points, compiled=False)

    def model_of(self, points: Points) -> StateSpace:
        """`scored_model` for any set."""
        if is_one_sided(points):
            return self.one_sided_model(points, self.reference.like)
        return self.scored_model(points)

    def one_sided_model(self, points: Points, like: object) -> StateSpace:
        """The model that the set's poles, G or H pick, with the names of `like`."""
        return replace(model_at(self.moments(points), points), **channel_names(like))
