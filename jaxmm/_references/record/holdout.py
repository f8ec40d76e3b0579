"""Hold-out validation: a model is judged on samples that it was not fitted to.

The usual split is in time. It is unfair where the input changes character, as after one
blow or in a chirp; a quarter of the frequencies is then held out instead. A graded grid
of times shows more than any spectrum of it, so there a quarter of the samples is.
"""

import dataclasses
import functools

import numpy as np

from ..._core.statespace import StateSpace
from ..._plants.record import Record, centred, deviations, with_runs
from ..validation import Validation, sample_times, summary
from .excitation import shortfall
from .fitter import Fitter, RecordModel
from .preparation import completed
from .signals import resampled, split_frequencies, transformed_length
from .simulation import simulate

# The octaves below the Nyquist frequency in which the two parts' inputs are compared.
# More would reach frequencies of which a short part holds too few cycles to tell.
_BANDS = 8
# A shorter experiment is not cut in two, as its last quarter would tell too little.
_LEAST_SAMPLES = 64
# In each part, every input must have this share of its variance in the whole record.
_LEAST_VARIANCE = 0.2
# In no band may the held-out part have more than this many times the other's variance,
# or the model would be judged at frequencies that it has not seen.
_MOST_EXCESS = 5
# In neither part may this share of an output's samples be missing.
_MOST_MISSING = 0.7


