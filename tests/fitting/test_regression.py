"""Each way to solve the regression, and its slope, against plain algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmm._fitting.output_normal import output_normal
from jaxmm._fitting.pair_descent import _quadratic_model
from jaxmm._fitting.regression import Multipliers, Problem, regress
from jaxmm._fitting.samples import Weight, transfer_samples

RNG, Z = np.random.default_rng(0), np.exp(1j * np.linspace(0.1, 3, 30))
PAIR = output_normal(RNG.normal(size=(21, 21)) / 6, RNG.normal(size=(2, 21)))
VALUES, WEIGHTS = RNG.normal(size=(30, 2, 3, 2)) @ [1, 1j], 1 + RNG.random((30, 1, 1))


def test_a_pair_stays_orthonormal_and_in_schur_form():
    A, C = pair = PAIR.moved(0.2 * RNG.normal(size=PAIR.C.size))
    assert_allclose(A.T @ A + C.T @ C, np.eye(21), atol=1e-13)
    assert_allclose(np.sort(pair.poles()), np.sort(np.linalg.eigvals(A)), atol=1e-9)
    expected = C @ np.linalg.inv(Z[:, None, None] * np.eye(21) - A)
    assert_allclose(pair.responses(Z).T, expected, atol=1e-11)


@pytest.mark.parametrize(
    "weight, graded",
    [(None, False), (Weight(), False), (Weight(entry=np.ones((2, 3, 30))), False)]
    + [(Weight(), True)],
    ids=["rows", "by inputs", "apart", "factored"],
)
def test_every_route_has_the_least_cost_and_its_slope(weight, graded):
    samples = transfer_samples(Z, VALUES, WEIGHTS * np.eye(3))[0]
    block = samples.blocks[0]._replace(weight=weight)
    problem = Problem(samples._replace(blocks=(block,), graded=graded))
    factors, change = Multipliers(ridge=0.01), 1e-6 * RNG.normal(size=PAIR.C.size)
    solution = regress(problem, PAIR, factors)

    rows = np.concatenate([PAIR.responses(Z), np.eye(2)[..., None] * np.ones(30)])
    rows = (rows * block.u[0, 0]).reshape(23, -1)
    right = np.real(rows.conj() @ block.y.swapaxes(1, 2).reshape(-1, 3))
    gains = np.linalg.solve(np.real(rows.conj() @ rows.T) + 0.01 * np.eye(23), right)
    assert_allclose(np.vstack([solution.B, solution.D]), gains, atol=1e-9)

    ends = (regress(problem, PAIR.moved(x), factors) for x in (-change, change))
    fall = np.subtract(*(end.penalized(factors) for end in ends))
    gradient = _quadratic_model(problem, solution, factors)[1]
    assert fall == pytest.approx(4 * gradient @ change, rel=1e-5)
