"""The sum of squares that models a criterion, and the ways to form its Gram matrix."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmm._fitting.criterion import Ceiling, PowerNorm
from jaxmm._fitting.grams import Term, gram
from jaxmm._fitting.output_normal import output_normal
from jaxmm._fitting.regression import Problem, regress
from jaxmm._fitting.samples import Weight, transfer_samples

RNG = np.random.default_rng(0)


def noise(*shape):
    return RNG.normal(size=shape) + 1j * RNG.normal(size=shape)


@pytest.mark.parametrize(
    "factors, crossed", [(1, False), (2, False), (3, False), (3, True)]
)
def test_a_gram_matrix_is_that_of_the_weighted_products(factors, crossed):
    parts = noise(2, 3, 300), noise(2, 4, 300), noise(2, 4, 300)
    weight = Weight(*parts[:factors], crossed=crossed)
    terms = [Term(noise(a, 3, 300), noise(s, 4, 300)) for a, s in ((5, 2), (3, 4))]
    target = noise(3, 4, 300)
    columns = [
        r[:, None] * s for response, signals in terms for s in signals for r in response
    ]
    rows = np.array([weight(x).ravel() for x in (*columns, target)])
    assert_allclose(
        gram(weight, terms, target), np.real(rows.conj() @ rows.T), atol=1e-8
    )


@pytest.mark.parametrize("channels", [(1, 1), (2, 3), (3, 2)])
@pytest.mark.parametrize("power, entrywise", [(2, False), (6, False), (6, True)])
def test_the_model_has_the_slope_of_the_cost(channels, power, entrywise):
    (outputs, inputs), z = channels, np.exp(1j * np.linspace(0.1, 3, 20))
    sides = noise(20, inputs, inputs), noise(20, outputs, outputs)
    samples = transfer_samples(z, noise(20, *channels), *sides)[0]
    pair = output_normal(np.diag([0.5, -0.2]), RNG.normal(size=(outputs, 2)))
    solution = regress(Problem(samples), pair)
    solution = solution._replace(D=solution.D + 0.3)
    ceiling = Ceiling(
        np.full(outputs, 3.0), np.ones(inputs), np.zeros(channels), 0.2, 1
    )
    criterion = PowerNorm(power, entrywise, (ceiling,))
    local = criterion.about(samples, solution)(0.7)
    change = 1e-7 * RNG.normal(size=solution.B.shape)

    def slope(function):
        none = [np.zeros(0)] * len(local.blocks)
        ends = (
            solution._replace(B=solution.B + x, transients=none)
            for x in (change, -change)
        )
        return np.subtract(*map(function, ends))

    assert slope(lambda x: x.error(local)) == pytest.approx(
        slope(lambda x: criterion.cost(samples, x)), rel=1e-4
    )
