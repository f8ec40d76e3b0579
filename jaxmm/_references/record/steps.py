"""Step tests and blows: what the input did before the record began.

An input that is constant throughout says nothing, unless it was stepped to that level
at the first sample. The record then gets one sample before that, at rest.
"""

from itertools import pairwise

import numpy as np

from ..._core.errors import InputError
from ..._plants.record import Record, Run, centred, with_runs, with_u0
from .excitation import constant, label
from .resampling import bridged

_REMEDY = (
    "If it was stepped at the first sample, give its earlier level (u0=, --u0). "
    "Otherwise vary it (noise, steps, a chirp), or leave it out."
)
# An output whose neighbouring samples correlate less than this is noise, not the
# response to a step. More would refuse noisy step tests.
_RESPONDS = 0.3


def with_first_step(record: Record) -> tuple[Record, bool, list[str]]:
    """The record, whether it has gained a sample before the first, and notes."""
    still, notes = constant([run.u for run in record.runs]), []
    firsts, assumed = np.array([run.u[0] for run in record.runs]), record.u0 is None
    stepped = still & np.any(firsts != (0 if record.u0 is None else record.u0), axis=0)
    names = [label("Input", k, record.input_names) for k in range(record.inputs)]
    unclear = assumed and stepped.any() and not (still.all() and _responds(record))
    if unclear or (still.all() and not stepped.any()):
        raise InputError(
            f"{names[np.argmax(stepped)]} is constant, so its effect cannot be told "
            f"from an offset and an initial state. {_REMEDY}"
        )
    for index in np.flatnonzero(still & ~stepped):
        notes.append(
            f"{names[index]} is constant, so its effect is unknown. The model gives it "
            "none."
        )
    if not stepped.any():
        return record, False, notes
    if assumed:
        record = with_u0(record, 0.0)
        notes.append(
            "The input is constant from the first sample, so it is assumed to have "
            "been 0 before, with the plant at rest. The gain relies on that: give any "
            "other earlier level (u0=, --u0)."
        )
    runs = [
        Run(
            np.vstack([np.asarray(record.u0), u]),
            np.vstack([bridged(y)[0], y]),
            times if times is None else np.append(times[0] - record.dt, times),
        )
        for u, y, times in record.runs
    ]
    return with_runs(record, runs), True, notes


def _responds(record: Record) -> bool:
    outputs = (centred(bridged(run.y)) for run in record.runs)
    outputs = (y / (np.abs(y).max(axis=0) + 1e-300) for y in outputs)
    return not record.period and any(
        np.any(np.abs(np.sum(y[1:] * y[:-1], 0)) >= _RESPONDS * np.sum(y**2, 0))
        for y in outputs
    )


def rest_levels(run: Run, u0: np.ndarray | None) -> list[np.ndarray]:
    """The levels at which the input may have rested before a run, the likelier first.

    Before a blow the input sat where it sits after it; before a step, where it starts.
    An output that sets out smoothly and ends elsewhere shows a step. Otherwise the
    level nearer to zero is meant.
    """
    if u0 is not None:
        return [u0]
    levels, y = [run.u[0], np.median(run.u, axis=0)], bridged(run.y)
    moved = np.abs(np.median(y[-len(y) // 4 :], axis=0) - y[0])
    if np.any((moved > np.ptp(y, axis=0) / 2) & (np.abs(y[1] - y[0]) < moved / 4)):
        return levels
    return sorted(levels, key=lambda level: np.abs(level).sum())


def has_few_moves(u: np.ndarray) -> bool:
    """Whether the input is a few steps or blows, and still for most of the time."""
    edges = np.linspace(0, len(u) - 1, min(17, len(u))).astype(int)
    spans = np.array([np.ptp(u[a : b + 1], axis=0) for a, b in pairwise(edges)])
    return bool(np.mean(np.any(spans > 0.2 * np.ptp(u, axis=0), axis=1)) < 0.3)


def is_blow(u: np.ndarray) -> bool:
    """Whether the input has nearly all its energy in a few samples."""
    departures = np.abs(u - np.median(u, axis=0)) / (np.ptp(u, axis=0) + 1e-300)
    energies = np.sort(np.sum(departures**2, axis=1))
    return bool(energies[-max(len(u) // 50, 1) :].sum() > 0.9 * energies.sum())
