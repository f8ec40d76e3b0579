"""The times of a record: repeats, long gaps, and whether the steps are even."""

from collections.abc import Sequence

import numpy as np

from .._core.errors import InputError

# Times within this share of a step of an even grid were even before they were rounded.
# Ignoring such jitter shifts the phase at the Nyquist frequency by under 2°.
EVEN = 0.01
# A step of this many times those around it is a gap. Across a shorter one the input is
# guessed; after a gap the state and the offsets are fitted anew, which costs samples.
_GAP = 12
# With fewer samples an experiment is of no use, so a gap does not cut one off.
LEAST_SAMPLES = 8


def kept_rows(
    clocks: Sequence[np.ndarray],
) -> tuple[list[list[np.ndarray]], tuple[str, ...]]:
    """The rows of each stretch between the gaps of each clock, and notes on them."""
    rows = [_without_repeats(clock) for clock in clocks]
    pairs = list(zip(clocks, rows, strict=True))
    pieces, notes = [np.split(kept, _gaps(t[kept])) for t, kept in pairs], []
    if len(repeats := np.concatenate([np.delete(t, kept) for t, kept in pairs])):
        notes.append(
            f"A time is logged twice ({len(repeats)} in all, the first at "
            f"{repeats[0]:.10g}). The later row counts."
        )
    ends = [t[x[-1]] for t, each in zip(clocks, pieces, strict=True) for x in each[:-1]]
    if ends:
        notes.append(
            f"The record is split into experiments at each long gap ({len(ends)} in "
            f"all, the first after time {ends[0]:.10g})."
        )
    return pieces, tuple(notes)


def _without_repeats(clock: np.ndarray) -> np.ndarray:
    """The rows to keep: the last one for each time."""
    steps = np.diff(clock)
    # If over a third of the times repeat, they mark no events: the clock is too coarse.
    too_coarse = 3 * np.sum(steps == 0) > len(steps)
    wrong = steps <= 0 if too_coarse else steps < 0
    if wrong.any():
        raise InputError(
            f"Time does not increase at row {np.argmax(wrong) + 2} (counting from 1). "
            "Sort the samples, give dt if the clock is too coarse, or split the record "
            "there into two experiments."
        )
    return np.flatnonzero(np.append(steps > 0, True))


def _gaps(clock: np.ndarray) -> list[int]:
    """The rows that follow a gap."""
    steps, rows = np.diff(clock), [0]
    for row in np.flatnonzero(steps > _GAP * np.median(steps)) + 1:
        around = np.median(steps[max(row - 4, 0) : row + 3])
        room = min(row - rows[-1], len(clock) - row)
        if steps[row - 1] > _GAP * around and room >= LEAST_SAMPLES:
            rows.append(int(row))
    return rows[1:]


def even_spacing(clocks: Sequence[np.ndarray]) -> tuple[float, bool]:
    """The time step, which is the median one if they differ, and whether they agree."""
    steps = np.concatenate([np.diff(clock) for clock in clocks])
    mean = float(sum(t[-1] - t[0] for t in clocks) / len(steps))
    drifts = (np.abs(t - t[0] - mean * np.arange(len(t))).max() for t in clocks)
    if max(drifts) <= EVEN * mean:
        return mean, True
    return float(np.median(steps)), False
