"""Small families of plants, and the true error of a parametric model."""

import numpy as np
import scipy.linalg
from oracles import h2_error

import jaxmm


def oscillator(p):
    """p/10 + 1 / (s² + s + p²), whose strictly proper part has the norm 1 / (√2 p)."""
    return jaxmm.StateSpace([[0, 1], [-(p[0] ** 2), -1]], [0, 1], [1, 0], p[0] / 10)


def two_modes(p):
    """A resonance that moves, a weaker one that does not, and a lag."""
    moving = 2 * p[0] * np.array([[-0.1, 1], [-1, -0.1]])
    A = scipy.linalg.block_diag(moving, [[-1, 7], [-7, -1]], -3)
    return jaxmm.StateSpace(A, [0, 1, 0, 0.3, 0.1], [1, 0, 1, 0, 1])


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def true_error(build, model, values=((1.0,), (1.27,), (1.58,), (1.91,))):
    return rms([h2_error(build(np.array(p)), model(p)) for p in values])
