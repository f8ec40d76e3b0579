"""Mend the faults of a logger's clock: times logged twice, missed samples, pauses."""

import contextlib
from datetime import timedelta

import numpy as np

from ..._core import limits
from ..._core.errors import InputError
from .steps import even_step
from .table import Column, Sampling, Sheet

# The most samples in a row that are put back. Bridging more would invent too much of
# the input; a split instead costs the fit an unknown initial state.
LONGEST_BRIDGE = 10
# Once mended, times this close to a grid, as a share of its step, are put on it. That
# shifts the phase by under 2° at a tenth of the Nyquist frequency.
_LOGGER_JITTER = 0.1
# A simulator may write the two sides of an event this share of a step apart.
_SAME_INSTANT = 1e-3
# More repeats than this, and than a tenth of the rows, come from a clock with too few
# digits, whose rows are all samples.
_FEW_REPEATS = 8


def mend(
    sheet: Sheet, clock: Column, times: np.ndarray, signals: list[Column], has_dt: bool
) -> Sampling:
    """The sampling that `times` show, in their own unit. The sheet gains the notes.

    Args:
        sheet: The table.
        clock: The column that the times come from.
        times: The time of each row.
        signals: The columns of samples, which show whether a repeat is an event.
        has_dt: Whether the user gave the step, so that a coarse clock can be ignored.
    """
    _check_order(sheet, clock, times)
    steps = np.diff(times)
    repeated = _repeats(times)
    events = repeated.any() and (sheet.is_timed or _are_events(repeated, signals))
    if not events and steps.min() >= 0 and (step := even_step(times)):
        return Sampling(step)
    many = repeated.sum() > max(_FEW_REPEATS, len(steps) / 10)
    if repeated.all() or (many and not events):
        if has_dt:
            return Sampling()
        at = np.argmax(repeated)
        raise InputError(
            f"Time stands still at row {sheet.row(at + 1)}: {_shown(clock, times[at])} "
            f"comes twice, and {repeated.sum()} rows in all repeat a time. Save time "
            "with more digits, or give the step in seconds with --dt."
        )
    if repeated.any():
        at = np.argmax(repeated)
        sheet.guesses.append(
            f"The time {_shown(clock, times[at])} is logged again in row "
            f"{sheet.row(at + 1)}{_in_all(repeated.sum(), 'repeats')}. The last row of "
            "each time is kept."
        )
    return _close_gaps(sheet, clock, times, np.flatnonzero(~np.append(repeated, False)))


def _shown(clock: Column, time: float) -> str:
    """A time as its column has it: a date, a time of day or a number."""
    if clock.kind != "number":
        with contextlib.suppress(OverflowError):
            elapsed = timedelta(seconds=float(time))
            text = str(clock.origin + elapsed if clock.origin else elapsed)
            return text.rstrip("0") if "." in text else text
    return f"{time:.13g}"


def _in_all(count: int | np.integer, things: str) -> str:
    return f" ({count} {things} in all)" if count > 1 else ""


def _check_order(sheet: Sheet, clock: Column, times: np.ndarray) -> None:
    """Refuse time that goes back, unless a new header begins a new run there."""
    for at in np.flatnonzero(np.diff(times) < 0):
        above, below = np.searchsorted(
            sheet.headers, [sheet.row(at), sheet.row(at + 1)]
        )
        if above == below:
            raise InputError(
                f"Time goes back at row {sheet.row(at + 1)}, from "
                f"{_shown(clock, times[at])} to {_shown(clock, times[at + 1])}. Sort "
                "the rows, or give each run a file of its own."
            )


def _repeats(times: np.ndarray) -> np.ndarray:
    """Whether the time of each row but the last comes again in the next."""
    steps = np.diff(times)
    exact = steps == 0
    near = (steps >= 0) & (steps <= _SAME_INSTANT * np.quantile(steps, 0.75))
    # Among a solver's uneven steps, a tiny one is a step like any other.
    if near.sum() > exact.sum() and not near.all() and steps.min() >= 0:
        return near if even_step(times[~np.append(near, False)]) else exact
    return exact


