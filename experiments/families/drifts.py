"""Records in which a drift is hard to tell from a response, with known true errors.

They have up to four inputs, and noise that wanders. Two in three have a drift, and
most are fitted with states to spare, which a drift or the noise may take for its own.
The true error is as in `records`.
"""

import sys
from typing import NamedTuple

import numpy as np
import scipy.signal

import jaxmm

from . import Outcome, main
from .records import busy_input, warnings_of


class Case(NamedTuple):
    """A record, and the plant behind it. Time is in steps."""

    plant: jaxmm.StateSpace
    u: np.ndarray
    clean: np.ndarray
    noise: np.ndarray
    drift: np.ndarray
    spare: int  # the states that the model has beyond the plant's


def _outputs(system: jaxmm.StateSpace, u: np.ndarray) -> np.ndarray:
    return scipy.signal.lsim(system.to_scipy(), u, np.arange(len(u)), interp=False)[1]


def case_of(seed: int) -> Case:
    """The record of one seed."""
    rng = np.random.default_rng(seed)
    count, (order, inputs) = rng.choice([600, 1000]), rng.integers(1, [4, 5])
    lags = count / rng.uniform(15, 100) / 3.0 ** np.arange(order)
    B = rng.uniform(0.3, 1, (order, inputs)) * rng.choice([-1, 1], inputs)
    plant = jaxmm.StateSpace(np.diag(-1 / lags), B, 1 / lags)
    kind = rng.choice(["noise", "bits", "bits"])
    u = np.column_stack([busy_input(rng, kind, count) for _ in range(inputs)])
    clean = _outputs(plant, u)
    pole, white = 1 - 10 ** rng.uniform(-2, -1), rng.normal(size=count)
    noise = np.asarray(scipy.signal.lfilter([1], [1, -pole], white))
    noise *= clean.std() * 10 ** rng.uniform(-2, -0.7) / noise.std()
    share = np.arange(count) / count
    drift = (0 * share, share, -np.expm1(-3 * share))[rng.integers(3)]
    drift = drift * clean.std() * rng.uniform(0.3, 3) * rng.choice([-1, 1])
    return Case(plant, u, clean, noise, drift, int(rng.integers(3)))


def trial(seed: int) -> Outcome:
    """The reported and the true error for one seed."""
    plant, u, clean, noise, drift, spare = case_of(seed)
    record = jaxmm.Record(u, clean + noise + drift, 1.0)
    result = jaxmm.reduce(record, plant.order + spare)
    steps, found = (
        np.array([_outputs(system, 0 * u + row) for row in np.eye(plant.inputs)])
        for system in (plant, result.model)
    )
    spread, miss = np.std(clean + noise), _outputs(result.model, u) - clean
    own = max(
        miss.std() / spread, np.linalg.norm(found - steps) / np.linalg.norm(steps)
    )
    true = np.hypot(noise.std() / spread, own)
    return Outcome(float(result.error), true, warnings_of(result))


def describe(seed: int) -> str:
    """The sizes of one seed's plant and model, and whether its record drifts."""
    plant, *_, drift, spare = case_of(seed)
    sizes = f"{plant.inputs} inputs, order {plant.order} and {spare} to spare"
    return f"{sizes}, drift" if drift.any() else sizes


if __name__ == "__main__":
    sys.exit(main(trial, describe))
