"""From a record as it was logged to one that can be fitted, with a note on each change.

1. Missed samples are put back on their grid, as missing.
2. Gross faults are taken out. A large sample alone proves nothing, as a blow and its
   response show. So values far from all others are only suspects, and go if the rest is
   fitted better without them.
3. A sample is added before a first step, and the inputs are shifted if dead time is
   asked for.
4. `completed` fills what is missing. The residual of its model shows further outliers,
   and the two steps repeat.
5. Any drift is subtracted.

Steps 2, 4 and 5 repair the record, which the user may forbid. A repair is made only if
the fit clearly fails without it. Outliers must also be far from a model that has not
seen them, and a drift must improve the prediction of held-out stretches. A drift that
falls short of that is kept as a rival reading.

A clean record passes through with one fit, its reference, which is needed anyway.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ..._core.discretization import Hold
from ..._core.errors import InputError, ReductionError
from ..._plants.record import Record, Run, deviations, with_runs, with_u0
from ..reference import DelaySearch
from ..validation import sample_times
from .delay import Delay, best_delay, delayed
from .drift import drifts_of
from .excitation import (
    check_lengths,
    check_signals,
    constant,
    label,
    most_states,
    shortfall,
)
from .fitter import Fitter, RecordModel
from .replay import Rival
from .rest import on_levels, with_first_step
from .signals import bridged, held, on_grid
from .simulation import simulate

# The most times that outliers are sought, each in the residual of a better fit.
_OUTLIER_ROUNDS = 4
# An outlier is this many standard deviations off. Fewer would flag heavy-tailed noise.
_OUTLIER_DEVIATIONS = 7.0
# The samples on each side that give the local noise. A burst of under half of them is
# found; more would be slow to follow the error that a blow or a step sets off.
_WINDOW = 25
# An error under this share of the output's spread is too small to harm a model.
_LEAST_OUTLIER = 0.02
# A fit clearly fails if outliers make its squared error this many times as large.
_CLEARLY = 1.5
# Suspects go if that lowers the squared error of the other samples to this share.
_REMOVAL_GAIN = 0.8
# The largest shares of an input's and of an output's samples that may be gross faults.
# That of an input is small, since a pulse is far from its other values too.
_INPUT_FAULTS, _OUTPUT_FAULTS = 0.05, 0.25
# The median and the upper quartile of the size of Gaussian noise of unit variance.
_MEDIAN_SIZE, _QUARTILE_SIZE = 0.675, 1.15

# The fill has settled once it moves by this share of the error on the other samples.
# Less would cost steps, and change the model by much less than its noise does.
_FILL_SETTLED = 0.01
# The most steps at one order, the earlier ones that each draws on, and the most times
# that the order is chosen anew, as a better fill uncovers weaker modes.
_FILL_STEPS, _ANDERSON_DEPTH, _FILL_ROUNDS = 30, 6, 3
# The orders that give a first fill, and the most steps at each.
_FIRST_ORDERS, _ROUGH_STEPS = (1, 2, 4), 8
# A higher order must lower the squared error to this share, or its fill is not taken: a
# needless mode would add a transient that no sample sees, and later fits would keep it.
_HIGHER_ORDER_GAIN = 0.9
# An extrapolated fill has overshot if it raises the error by this factor.
_OVERSHOT = 1.05

_REMEDY = "To keep it, give method=jaxmm.Fit(repair=False) (--no-repair)."


class Prepared(NamedTuple):
    """A record that is ready to be fitted."""

    fitter: Fitter  # the inputs of its record are delayed
    delay: Delay
    record: Record  # the fitter's, without the delay
    added: bool  # whether each experiment has gained a sample before its first
    notes: tuple[str, ...]
    rivals: tuple[Rival, ...]


def prepared(
    record: Record,
    hold: Hold,
    discrete: bool,
    repair: bool,
    delay_for: DelaySearch | None = None,
) -> Prepared:
    """Mend a record, and fit it. `delay_for` is given if dead time is asked for."""
    check_lengths(record)
    record, fitter_of = on_grid(record, hold), functools.partial(Fitter, hold=hold)
    logged, no_outputs = record, np.zeros(record.y.shape, bool)
    inputs, suspects = np.zeros(record.u.shape, bool), no_outputs
    if repair:
        inputs, suspects = _gross_faults(record, lambda x: fitter_of(x, discrete=False))
    record, added, notes = with_first_step(_without(record, inputs, suspects))
    check_signals(record)
    # The suspects are put back, to be judged again by the model of the rest.
    raw = _with_outputs(record, _without(logged, inputs, no_outputs), added)

    def find_delay(record: Record) -> Delay:
        fitter = fitter_of(record, discrete=discrete)
        if delay_for is None:
            return Delay()
        return best_delay(fitter, delay_for.order, delay_for.tol)

    def unfilled(record: Record) -> Fitter:
        late = delayed(record, delay.seconds)
        return fitter_of(late, discrete=discrete, feedthrough=delay.feedthrough)

    def fit(record: Record) -> Fitter:
        fitter = unfilled(record)
        if lack := shortfall(fitter.record, fitter.even_runs, order=1):
            raise InputError(lack)
        return completed(fitter)

    delay, first = find_delay(record), record
    record, fitter = _without_outliers(raw, record, fit) if repair else (raw, fit(raw))
    faults = np.isnan(_tails(record, logged)) & ~np.isnan(logged.y)
    notes += _on_samples(logged, inputs, faults)
    clear, likely = drifts_of(fitter) if repair else ({}, {})
    if clear:
        notes += [_on_drift(record, *each) for each in clear.items()]
        record = _without_drifts(record, clear)
    if delay_for and record is not first:
        delay = find_delay(record)
    if clear or (delay_for and record is not first):
        fitter = fit(record)
    rivals = []
    if likely:
        steady = unfilled(_without_drifts(record, likely))
        rivals.append(Rival(steady, _on_likely_drift(record, likely)))
    if (rest := fitter.reference.rest) and rest.rival is not None:
        taken, other = (fitter.levels[0][k] for k in (rest.level, rest.rival))
        rivals.append(Rival(unfilled(with_u0(record, other)), on_levels(taken, other)))
    return Prepared(fitter, delay, record, added, tuple(notes), tuple(rivals))


def _tails(record: Record, like: Record) -> np.ndarray:
    """The outputs, cut at the front to the lengths of another record's runs."""
    pairs = zip(record.runs, like.runs, strict=True)
    return np.concatenate([run.y[-len(other.y) :] for run, other in pairs])


