"""A small plant with two inputs, two outputs and a D, and its exact signals."""

import functools

import numpy as np
import oracles
import scipy.linalg

import jaxmm


def moments_of(plant, generators):
    """CΠ, ΥB and ΥΠ from SciPy's Sylvester solver."""
    _, B, C = oracles.matrices(plant)
    right, left = oracles.sylvester(plant, *generators)
    return C @ right, left @ B, left @ right


class Case:
    def __init__(self):
        self.A, self.B, self.C = oracles.matrices(oracles.random_plant(1, 6, 2, 2))
        self.D = np.array([[0.3, 0.0], [-0.7, 0.1]])
        self.plant = jaxmm.StateSpace(self.A, self.B, self.C, self.D)
        self.points = self.points_at([0.9, 2.3], [1.5, 3.1])
        self.generators = self.points.generators(2, 2)
        self.S, self.L = (np.asarray(getattr(self.generators[0], k)) for k in "SL")
        self.Q, self.R = (np.asarray(getattr(self.generators[1], k)) for k in "QR")
        self.right, self.left = oracles.sylvester(self.plant, *self.generators)
        moments = moments_of(self.plant, self.generators)
        self.direct, self.swapped, self.two_sided = moments
        self.start = np.array([1.0, 0.0, 1.0, 0.0])

    def points_at(self, direct, swapped):
        directions = np.array([[1.0, 0.5j], [0.3 - 0.2j, 1.0]])
        return jaxmm.Points(
            1j * np.array(direct), 1j * np.array(swapped), directions, directions[::-1]
        )

    def signals(self, times):
        """ω, y, ϖ and d of the two-sided interconnection."""
        joint = scipy.linalg.block_diag(self.S, self.A, self.Q)
        joint[4:10, :4], joint[10:, 4:10] = self.B @ self.L, self.R @ self.C
        states = scipy.linalg.expm(joint * times[:, None, None])[:, :, :4] @ self.start
        omega, x, varpi = np.split(states, [4, 10], axis=1)
        return omega, x @ self.C.T, varpi, varpi + x @ self.left.T

    def impulse_states(self, times):
        """ϖ of the swapped interconnection, with a column for each input."""
        joint = scipy.linalg.block_diag(self.A, self.Q)
        joint[6:, :6] = self.R @ self.C
        return scipy.linalg.expm(joint * times[:, None, None])[:, 6:, :6] @ self.B

    def surrogate(self, swapped, times):
        joint = scipy.linalg.block_diag(self.S, self.Q)
        joint[4:, :4] = swapped @ self.L
        return scipy.linalg.expm(joint * times[:, None, None])[:, 4:, :4] @ self.start


case = functools.cache(Case)