def _splits(record: Record) -> list[tuple[Record, Record, str]]:
    """Ways to split the record in time, the most telling first."""
    runs, splits = record.runs, []
    if len(runs) > 2:
        kept = 3 * len(runs) // 4
        where = f"{len(runs) - kept} of the {len(runs)} experiments"
        splits.append((runs[:kept], runs[kept:], where))
    if not record.period and min(len(run.u) for run in runs) >= _LEAST_SAMPLES:
        heads = [run.cut(slice(3 * len(run.u) // 4)) for run in runs]
        tails = [run.cut(slice(3 * len(run.u) // 4, None)) for run in runs]
        splits.append((heads, tails, "the last quarter of the samples"))
    return [(with_runs(record, a), with_runs(record, b), s) for a, b, s in splits]


def _band_powers(whole: Fitter, part: Record) -> np.ndarray:
    """The variance of each input in each band, as a share of the whole record's."""
    powers = np.zeros((part.inputs, _BANDS))
    for run in part.runs:
        u = resampled(run, whole.step, whole.hold).u / whole.input_scale
        u = u[: transformed_length(len(u))]
        power = np.abs(np.fft.rfft(u.T)[:, 1:]) ** 2 * (2 * len(run.u) / len(u) ** 2)
        frequencies = np.arange(1, power.shape[1] + 1) / len(u)
        # Bands grow by a factor of 2, down from the Nyquist frequency.
        bands = np.minimum(-np.log2(2 * frequencies), _BANDS - 1).astype(int)
        powers += [np.bincount(bands, channel, _BANDS) for channel in power]
    return powers[whole.varied] / part.samples


def _is_fair(whole: Fitter, train: Record, held: Record) -> bool:
    """Whether both parts are excited alike, unlike after one blow or in a chirp."""
    seen, unseen = _band_powers(whole, train), _band_powers(whole, held)
    excited = min(seen.sum(axis=1).min(), unseen.sum(axis=1).min()) > _LEAST_VARIANCE
    moves = all(deviations([run.y for run in p.runs]).all() for p in (train, held))
    return bool(excited and moves and np.all(unseen < _MOST_EXCESS * seen + 0.01))


def _only(record: Record, held: bool) -> Record:
    """The record with the outputs of every fourth sample alone, or without them."""
    kept = [(np.arange(len(run.y)) % 4 == 2) == held for run in record.runs]
    pairs = zip(record.runs, kept, strict=True)
    runs = [run._replace(y=np.where(x[:, None], run.y, np.nan)) for run, x in pairs]
    return with_runs(record, runs)


class Holdout:
    """A record split in two: by time if that is fair, and otherwise by frequency."""

    def __init__(self, whole: Fitter) -> None:
        self._whole = whole
        self._by_time = None
        splits = zip(_splits(whole.filled), _splits(whole.record), strict=True)
        for filled, (train, held, where) in splits:
            present = all(
                np.isnan(x.y).mean(axis=0).max() < _MOST_MISSING for x in (train, held)
            )
            if present and _is_fair(whole, filled[0], filled[1]):
                fitter = whole.of(train, filled[0])
                # The whole record's fill has seen the samples that are held out.
                self._by_time = completed(fitter), held, where
                break

    @functools.cached_property
    def _thinned(self) -> Fitter:
        whole = self._whole
        if whole.graded:
            return whole.of(_only(whole.record, held=False), whole.filled)
        return whole.of(whole.record, whole.filled, thinned=True)

    def trial(self, order: int, quick: bool = False) -> tuple[RecordModel, Validation]:
        """The model of this order for one part, and how it does on the other."""
        fitter = self._by_time[0] if self._is_split_in_time(order) else self._thinned  # pyright: ignore[reportOptionalSubscript]
        fitted = fitter.model(order, quick=quick)
        return fitted, self.validation(fitted.model)

    def validation(self, model: StateSpace) -> Validation:
        """How a model does on the part that is held out at its order."""
        if self._by_time is None or not self._is_split_in_time(model.order):
            return (
                self._in_samples(model)
                if self._whole.graded
                else self._in_frequency(model)
            )
        _, held, where = self._by_time
        return dataclasses.replace(self._in_time(held, model), held_out=where)

    def _is_split_in_time(self, order: int) -> bool:
        """Whether a split in time is fair, and leaves enough to fit this order."""
        if self._by_time is None:
            return False
        fitter = self._by_time[0]
        return shortfall(fitter.record, fitter.even_runs, order) is None

    def _in_time(self, held: Record, model: StateSpace) -> Validation:
        record, hold = self._whole.record, self._whole.hold
        if len(held.runs) < len(record.runs):
            return summary(held, simulate(model, held, hold))
        # The state carries on. Chosen anew, it would flatter high orders.
        outputs, tails = simulate(model, record, hold, known=3 / 4), []
        for run, y in zip(held.runs, outputs, strict=True):
            error = run.y - y[-len(run.y) :]
            offset = np.fmax.reduce(error - centred(error), axis=0)
            tails.append(y[-len(run.y) :] + np.nan_to_num(offset))
        validation = summary(held, tails)
        clocks = np.split(sample_times(record), np.cumsum(list(map(len, outputs)))[:-1])
        times = np.concatenate([clock[3 * len(clock) // 4 :] for clock in clocks])
        return dataclasses.replace(validation, times=times)

    def _in_samples(self, model: StateSpace) -> Validation:
        record = self._whole.record
        outputs = simulate(model, self._thinned.record, self._whole.hold)
        fit = summary(_only(record, held=True), outputs).fit
        where = "every fourth sample"
        return dataclasses.replace(summary(record, outputs), fit=fit, held_out=where)

    def _in_frequency(self, model: StateSpace) -> Validation:
        whole = self._whole
        outputs = simulate(model, whole.record, whole.hold)
        validation = summary(whole.record, outputs)
        runs = [
            resampled(run._replace(y=np.nan_to_num(run.y - y)), whole.step, whole.hold)
            for run, y in zip(whole.record.runs, outputs, strict=True)
        ]
        held = split_frequencies(whole.spectrum(runs))[1]
        error = sum(np.sum(np.abs(block.y) ** 2, axis=(1, 2)) for block in held.blocks)
        # The error is set against a quarter of the output's whole energy, which is 1.
        # The energy at these frequencies is a matter of chance if the spectrum has
        # peaks.
        present = 1 - np.isnan(validation.measured).mean(axis=0)
        fit = 100 * (1 - np.sqrt(4 * error / present))
        where = "a quarter of the frequencies"
        return dataclasses.replace(validation, fit=fit, held_out=where)