def _with_outputs(record: Record, source: Record, added: bool) -> Record:
    """The record with the outputs of `source`, after any sample that was `added`."""
    pairs = zip(record.runs, source.runs, strict=True)
    runs = [a._replace(y=np.vstack([a.y[: int(added)], b.y])) for a, b in pairs]
    return with_runs(record, runs)


def _without_outliers(
    raw: Record, record: Record, fit: Callable[[Record], Fitter]
) -> tuple[Record, Fitter]:
    """The record `raw` less its outliers, and the fitter for that.

    `record` is a first guess at it.
    """
    fitter = fit(record)
    for _ in range(_OUTLIER_ROUNDS):
        marks = []
        for run, now, found in zip(
            raw.runs, record.runs, fitter.simulated, strict=True
        ):
            marked, seen = np.isnan(now.y) & ~np.isnan(run.y), -len(found)
            channels = run.y[seen:].T, found.T, marked[seen:].T
            marked[seen:] = np.column_stack(list(map(_residual_faults, *channels)))
            marks.append(marked)
        trial = _without(raw, np.zeros(raw.u.shape, bool), np.concatenate(marks))
        if np.array_equal(np.isnan(trial.y), np.isnan(record.y)):
            break
        check_signals(trial)
        record, fitter = trial, fit(trial)
    return record, fitter


def _without_drifts(record: Record, drifts: dict[int, list[np.ndarray]]) -> Record:
    runs = [run._replace(y=run.y.copy()) for run in record.runs]
    for output, parts in drifts.items():
        for run, drift in zip(runs, parts, strict=True):
            run.y[-len(drift) :, output] -= drift
    return with_runs(record, runs)


def _on_drift(record: Record, output: int, drifts: list[np.ndarray]) -> str:
    largest = max((x[np.argmax(np.abs(x))] for x in drifts), key=abs)
    return (
        f"{label('Output', output, record.output_names)} has a drift of {largest:+.3g} "
        "that the input does not explain. It is taken out before the fit, so the model "
        "and its error are those of the rest. " + _REMEDY
    )


