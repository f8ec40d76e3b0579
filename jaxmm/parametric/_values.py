"""Where the plants come from, and on which of them a fit is judged."""

import abc
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._core.errors import InputError
from .._core.limits import check_limit
from .._plants.plant import Plant
from ._form import Form
from ._kernel import Kernel, natural_kernel
from ._local import Local, Wanted, require_alike
from ._model import in_words

# The rows of the dual: values × order × (inputs + outputs). A step takes about a second
# at the first number, which holds unless a budget is given, and 2 GB at the second.
_USUAL_ROWS, _MOST_ROWS = 3000, 8000
# Each round adds this share of the values so far, and at least so many. Smaller rounds
# would waste fewer plants at the end, and take more fits.
_GROWTH, _LEAST_ADDED = 0.5, 4
# Those two held-out values in warped coordinates, and the fewest others that they join.
_NEAR_CORNERS, _LEAST_FOR_CORNERS = (-0.98, 0.98), 4
# The most parts that a list is cut into, to be left out in turn. Each takes a fit.
_FOLDS = 6


class Box(NamedTuple):
    """The range of each parameter."""

    low: np.ndarray
    high: np.ndarray

    def shares(self, plants: Sequence[Local]) -> np.ndarray:
        """The values of some plants, as shares of the ranges."""
        values = np.array([plant.value for plant in plants])
        return np.clip((values - self.low) / (self.high - self.low), 0, 1)

    def value(self, shares: np.ndarray) -> np.ndarray:
        """The value at these shares. It is exact at the ends."""
        value = (1 - shares) * self.low + shares * self.high
        return np.clip(value, self.low, self.high)


class Split(NamedTuple):
    """The plants that one fit is made to, and those that it is judged on."""

    seen: Sequence[Local]
    unseen: Sequence[Local]


class AbstractValues(abc.ABC):
    """The plants so far.

    Attributes:
        box: The range of each parameter.
        fitted: The plants that a model is fitted to. The list only grows.
        judges: The plants at which its error is taken.
    """

    def __init__(self, box: Box, wanted: Wanted, on_plant: Callable[[], None]) -> None:
        self.box, self._wanted, self._on_plant = box, wanted, on_plant
        self.fitted: list[Local] = []
        self.judges: list[Local] = []

    @property
    def count(self) -> int:
        """The number of plants."""
        return len({*self.fitted, *self.judges})

    def form_for(self, order: int, count: int) -> Form:
        """That of a model, once it is known that so many values can be fitted."""
        like = self.fitted[0].outline
        form = Form(order, like.inputs, like.outputs)
        check_limit(
            count * form.freedoms,
            _MOST_ROWS,
            "unknowns, the values times the order times the inputs and outputs,",
            "Ask for a lower order, or use fewer channels or fewer plants.",
        )
        return form

    def room(self, form: Form) -> int:
        """How many plants the next round would add to `fitted`."""
        return 0

    def extend(self, kernel: Kernel, count: int) -> None:  # noqa: B027
        """Add so many."""

    @property
    @abc.abstractmethod
    def splits(self) -> list[Split]:
        """The first has all that is `fitted`. Each judge is unseen once, in turn."""

    def _local(self, value: np.ndarray, plant: Plant, checked: bool) -> Local:
        local = Local(value, plant, self._wanted, checked)
        require_alike((self.fitted or [local])[0], local)
        self._on_plant()
        return local