def _are_events(repeated: np.ndarray, signals: list[Column]) -> bool:
    """Whether a signal stands still at every repeat, too often for it to be chance."""
    if repeated.mean() > 0.7:  # an event takes two rows or three
        return False
    for column in signals:
        if column.values.ndim == 1:
            still = np.diff(column.values) == 0
            chance = np.mean(still[~repeated]) ** repeated.sum()
            if still[repeated].all() and chance < 1e-3:
                return True
    return False


def _gaps(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The samples that each step misses, and whether it ends an experiment."""
    forward = steps[steps > 0]
    usual = np.median(forward)
    long = steps > 1.6 * usual
    regular = np.abs(forward - usual) <= 0.25 * usual
    # A solver's steps shrink as well as grow, and a change of rate gives a long run.
    in_runs = np.count_nonzero(long[1:] & long[:-1]) > long.sum() / 2
    few = np.count_nonzero(~regular) <= max(1, len(steps) / 10)
    if not few or in_runs or forward.min() <= usual / 2 or not regular.any():
        return np.zeros(len(steps), int), steps < 0
    missed = np.where(long, np.round(steps / forward[regular].mean()) - 1, 0)
    ends = (steps < 0) | (missed > LONGEST_BRIDGE)
    return np.where(ends, 0, missed).astype(int), ends


def _close_gaps(
    sheet: Sheet, clock: Column, times: np.ndarray, kept: np.ndarray
) -> Sampling:
    """Put back missed samples among the `kept` rows, and split at long gaps."""
    if not (np.diff(times[kept]) > 0).any():
        raise InputError(f"Time never advances in {clock.title}. Give a longer record.")
    missed, ends = _gaps(np.diff(times[kept]))

    def jump(where: np.ndarray) -> str:
        before, after = map(int, kept[np.argmax(where > 0) :][:2])
        return (
            f"Time jumps from {_shown(clock, times[before])} to "
            f"{_shown(clock, times[after])} at row {sheet.row(after)}"
            + _in_all(np.count_nonzero(where), "such jumps")
        )

    if missed.any():
        count = f"{missed.sum()} missed samples are"
        sheet.guesses.append(
            f"{jump(missed)}. {count if missed.sum() > 1 else 'The missed sample is'} "
            "left out of the fit, with the input filled in."
        )
    if ends.any():
        sheet.guesses.append(
            f"{jump(ends)}. The record is split there into experiments."
        )
    places = np.append(0, np.cumsum(missed + 1))
    limits.check_limit(places[-1] + 1, limits.MAX_SAMPLES, "samples", "Split the file.")
    source = np.full(places[-1] + 1, -1)
    source[places] = kept
    grid = np.interp(np.arange(len(source)), places, times[kept])
    starts = tuple(map(int, places[1:][ends]))
    mended = len(source) > len(kept) or len(kept) < len(times)
    step = _common_step(np.split(grid, starts), sheet) if mended or starts else None
    steps = np.diff(grid)
    return Sampling(
        step or float(np.median(steps[steps > 0])),
        None if step else grid,
        source if mended else None,
        starts,
    )


def _common_step(runs: list[np.ndarray], sheet: Sheet) -> float | None:
    """The step of the longest run, if all runs are even and share it."""
    runs = sorted((run for run in runs if len(run) > 1), key=len, reverse=True)
    step = even_step(runs[0], _LOGGER_JITTER)
    # An event between two samples can pass for rounding, but leaves a short step.
    if step is None or min(np.diff(run).min() for run in runs) < 0.6 * step:
        return None
    spread = max(np.ptp(run - step * np.arange(len(run))) for run in runs) / step
    exact = even_step(runs[0]) is not None
    if spread > 3 * _LOGGER_JITTER and len(runs) > 1:
        return None
    if not exact:
        sheet.guesses.append(
            f"The times jitter by {spread:.0%} of a step, and are taken as even."
        )
    return step