def _on_likely_drift(record: Record, drifts: dict[int, list[np.ndarray]]) -> str:
    outputs = " and ".join(label("Output", k, record.output_names) for k in drifts)
    return (
        f"{outputs} may drift: a trend fits the record as well as a slow response "
        "does. None is taken out. If the sensor is steady, say so by "
        "method=jaxmm.Fit(repair=False) (--no-repair); if not, subtract its drift."
    )


def _on_samples(record: Record, inputs: np.ndarray, outputs: np.ndarray) -> list[str]:
    """Notes on the missing samples, and on the marked inputs and outputs."""
    faults = "dropouts or outliers"
    kinds = (
        ("Output", np.isnan(record.y), "missing samples", "left out"),
        ("Output", outputs, faults, "left out"),
        ("Input", inputs, faults, "replaced by the value before"),
    )
    notes = []
    for kind, marks, what, fate in kinds:
        names = record.input_names if kind == "Input" else record.output_names
        for channel in np.flatnonzero(marks.any(axis=0)).tolist():
            rows = np.flatnonzero(marks[:, channel])
            notes.append(
                f"{label(kind, channel, names)} has {what}, which are {fate}: "
                f"{len(rows)} of {len(marks)}, at {_places(record, rows)}."
            )
    return notes


def _places(record: Record, rows: np.ndarray) -> str:
    """The first few stretches of rows, as samples counted from 1 and as times."""
    stretches = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
    times, places = sample_times(record), []
    for each in stretches[:5]:
        place = f"{each[0] + 1}"
        if len(each) > 1:
            place += f"–{each[-1] + 1}"
        if record.dt is not None:
            place += f" ({times[each[0]]:.6g} s)"
        places.append(place)
    noun = "samples" if len(rows) > 1 else "sample"
    more = " and later" if len(stretches) > len(places) else ""
    return f"{noun} {', '.join(places)}{more}"


def _remote(x: np.ndarray, share: float, apart: float = 1.0) -> np.ndarray:
    """Mark the values, up to a `share` of them, that lie far from all the others.

    They lie beyond the outermost gap on either side that is `apart` times as wide as
    the range of the others.
    """
    found, ordered = np.zeros(len(x), bool), np.sort(x[~np.isnan(x)])
    count = max(int(share * len(ordered)), 1)
    for sign, values in ((1, ordered), (-1, -ordered[::-1])):
        # Faults on the other side do not count in the range, nor does their gap.
        gaps, spans = np.diff(values), values[-1] - values
        low = np.flatnonzero(gaps[:count] > 10 * spans[1 : count + 1])
        start = low[-1] + 1 if len(low) and spans[low[-1] + 1] > 0 else 0
        wide = np.flatnonzero((gaps > apart * (values[:-1] - values[start]))[-count:])
        if len(wide):
            found |= sign * x > values[len(gaps) - count + wide[-1]]
    return found


def _suspects(signals: np.ndarray, share: float, apart: float = 1.0) -> np.ndarray:
    """Mark the remote values of each channel."""
    return np.column_stack([_remote(x, share, apart) for x in signals.T])


def _without(record: Record, inputs: np.ndarray, outputs: np.ndarray) -> Record:
    """The record with the marked inputs held and the marked outputs missing."""
    ends = np.cumsum([len(run.u) for run in record.runs])[:-1]
    pairs = (record.u, inputs), (record.y, outputs)
    u, y = (np.split(np.where(marked, np.nan, x), ends) for x, marked in pairs)
    parts = zip(u, y, record.runs, strict=True)
    return with_runs(record, [Run(held(a), b, run.times) for a, b, run in parts])


def _gross_faults(
    record: Record, fitter_of: Callable[[Record], Fitter]
) -> tuple[np.ndarray, np.ndarray]:
    """The inputs and outputs that are so far off that no fit could start with them."""
    inputs, outputs = np.zeros(record.u.shape, bool), np.zeros(record.y.shape, bool)
    for _ in range(4):  # a code such as 9.9e37 hides one such as −999
        more = _outermost(_without(record, inputs, outputs), fitter_of)
        if not (more[0].any() or more[1].any()):
            break
        inputs, outputs = inputs | more[0], outputs | more[1]
    return inputs, outputs


