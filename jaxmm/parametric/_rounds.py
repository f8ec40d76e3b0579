"""The search at one order: starts, and then rounds of a new kernel and more values."""

import itertools
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from .._search.threads import one_blas_thread
from . import _starts
from ._descent import FamilyFit
from ._form import Form
from ._kernel import Kernel, natural_kernel
from ._local import guide_costs
from ._misfit import Misfit
from ._values import AbstractValues

# A fit is finished at this multiple of the error of reducing afresh, or at this error,
# under which the kernel's rounding begins to count.
_AS_GOOD, _EXACT = 1.02, 1e-7
# A round that lowers the error by less than this factor has stalled.
_STALLED = 0.97
# One such round ends a search that is within the first factor of reducing afresh. It
# takes four in a row if the judges are worse than the fitted values by the second.
_NEARLY_AS_GOOD, _UNDERSAMPLED = 1.1, 1.3
# The rounds that are run for the kernel's sake, even with no plant to add.
_LEAST_ROUNDS = 2
# The weight of the fitted values' errors in the choice among fits. The judges are few,
# and may all miss a corner where the model is poor.
_FITTED_WEIGHT = 0.25
# Squared errors at the judges tie if they are within this factor.
_TIE = 1.02
# The first smoothing of a round is at least this share of the squared error that is
# still to be gained, which counts up to the second number.
_LEAST_SMOOTHING, _MOST_EXCESS = 0.03, 0.03
# The smoothings of a round are this factor apart. Each takes these steps, and must
# lower the score by the last factor for another to be tried.
_ROUGHER, _STEPS, _TOLERANCE, _WORTH_GOING_ON = 10.0, 6, 4e-3, 0.98
# A fit is stuck if its error at the fitted values is this factor above that of their
# guides; smoothing alone accounts for less. So many starts from another constant are
# then tried, each on the latest kernel.
_STUCK, _RESTARTS = 1.8, 3
# A second fit is kept while its cost at the fitted values is under this share of the
# best one's, and each round lowers its own score by as much. It may yet win.
_PROMISING = 0.7


class Scored(NamedTuple):
    """A fit for each of the `splits`, all made by the same steps; with the mean squared
    error at the judges, and that of the first fit at its own values."""

    fits: list[FamilyFit]
    unseen: float
    seen: float

    @property
    def score(self) -> float:
        """What the choice among fits minimizes."""
        return self.unseen + _FITTED_WEIGHT * self.seen

    def beats(self, other: "Scored") -> bool:
        """Whether this is the better. In a tie, it is the one with more values."""
        if len(self.fits[0].shares) == len(other.fits[0].shares):
            return self.score < other.score
        return self.unseen < _TIE * other.unseen or self.score < other.score


