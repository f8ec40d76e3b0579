"""Records of known plants, simulated by SciPy."""

import numpy as np
import oracles
import scipy.signal

PLANT = oracles.random_plant(0, states=4)
DT = 0.1
TIMES = DT * np.arange(600)
WHITE = np.random.default_rng(1).normal(size=len(TIMES))
START = np.array([1.0, -2.0, 0.5, 1.0])


def sampled(system, dt=DT):
    matrices = (*oracles.matrices(system), np.asarray(system.D))
    return matrices if system.dt else scipy.signal.cont2discrete(matrices, dt)[:4]


def response(plant, u, x0=None, noise=0.0, dt=DT):
    y = scipy.signal.dlsim((*sampled(plant, dt), 1), u, x0=x0)[1]
    return y + noise * y.std(axis=0) * np.random.default_rng(2).normal(size=y.shape)


def uneven_response(plant, u, times, x0):
    outputs, state = [], x0
    for step, value in zip(np.diff(times, append=times[-1] + 1), u, strict=True):
        A, B, C, D = sampled(plant, step)
        outputs.append(C @ state + D[:, 0] * value)
        state = A @ state + B[:, 0] * value
    return np.array(outputs)


def miss(plant, model, points=1j * np.array([0.1, 1, 2, 3, 5, 10])):  # noqa: B008
    """The largest error in the transfer function, relative to its largest value."""
    expected = oracles.transfer(plant, points)
    error = oracles.transfer(model, points) - expected
    return np.abs(error).max() / np.abs(expected).max()


def lagged(numerator, denominator, u, dt=DT, delay=0.0):
    """The response of a transfer function, delayed by tenths of a step."""
    b, a, _ = scipy.signal.cont2discrete((numerator, denominator), dt / 10)
    fine = np.append(np.zeros(round(10 * delay / dt)), np.repeat(u, 10))
    return scipy.signal.lfilter(b[0], a, fine)[: 10 * len(u) : 10]


def steady_gain(model):
    return np.real(oracles.transfer(model, 1.0 if model.dt else 0.0)).squeeze()


def noted(result, words):
    return any(words in note for note in result.notes)