def _outermost(
    record: Record, fitter_of: Callable[[Record], Fitter]
) -> tuple[np.ndarray, np.ndarray]:
    """Mark the remotest inputs and outputs, if a rough fit is better without them."""
    u, y = record.u, record.y
    inputs, outputs = _suspects(u, _INPUT_FAULTS), _suspects(y, _OUTPUT_FAULTS)
    blow = inputs.any()
    # Without what makes it vary, a signal would say nothing.
    inputs[:, constant([held(np.where(inputs, np.nan, u))])] = False
    outputs[:, constant([bridged(np.where(outputs, np.nan, y))])] = False
    no_u, no_y = np.zeros_like(inputs), np.zeros_like(outputs)
    if not inputs.any() and not (outputs.any() and _suspects(u, share=0.45).any()):
        return inputs, outputs
    others = np.where(outputs, np.nan, y)

    def cost(marked_inputs: np.ndarray, marked_outputs: np.ndarray) -> float:
        trial = _without(record, marked_inputs, marked_outputs)
        simulated = np.concatenate(fitter_of(trial).roughly_simulated(order=4))
        return float(np.nanmean(((others - simulated) / deviations([others])) ** 2))

    raw = cost(no_u, no_y)
    mended = cost(no_u, outputs) if outputs.any() else raw
    if inputs.any():
        both = cost(inputs, outputs)
        # Where no rough fit is of use, as with a long delay, a code speaks for itself.
        coded = min(raw, mended) > 0.9 and _is_code(u, inputs)
        if both < _REMOVAL_GAIN * min(raw, mended) or coded:
            return inputs, outputs
    # An initial state can pass for a fault in the first samples, and spare the rest.
    plain = not blow and mended < 0.5 and _suspects(y, _OUTPUT_FAULTS, apart=3.0).any()
    return no_u, outputs if mended < _REMOVAL_GAIN * raw or plain else no_y


def _is_code(u: np.ndarray, suspects: np.ndarray) -> bool:
    """Whether the suspects are a logger's code: a row of nines, or a huge number."""
    sizes = np.unique(np.abs(u[suspects]))
    nines = (set(f"{size:.10g}") <= set("9.") and size >= 999 for size in sizes)
    return bool(sizes[0] > 1e30 or all(nines))


