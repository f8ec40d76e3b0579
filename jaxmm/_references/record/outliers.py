"""Dropouts, spikes and stuck runs: samples that are no measurement of the plant.

A large sample alone proves nothing, as a blow and its response show. So values far from
all others are only suspects, and go if the rest is fitted better without them. Subtler
faults are found in a model's residual, by Hampel's identifier: a multiple of a running
median of its size.
"""

from collections.abc import Callable

import numpy as np
import scipy.ndimage

from ..._plants.record import Record, Run, deviations, with_runs
from .excitation import constant
from .fitter import Fitter
from .resampling import bridged, held

# An outlier is this many standard deviations off. Fewer would flag heavy-tailed noise.
_FAR = 7.0
# The samples on each side that give the local noise. A burst of under half of them is
# found; more would be slow to follow the error that a blow or a step sets off.
_WINDOW = 25
# An error under this share of the output's spread is too small to harm a model.
_HARMLESS = 0.02
# Suspects go if that lowers the squared error of the other samples to this share.
_BETTER = 0.8


def _remote(x: np.ndarray, share: float, apart: float = 1.0) -> np.ndarray:
    """The values, up to a share, beyond the outermost gap on either side that is
    `apart` times as wide as the range of the others."""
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
    return np.column_stack([_remote(x, share, apart) for x in signals.T])


def without(record: Record, inputs: np.ndarray, outputs: np.ndarray) -> Record:
    """The record with the marked inputs held and the marked outputs missing."""
    ends = np.cumsum([len(run.u) for run in record.runs])[:-1]
    pairs = (record.u, inputs), (record.y, outputs)
    u, y = (np.split(np.where(marked, np.nan, x), ends) for x, marked in pairs)
    parts = zip(u, y, record.runs, strict=True)
    return with_runs(record, [Run(held(a), b, run.times) for a, b, run in parts])


def gross_faults(
    record: Record, fitter_of: Callable[[Record], Fitter]
) -> tuple[np.ndarray, np.ndarray]:
    """The inputs and outputs that are so far off that no fit could start with them."""
    inputs, outputs = np.zeros(record.u.shape, bool), np.zeros(record.y.shape, bool)
    for _ in range(4):  # a code such as 9.9e37 hides one such as −999
        more = _outermost(without(record, inputs, outputs), fitter_of)
        if not (more[0].any() or more[1].any()):
            break
        inputs, outputs = inputs | more[0], outputs | more[1]
    return inputs, outputs


def _outermost(
    record: Record, fitter_of: Callable[[Record], Fitter]
) -> tuple[np.ndarray, np.ndarray]:
    u, y = record.u, record.y
    inputs, outputs = _suspects(u, 0.05), _suspects(y, 0.25)
    blow = inputs.any()
    # Without what makes it vary, a signal would say nothing.
    inputs[:, constant([held(np.where(inputs, np.nan, u))])] = False
    outputs[:, constant([bridged(np.where(outputs, np.nan, y))])] = False
    no_u, no_y = np.zeros_like(inputs), np.zeros_like(outputs)
    if not inputs.any() and not (outputs.any() and _suspects(u, 0.45).any()):
        return inputs, outputs
    others = np.where(outputs, np.nan, y)

    def cost(*marks: np.ndarray) -> float:
        trial = without(record, *marks)
        simulated = np.concatenate(fitter_of(trial).roughly_simulated(4))
        return float(np.nanmean(((others - simulated) / deviations([others])) ** 2))

    raw = cost(no_u, no_y)
    mended = cost(no_u, outputs) if outputs.any() else raw
    if inputs.any():
        both = cost(inputs, outputs)
        # Where no rough fit is of use, as with a long delay, a code speaks for itself.
        coded = min(raw, mended) > 0.9 and _is_code(u, inputs)
        if both < _BETTER * min(raw, mended) or coded:
            return inputs, outputs
    # An initial state can pass for a fault in the first samples, and spare the rest.
    plain = not blow and mended < 0.5 and _suspects(y, 0.25, 3.0).any()
    return no_u, outputs if mended < _BETTER * raw or plain else no_y


def _is_code(u: np.ndarray, suspects: np.ndarray) -> bool:
    """Whether the suspects are −999 or another row of nines, or beyond all measure."""
    sizes = np.unique(np.abs(u[suspects]))
    nines = (set(f"{size:.10g}") <= set("9.") and size >= 999 for size in sizes)
    return bool(sizes[0] > 1e30 or all(nines))


def residual_faults(
    y: np.ndarray, simulated: np.ndarray, suspects: np.ndarray
) -> np.ndarray:
    """The samples of one output that a model of the others shows to be faults."""
    size, trusted = np.nan_to_num(np.abs(y - simulated)), ~(np.isnan(y) | suspects)
    if trusted.sum() < _WINDOW:
        return suspects
    resolution = np.diff(np.unique(y[trusted])).min(initial=np.ptp(y[trusted]))
    noise = np.quantile(size[trusted], 0.75) / 1.15
    limit = max(_FAR * noise, 2.5 * resolution, _HARMLESS * np.std(y[trusted]))
    if not (far := size > limit).any():
        return far
    usual = np.where(trusted, size, noise)
    centre = scipy.ndimage.median_filter(usual, _WINDOW, mode="reflect") / 0.675
    sides = np.pad(centre, _WINDOW // 2 + 1, "edge")
    local = np.maximum(sides[: len(y)], sides[-len(y) :])
    # Where the output moves fast, a slight error in timing looks like a spike.
    moves = np.abs(np.diff(simulated, prepend=simulated[0]))
    swift = scipy.ndimage.maximum_filter1d(moves, 5)
    faults = far & (suspects | (size > np.maximum(_FAR * local, swift / 2)))
    # A value that recurs among the faults is the logger's code for no reading.
    values, counts = np.unique(y[faults], return_counts=True)
    codes = [x for x in values[counts > 2] if np.mean(faults[y == x]) > 0.3]
    return faults | np.isin(y, codes) | _stuck(y, size, far)


def _stuck(y: np.ndarray, size: np.ndarray, far: np.ndarray) -> np.ndarray:
    """Runs of one value, from which the model moves far away."""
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
