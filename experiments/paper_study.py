"""The paper's numerical example, measured: its points, experiments and estimators."""

from typing import Any, NamedTuple

import jax
import numpy as np

import jaxmm
from jaxmm import estimators, interconnections

# The frequencies of the paper's points, in rad/s.
DIRECT = np.array([2.3, 19.89, 11.77, 6.73, 17.13, 17.8, 28.77, 40.4, 33.43, 45.2])
SWAPPED = np.array([0.01, 5.22, 10.3, 13.5, 22.2, 24.5, 36, 42.4, 55.9, 70])
# The seconds of the two experiments and between snapshots, and the snapshots used.
IMPULSE_TIME, TIME, DT, WINDOW = 25.0, 40.0, 0.1, 60
# The signal-to-noise ratio in dB, and the number of draws of that noise.
SNR, SEEDS = 20.0, 10
ESTIMATORS = "least_squares", "inverse", "loewner", "joint"


class History(NamedTuple):
    """Algorithm 1 at each sample from its first full window on."""

    times: np.ndarray
    direct_errors: np.ndarray
    two_sided_errors: np.ndarray
    moments: list[jaxmm.Moments]
    smallest_window_error: float


class Score(NamedTuple):
    """The errors of an estimator, which are medians if there are several records."""

    two_sided_error: float
    miss: float
    model: jaxmm.StateSpace


def relative(estimate: Any, exact: Any) -> float:
    """The normalized error, in the Frobenius norm."""
    return float(np.linalg.norm(np.subtract(estimate, exact)) / np.linalg.norm(exact))


@jax.jit
def model_of(moments: jaxmm.Moments) -> jaxmm.StateSpace:
    """The model in the paper's form, (Q − RH, ΥB, H)."""
    return jaxmm.realize(moments, "swapped")


class Study:
    """A plant at the paper's points, with its exact moments."""

    def __init__(self, plant: jaxmm.StateSpace) -> None:
        if (plant.inputs, plant.outputs, plant.dt) != (1, 1, None):
            raise jaxmm.InputError(
                "The paper's example needs a continuous-time plant with one input and "
                "one output. Give build.mat as --data."
            )
        self.plant = plant
        self.points = jaxmm.Points(1j * DIRECT, 1j * SWAPPED)
        self.exact = jaxmm.moments(plant, self.points)
        self.exact_model = model_of(self.exact)
        resonances = np.abs(np.imag(np.asarray(plant.poles())))
        nearby = np.outer(resonances, np.linspace(0.98, 1.02, 41))
        self.peak = float(np.abs(plant.frequency_response(nearby)).max())
        self.record = self.snapshots()

    def snapshots(self, **noise: Any) -> estimators.Snapshots:
        """The record of the two experiments."""
        method = jaxmm.Experiment(IMPULSE_TIME, TIME, DT, WINDOW, **noise)
        return method.snapshots(self.plant, self.points)

    def noisy_records(self) -> list[estimators.Snapshots]:
        """One record for each seed, with v and z injected."""
        return [self.snapshots(noise=SNR, key=jax.random.key(k)) for k in range(SEEDS)]

    def miss(self, model: jaxmm.StateSpace) -> float:
        """The largest error at the points, over the peak gain."""
        at = np.append(DIRECT, SWAPPED)
        values = [system.frequency_response(at) for system in (model, self.plant)]
        return float(np.abs(np.subtract(values[0], values[1])).max() / self.peak)

    def score(self, name: str, records: list[estimators.Snapshots]) -> Score:
        """The estimator of that name on these records, and its first model."""
        estimate = jaxmm.Experiment(time=TIME, estimator=name).estimator
        found = [_apply(estimate, record) for record in records]
        models = [model_of(moments) for moments in found]
        errors = [relative(m.two_sided, self.exact.two_sided) for m in found]
        misses = [self.miss(model) for model in models]
        return Score(float(np.median(errors)), float(np.median(misses)), models[0])

    def history(self) -> History:
        """Algorithm 1 with a tolerance of zero, so that it runs to the end."""
        generators, swapped = self.record.generators(), self.record.swapped()
        times = DT * np.arange(1, round(TIME / DT) + 1)
        times[WINDOW - 1] = 5.99  # where the paper's surface begins
        system = interconnections.TwoSided(self.plant, *generators)
        omega, _, y, varpi = map(np.asarray, interconnections.simulate(system, times))
        online = estimators.OnlineTwoSided(
            interconnections.Surrogate(swapped, *generators),
            tolerance=0.0,
            window=WINDOW,
        )
        _, history = online.run(times, omega, y, varpi)
        history = jax.tree.map(np.asarray, history)
        history = jax.tree.map(lambda x: x[history.window > 0], history)
        return History(
            history.time,
            np.array([relative(x, self.exact.direct) for x in history.direct]),
            np.array([relative(x, self.exact.two_sided) for x in history.two_sided]),
            [
                jaxmm.Moments(direct, swapped, two_sided, *generators, self.plant.D)
                for direct, two_sided in zip(
                    history.direct, history.two_sided, strict=True
                )
            ],
            relative(_from_smallest_window(self.record), self.exact.two_sided),
        )


@jax.jit
def _apply(estimate: Any, record: estimators.Snapshots) -> jaxmm.Moments:
    return estimate(record)


@jax.jit
def _from_smallest_window(record: estimators.Snapshots) -> jax.Array:
    surrogate = record.surrogate_states(record.swapped())
    signals = record.generator_states, surrogate, record.filter_states
    return estimators.estimate_two_sided(*(x[-record.points.order :] for x in signals))