class Rounds:
    """The search for one form.

    Args:
        form: The model's sizes.
        values: The plants.
        enough: The error at which the search may end, whatever reducing afresh gives.
        on_fit: Called with the best fits so far, whenever some have been scored.
    """

    def __init__(
        self,
        form: Form,
        values: AbstractValues,
        enough: float,
        on_fit: Callable[[list[FamilyFit]], None],
    ) -> None:
        self._form, self._values, self._on_fit = form, values, on_fit
        errors = [plant.afresh(form.order)[1] for plant in values.judges]
        self._afresh = float(np.mean(np.square(errors)))
        self._goal = max(_AS_GOOD**2 * self._afresh, enough**2, _EXACT**2)
        self._best: Scored | None = None
        self._restarts = _RESTARTS

    @property
    def _record(self) -> Scored:
        """The best fit so far, once there is one."""
        return cast(Scored, self._best)

    def run(self) -> list[FamilyFit]:
        """The best fits."""
        kept, stalled = self._started(), 0
        for done in itertools.count():
            best, room = self._record, self._values.room(self._form)
            spent = not room and done >= _LEAST_ROUNDS
            # A start has too few values to be taken on the judges' word.
            is_met = done > 0 and best.unseen <= self._goal
            if is_met or spent or stalled >= self._patience(best):
                break
            kept = self._next_round(kept, room)
            has_gained = self._record.unseen < _STALLED**2 * best.unseen
            stalled = 0 if has_gained else stalled + 1
        return self._record.fits

    def _patience(self, best: Scored) -> int:
        """The number of stalled rounds that end the search."""
        if best.unseen <= _NEARLY_AS_GOOD**2 * self._afresh:
            return 1
        guides = guide_costs(self._form, self._values.fitted).mean()
        gap = best.unseen * guides > _UNDERSAMPLED**2 * best.seen * self._afresh
        return 4 if gap else 2

    @one_blas_thread()
    def _started(self) -> list[Scored]:
        """The fits that are worth going on with. Later starts are tried as needed."""
        form, box, splits = self._form, self._values.box, self._values.splits
        kernel, starts = natural_kernel(*box), []
        for plants, _ in splits:
            places = kernel.warped(box.shares(plants))
            central = plants[int(np.argmin(np.linalg.norm(places, axis=1)))]
            starts.append(_starts.from_constant(form, kernel, box, plants, central))
        found = [first := self._tuned(starts)]
        if first.unseen > self._goal:
            common = (
                _starts.from_common_basis(form, box, plants, first.unseen)
                for plants, _ in splits
            )
            starts = list(itertools.takewhile(lambda fit: fit is not None, common))
            if len(starts) == len(splits):
                found.append(self._tuned(cast(list[FamilyFit], starts)))
        return _promising(found + self._restarted(first))

    def _restarted(self, stuck: Scored) -> list[Scored]:
        """A new start, from the plant that a fit misses most, if it misses much."""
        form, box, starts = self._form, self._values.box, []
        guides = guide_costs(form, self._values.fitted).mean()
        is_stuck = stuck.seen > _STUCK**2 * guides + _EXACT**2
        if not (is_stuck and self._restarts and self._record.unseen > self._goal):
            return []
        self._restarts -= 1
        for fit, (plants, _) in zip(stuck.fits, self._values.splits, strict=True):
            worst = plants[int(np.argmax(fit.costs - guide_costs(form, plants)))]
            starts.append(_starts.from_constant(form, fit.kernel, box, plants, worst))
        return [self._tuned(starts)]

    def _next_round(self, kept: list[Scored], count: int) -> list[Scored]:
        """The fits on their likeliest kernels, with so many more plants."""
        values, expected = self._values, natural_kernel(*self._values.box)
        with one_blas_thread():
            kernels = [each.fits[0].likeliest_kernel(expected) for each in kept]
        values.extend(kernels[0], count)  # where the user's code has all the threads
        return self._refitted(kept, kernels)

    @one_blas_thread()
    def _refitted(self, kept: list[Scored], kernels: list[Kernel]) -> list[Scored]:
        values, box, found = self._values, self._values.box, []
        for before, kernel in zip(kept, kernels, strict=True):
            pairs = zip(before.fits, values.splits, strict=True)
            after = self._tuned(
                [_starts.extended(fit, kernel, box, seen) for fit, (seen, _) in pairs]
            )
            if not found or after.score < max(
                _PROMISING * before.score, found[0].score
            ):
                found.append(after)
        return _promising(found + self._restarted(min(found, key=lambda x: x.seen)))

    def _tuned(self, fits: list[FamilyFit]) -> Scored:
        """The best on a path of falling smoothings, from one above the start's.

        A high one also straightens the spare coordinates, which a low one cannot.
        """
        targets = [[x.target for x in seen] for seen, _ in self._values.splits]
        path = [self._scored(fits)]
        excess = min(abs(self._record.unseen - self._afresh), _MOST_EXCESS)
        excess = max(excess, _EXACT**2)
        smoothing = _ROUGHER * fits[0].smoothing
        smoothing = float(np.clip(smoothing, _LEAST_SMOOTHING * excess, excess))
        while len(path) < 3 or path[-1].score < _WORTH_GOING_ON * path[-2].score:
            pairs = zip(path[-1].fits, targets, strict=True)
            fits = [fit.descended(x, smoothing, _STEPS, _TOLERANCE) for fit, x in pairs]
            path.append(self._scored(fits))
            smoothing /= _ROUGHER
        return min(path, key=lambda each: each.score)

    def _scored(self, fits: list[FamilyFit]) -> Scored:
        box, pairs = self._values.box, zip(fits, self._values.splits, strict=True)
        costs = [
            Misfit(
                self._form, plant.target, fit.coordinates(box.shares([plant])[0])
            ).cost
            for fit, (_, unseen) in pairs
            for plant in unseen
        ]
        scored = Scored(fits, float(np.mean(costs)), float(fits[0].costs.mean()))
        if self._best is None or scored.beats(self._best):
            self._best = scored
        self._on_fit(self._record.fits)
        return scored


def _promising(fits: list[Scored]) -> list[Scored]:
    """The best, and the closest to its own values if that is much closer."""
    best = min(fits, key=lambda each: each.score)
    closest = min(fits, key=lambda each: each.seen)
    return [best, closest] if closest.seen < _PROMISING * best.seen else [best]