class BuiltValues(AbstractValues):
    """Plants that a function builds, at most `budget` of them.

    The judges are never fitted. They are a Latin hypercube over the box, and a value
    near its lowest and its highest corner, where an error may rise too steeply for so
    few others to show it.
    """

    def __init__(
        self,
        build: Callable[[np.ndarray], Plant],
        budget: int | None,
        box: Box,
        wanted: Wanted,
        on_plant: Callable[[], None],
    ) -> None:
        super().__init__(box, wanted, on_plant)
        self._rng, size = np.random.default_rng(wanted.seed), len(box.low)
        self._rows = _MOST_ROWS if budget else _USUAL_ROWS
        budget = budget or 20 + 20 * size + 6 * size**2
        self._build, self._budget, kernel = build, budget, natural_kernel(*box)
        # The ends come early, since a plant is likeliest to fail there.
        for shares in kernel.unwarped(np.zeros(size)), np.zeros(size), np.ones(size):
            self.fitted.append(self._built(shares))
        form = self.form_for(wanted.order or 1, 3 + size)
        count = min(8 + 3 * size, budget // 4)
        strata = self._rng.permuted(np.tile(np.arange(count), (size, 1)), axis=1).T
        held_out = list((strata + self._rng.uniform(size=strata.shape)) / count)
        if count >= _LEAST_FOR_CORNERS:
            held_out += [kernel.unwarped(np.full(size, x)) for x in _NEAR_CORNERS]
        for shares in held_out:
            self.judges.append(self._built(shares, checked=True, keep_matrices=False))
        first = min(4 * size + size**2 + 1, 9 * size)
        self._add(kernel, max(min(first, self._left(form)), size))

    def room(self, form: Form) -> int:
        wanted = max(int(_GROWTH * len(self.fitted)), _LEAST_ADDED)
        # A small remainder is not worth a round of its own.
        left = max(self._left(form), 0)
        return left if left < 1.6 * wanted else wanted

    def extend(self, kernel: Kernel, count: int) -> None:
        self._add(kernel, count, keep_matrices=False)

    @property
    def splits(self) -> list[Split]:
        return [Split(self.fitted, self.judges)]

    def _left(self, form: Form) -> int:
        """The plants that the budget and the size of the dual still allow."""
        most = self._rows // form.freedoms
        return min(most - len(self.fitted), self._budget - self.count)

    def _add(self, kernel: Kernel, count: int, keep_matrices: bool = True) -> None:
        known = self.box.shares(self.fitted)
        for shares in kernel.most_telling(known, count, self._rng):
            self.fitted.append(self._built(shares, keep_matrices=keep_matrices))

    def _built(
        self, shares: np.ndarray, checked: bool = False, keep_matrices: bool = True
    ) -> Local:
        """The plant at a value. Its matrices are large, and serve only for a start."""
        value = self.box.value(shares)
        try:
            plant = self._build(value.copy())
        except Exception as error:
            raise InputError(
                f"build raised {type(error).__name__} at {in_words(value)}: {error} "
                "Mend it, or narrow the box to leave that value out."
            ) from error
        local = self._local(value, plant, checked)
        local.matrices = local.matrices if keep_matrices else None
        return local


class ListedValues(AbstractValues):
    """Plants that are given. All are fitted, and errors are cross-validated.

    Each fold has a fit of its own from the start. One that has ever seen a plant keeps
    a trace of it in the spare coordinates of its neighbours, and would flatter.

    A value at a corner is never left out, since the others could only extrapolate.
    """

    def __init__(
        self,
        pairs: Sequence[tuple[np.ndarray, Plant]],
        box: Box,
        wanted: Wanted,
        on_plant: Callable[[], None],
    ) -> None:
        super().__init__(box, wanted, on_plant)
        for value, plant in pairs:
            self.fitted.append(self._local(value, plant, checked=True))
            self.form_for(wanted.order or 1, len(pairs))
        values = np.array([value for value, _ in pairs])
        at_ends = (values == values.min(axis=0)) | (values == values.max(axis=0))
        inner = ~at_ends.all(axis=1) | at_ends.all()
        # Plants at one value are left out together, and neighbours apart.
        _, ranks = np.unique(values[inner], axis=0, return_inverse=True)
        ranks = ranks.ravel() % _FOLDS
        plants = np.array(self.fitted)[inner]
        self._folds = [list(plants[ranks == rank]) for rank in np.unique(ranks)]
        self.judges = [plant for fold in self._folds for plant in fold]

    @property
    def splits(self) -> list[Split]:
        rests = ([x for x in self.fitted if x not in fold] for fold in self._folds)
        return [Split(self.fitted, []), *map(Split, rests, self._folds)]
