"""From a family of plants to one model of them all."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core import limits
from .._core.arrays import is_staging, is_traced
from .._core.checks import as_count, as_positive, as_real, require_x64
from .._core.errors import InputError, ReductionError
from .._methods.method import AbstractMethod
from .._plants.plant import Plant
from .._search.reduce.orders import Orders, Tolerance, smallest_order
from .._search.result import Progress, ProgressCounter
from .._search.sweep.random_sets import as_order
from ._descent import FamilyFit
from ._local import Wanted
from ._model import in_words
from ._result import Result, assess, rms
from ._rounds import Rounds
from ._values import AbstractValues, Box, BuiltValues, ListedValues

# The most parameters. The values that a family needs grow quickly with their number.
_MOST_PARAMETERS = 10
# With a tolerance, the search aims this far below it, since the judges are few. It
# tries these orders above the first at which reducing afresh meets it.
_MARGIN, _FURTHER_ORDERS = 0.9, (0, 1, 2, 4)
# A guess at the fits to come, for the progress that is shown.
_FITS_TO_COME = 6


def reduce(
    build: Callable[[np.ndarray], Plant] | Iterable[tuple[ArrayLike, Plant]],
    low: ArrayLike | None = None,
    high: ArrayLike | None = None,
    order: int | None = None,
    *,
    tol: float | None = None,
    budget: int | None = None,
    method: AbstractMethod | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Result:
    """One model that is stable and close to the plant for every value in a box.

    The plant is built at a few values, and the model is fitted to all of them at once.
    More are added where the model is least certain, until it is within 2% of reducing
    afresh at values that are held out, or gains no more, or the budget is spent.

    Args:
        build: A function from a 1-D NumPy array p to a stable `Plant` of any kind, or
            to the matrices (A, B, C) or (A, B, C, D). It need not be traceable, and its
            plants may differ in their states. Or a list of pairs (p, plant).
        low: The lowest value of each of up to 10 parameters. For a list, the default is
            the lowest that it has.
        high: The highest, likewise.
        order: The number of states of the model.
        tol: Instead of `order`: find a small order with at most this `error`.
        budget: The most calls of `build`, those for held-out values included. The
            default is 46 for one parameter, 84 for two, 134 for three and 196 for four,
            and less for a large model.
        method: How a plant that is data is read, as in `jaxmm.reduce`: a `Fit`, or an
            `Experiment` without a time.
        seed: The same seed gives the same values and the same model.
        progress: Called with the work done so far and a guess at the total. Each plant
            counts, and each fit.

    Raises:
        InputError: If the request is malformed, `build` raises, or a plant is unstable
            or differs from the others in its channels. The message names the value.
        ReductionError: If no model meets the tolerance.
        KeyboardInterrupt: On Ctrl-C. This and the two errors have an attribute
            `result`, if they come once the work has begun: the best `Result` so far, or
            None.
    """
    require_x64()
    if is_traced(low, high) or is_staging():
        raise InputError(
            "parametric.reduce runs on the host. Call it outside jit, vmap and grad; "
            "the model that it gives works inside them."
        )
    pairs = None if callable(build) else _as_pairs(build)
    box = _as_box(low, high, pairs)
    if (order is None) == (tol is None):
        raise InputError(
            "Give either an order (order=) or a relative error to meet (tol=), and not "
            "both."
        )
    wanted = Wanted(
        order=None if order is None else as_order(order),
        tol=None if tol is None else as_positive(tol, "The tolerance"),
        method=method,
        seed=as_count(seed, "seed", least=0),
    )
    size = len(box.low)
    if budget is not None:
        if pairs is not None:
            raise InputError(
                "budget is for a function that builds plants. Leave it out, or give a "
                "shorter list."
            )
        budget = as_count(budget, "budget", least=2 * size + 4)
    search = _Search(wanted, progress)
    try:
        if callable(build):
            values = BuiltValues(build, budget, box, wanted, search.count)
        else:
            values = ListedValues(pairs or [], box, wanted, search.count)
        return search.run(values)
    except (InputError, ReductionError, KeyboardInterrupt) as stop:
        setattr(stop, "result", search.best_so_far())  # noqa: B010
        raise


class _Search:
    """Chooses the order, tells of its progress, and keeps the best fit so far."""

    def __init__(self, wanted: Wanted, progress: Progress | None) -> None:
        self._wanted, self._counter = wanted, ProgressCounter(progress)
        self._results: list[Result] = []
        self._unassessed: tuple[list[FamilyFit], AbstractValues] | None = None

    def run(self, values: AbstractValues) -> Result:
        """The result, at the order that is given or the first that meets `tol`."""
        tol = self._wanted.tol or np.inf
        if self._wanted.order is not None:
            orders = [self._wanted.order]
        else:
            orders = np.add(self._first_order(values, tol), _FURTHER_ORDERS).tolist()
        for order in orders:
            self._results.append(result := self._at_order(values, order))
            if result.error <= tol:
                self._counter.finish()
                return result
        best = min(self._results, key=lambda result: result.error)
        raise ReductionError(
            f"No model meets the tolerance {tol:g}. The least error is "
            f"{best.error:.3g}, at order {best.model.order} and from {values.count} "
            f"plants, where reducing afresh gives {best.afresh_error:.3g}. Use more "
            "plants, a narrower box or a higher tolerance. That model is this "
            "error's attribute `result`."
        )

    def best_so_far(self) -> Result | None:
        """The result of least error, with that of any search that was cut short."""
        if self._unassessed is not None:
            self._results.append(assess(*self._unassessed))
        return min(self._results, key=lambda result: result.error, default=None)

    def count(self) -> None:
        """Tell of one more plant or fit."""
        self._counter.advance(_FITS_TO_COME)

    def _at_order(self, values: AbstractValues, order: int) -> Result:
        form = values.form_for(order, len(values.fitted))

        def on_fit(fits: list[FamilyFit]) -> None:
            self._unassessed = fits, values
            self.count()

        enough = _MARGIN * (self._wanted.tol or 0.0)
        fits = Rounds(form, values, enough, on_fit).run()
        self._unassessed = None
        return assess(fits, values)

    def _first_order(self, values: AbstractValues, tol: float) -> int:
        """The lowest at which reducing afresh meets the tolerance."""

        def error_at(order: int, _: Tolerance) -> float:
            self.count()
            return rms([plant.afresh(order)[1] for plant in values.judges])

        return smallest_order(error_at, tol, _orders(values, tol))[0]


def _orders(values: AbstractValues, tol: float) -> Orders:
    each = [plant.orders_for(tol) for plant in values.judges]
    stop = max(orders.possible.stop for orders in each)
    return Orders(int(np.median([orders.guess for orders in each])), range(1, stop))


def _as_pairs(given: Any) -> list[tuple[np.ndarray, Plant]]:
    """The values and their plants, from a list of pairs or a dictionary."""
    items = given.items() if isinstance(given, Mapping) else given
    pairs: list[Any] = list(items) if isinstance(items, Iterable) else [None]
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        raise InputError(
            f"build is a {type(given).__name__}, and no list of pairs. Give a function "
            "from p to a plant, or a list of pairs (p, plant)."
        )
    pairs = [(_as_value(p, "A value in the list"), plant) for p, plant in pairs]
    for value, _ in pairs:
        if len(value) != len(pairs[0][0]):
            raise InputError(
                f"The list has both {in_words(pairs[0][0])} and {in_words(value)}. "
                "Give every value the same number of parameters."
            )
    count = len({tuple(value) for value, _ in pairs})
    if count < (least := 2 + (len(pairs[0][0]) if pairs else 1)):
        raise InputError(
            f"The list has plants at {count} values, too few to fit a model and check "
            f"it. Give at least {least}."
        )
    return pairs


def _as_value(given: ArrayLike, name: str) -> np.ndarray:
    value = np.atleast_1d(as_real(given, name))
    if value.ndim > 1 or not value.size:
        raise InputError(
            f"{name} has shape {value.shape}. Give a list with a number for each "
            "parameter."
        )
    return value


def _as_box(
    low: ArrayLike | None,
    high: ArrayLike | None,
    pairs: list[tuple[np.ndarray, Plant]] | None,
) -> Box:
    listed = np.array([value for value, _ in pairs or []])
    if pairs is not None and low is None and high is None:
        low, high = listed.min(axis=0), listed.max(axis=0)
    if low is None or high is None:
        raise InputError(
            "The box is not given whole. Give both low and high. With a list of plants "
            "you may leave both out, and give the order by its name: order=."
        )
    box = Box(_as_value(low, "low"), _as_value(high, "high"))
    if len({len(box.low), len(box.high), *listed.shape[1:]}) > 1:
        raise InputError(
            f"low has {len(box.low)} entries and high has {len(box.high)}. Give each a "
            "number for every parameter of the plant."
        )
    limits.check_limit(
        len(box.low), _MOST_PARAMETERS, "parameters", "Fix those that matter least."
    )
    for index, (first, last) in enumerate(zip(*box, strict=True)):
        if not first < last:
            raise InputError(
                f"p[{index}] ranges from {first:g} to {last:g}, so the box is "
                f"{'empty' if first == last else 'reversed'}. Give each low below its "
                "high, and leave out a parameter that does not vary."
            )
    for value in listed:
        if np.abs((value - box.low) / (box.high - box.low) - 0.5).max() > 0.5 + 1e-9:
            raise InputError(
                f"The list has a plant at {in_words(value)}, outside the box. Leave "
                "that plant out, or leave out low and high."
            )
    return box