def _residual_faults(
    y: np.ndarray, simulated: np.ndarray, suspects: np.ndarray
) -> np.ndarray:
    """The samples of one output that a model of the others shows to be faults.

    This is Hampel's identifier: a fault exceeds a multiple of a running median of the
    size of the residual.
    """
    size, trusted = np.nan_to_num(np.abs(y - simulated)), ~(np.isnan(y) | suspects)
    if trusted.sum() < _WINDOW:
        return suspects
    resolution = np.diff(np.unique(y[trusted])).min(initial=np.ptp(y[trusted]))
    noise = np.quantile(size[trusted], 0.75) / _QUARTILE_SIZE
    limit = max(
        _OUTLIER_DEVIATIONS * noise,
        2.5 * resolution,
        _LEAST_OUTLIER * np.std(y[trusted]),
    )
    if not (far := size > limit).any():
        return far
    usual = np.where(trusted, size, noise)
    centre = scipy.ndimage.median_filter(usual, _WINDOW, mode="reflect") / _MEDIAN_SIZE
    sides = np.pad(centre, _WINDOW // 2 + 1, "edge")
    local = np.maximum(sides[: len(y)], sides[-len(y) :])
    # Where the output moves fast, a slight error in timing looks like a spike.
    moves = np.abs(np.diff(simulated, prepend=simulated[0]))
    swift = scipy.ndimage.maximum_filter1d(moves, 5)
    stands_out = size > np.maximum(_OUTLIER_DEVIATIONS * local, swift / 2)
    faults = far & (suspects | stands_out)
    # A sensor at the end of its range tells the truth, as far as it can.
    ends = np.isin(y, (y[trusted].min(), y[trusted].max()))
    saturated = scipy.ndimage.binary_opening(ends & trusted, np.ones(3)) > 0
    # A value that recurs among the faults is the logger's code for no reading.
    values, counts = np.unique(y[faults], return_counts=True)
    codes = [x for x in values[counts > 2] if np.mean(faults[y == x]) > 0.3]
    faults = (faults | np.isin(y, codes) | _stuck(y, size, far)) & ~saturated
    plain, repaired = (np.sum(size[kept] ** 2) for kept in (..., ~faults))
    return faults if plain > _CLEARLY * repaired else faults & suspects


def _stuck(y: np.ndarray, size: np.ndarray, far: np.ndarray) -> np.ndarray:
    """Mark the runs of one repeated value from which the model moves far away."""
    starts = np.flatnonzero(np.append(True, y[1:] != y[:-1]))
    stops, stuck = np.append(starts[1:], len(y)), np.zeros(len(y), bool)
    long = (stops - starts >= 3) & (stops - starts <= len(y) // 5)
    long &= np.logical_or.reduceat(far, starts)
    repeats_are_rare = len(starts) > 0.9 * (len(y) - np.sum((stops - starts)[long]))
    for start, stop in zip(starts[long], stops[long], strict=True):
        # A coarse or noiseless sensor repeats itself too, but does not then catch up.
        catches_up = stop < len(y) and far[stop - 1] and size[stop] < size[stop - 1] / 3
        if catches_up or (repeats_are_rare and start > 0):
            stuck[start + (not far[start]) : stop] = True
    return stuck


def completed(fitter: Fitter) -> Fitter:
    """The fitter, with each missing output filled by its own reference.

    This is expectation-maximization (Isaksson, 1993). The Fourier transform needs every
    sample, so a missing one is filled with the model's own simulation, and the model is
    fitted again. At the fixed point those samples have no error and no slope in it: the
    fit is that of the others alone.
    """
    if not any(np.isnan(run.y).any() for run in fitter.record.runs):
        return fitter
    # A high order would follow the straight lines of the first fill, and keep to them.
    missing = np.isnan(fitter.record.y)
    least = np.inf
    has_gaps = np.any(missing[1:] & missing[:-1])
    for order in _FIRST_ORDERS:
        if has_gaps and order <= most_states(fitter.record) // 2:
            with contextlib.suppress(ReductionError):
                start = fitter.model(order, quick=True)
                trial, error = _settled(fitter, start, _ROUGH_STEPS)
                if error**2 + 1e-12 < _HIGHER_ORDER_GAIN * least:
                    fitter, least = trial, error**2 + 1e-12
    for _ in range(_FILL_ROUNDS):
        order = fitter.reference.model.order
        fitter = _settled(fitter, fitter.reference, _FILL_STEPS)[0]
        if fitter.reference.model.order == order:
            break
    return fitter


def _settled(fitter: Fitter, fitted: RecordModel, steps: int) -> tuple[Fitter, float]:
    """The fitter with the fill that models like `fitted` converge to, and their error.

    Anderson's acceleration gets there in a few steps even if a long stretch is missing.
    """
    record, measured = fitter.record, fitter.record.y
    missing, ends = np.isnan(measured), np.cumsum([len(run.u) for run in record.runs])
    scale = np.broadcast_to(fitter.output_scale, measured.shape)

    def filled_with(values: np.ndarray) -> Fitter:
        y = measured.copy()
        y[missing] = values * scale[missing]
        pairs = zip(record.runs, np.split(y, ends[:-1]), strict=True)
        filled = with_runs(record, [run._replace(y=part) for run, part in pairs])
        return fitter.of(record, filled)

    fill, images, moves = (fitter.filled.y / scale)[missing], [], []
    least, best = np.inf, (fill, fitted)
    for _ in range(steps):
        simulated = np.concatenate(simulate(fitted.model, record, fitter.hold)) / scale
        error = np.sqrt(np.mean((measured / scale - simulated)[~missing] ** 2))
        if error > _OVERSHOT * least and len(images) > 1:
            (fill, fitted), images, moves = best, [], []
        else:
            images.append(simulated[missing])
            moves.append(images[-1] - fill)
            if error < _OVERSHOT * least:
                least, best = min(error, least), (images[-1], fitted)
            if np.sqrt(np.mean(moves[-1] ** 2)) < _FILL_SETTLED * error + 1e-10:
                break
            slopes, bases = (
                np.diff(x[-_ANDERSON_DEPTH:], axis=0).T for x in (moves, images)
            )
            weights = np.linalg.lstsq(slopes, moves[-1], rcond=1e-6)[0]
            fill = images[-1] - bases @ weights
        fitted = filled_with(fill).refitted(fitted)
    return filled_with(best[0]), float(least)
