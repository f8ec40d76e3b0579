"""The fit on samples of a transfer function, with no record involved."""

import numpy as np
import oracles
import pytest
import scipy.optimize
import scipy.signal
from numpy.testing import assert_allclose

import jaxmm
from jaxmm._fitting.multistart import MultiStart
from jaxmm._fitting.orders import significant_pair
from jaxmm._fitting.regression import AbstractPenalty, PenaltyMatrix
from jaxmm._fitting.samples import transfer_samples

Z = np.exp(1j * np.pi * (np.arange(200) + 0.5) / 200)


def identities(size):
    return np.broadcast_to(np.eye(size), (len(Z), size, size))


def fit(values, order, right=None, left=None, **options):
    right = identities(values.shape[2]) if right is None else right
    samples, gain = transfer_samples(Z, values, right, left)
    found = MultiStart(samples, **options).best(order)
    A, C = found.pair
    return jaxmm.StateSpace(A, gain * found.B, C, gain * found.D, dt=1)


@pytest.mark.slow
@pytest.mark.parametrize(("inputs", "outputs"), [(1, 1), (2, 3), (6, 6)])
@pytest.mark.parametrize("unit", [1e-9, 1.0])
def test_exact_samples_give_the_plant(inputs, outputs, unit):
    plant = oracles.random_plant(0, 6, inputs, outputs, dt=0.3)
    values = unit * (oracles.transfer(plant, Z) + 0.5)
    assert_allclose(oracles.transfer(fit(values, 6), Z), values, atol=1e-8 * unit)


def test_unstable_data_get_a_stable_model():
    assert fit(1 / (Z - 1.2)[:, None, None], 2).is_stable()


@pytest.mark.parametrize("feedthrough", [False, None, True])
def test_the_feedthrough_is_kept_as_asked(feedthrough):
    noise = np.random.default_rng(0).normal(0, 0.01, (len(Z), 2)) @ [1, 1j]
    model = fit((1 / (Z - 0.5) + noise)[:, None, None], 1, feedthrough=feedthrough)
    assert bool(model.D.any()) == bool(feedthrough)
    assert model.A.item() == pytest.approx(0.5, abs=2e-3)


@pytest.mark.parametrize("side", ["left", "right", "both"])
@pytest.mark.slow
def test_the_weighted_error_is_the_least_that_scipy_finds(side):
    values = oracles.transfer(oracles.random_plant(1, 6, 2, 2, dt=0.3), Z)
    mixing = np.array([[3.0, 1.0], [0.0, 0.5]])
    weight = mixing / (Z - 0.7)[:, None, None] + np.eye(2)
    left = identities(2) if side == "right" else weight
    right = identities(2) if side == "left" else weight.swapaxes(1, 2)

    def misfit(model_values):
        return np.ravel(left @ (values - model_values) @ right).view(float)

    def of_parameters(x):
        A, B, C = x.reshape(3, 2, 2)
        return misfit(C @ np.linalg.inv(Z[:, None, None] * np.eye(2) - A) @ B)

    starts = np.random.default_rng(0).normal(0, 0.4, (12, 12))
    ends = [scipy.optimize.least_squares(of_parameters, x, max_nfev=80) for x in starts]
    stable = [e for e in ends if max(abs(np.linalg.eigvals(e.x[:4].reshape(2, 2)))) < 1]
    least = 2 * min(end.cost for end in stable)

    def error(*weights):
        model = fit(values, 2, *weights, feedthrough=False)
        return np.sum(misfit(oracles.transfer(model, Z)) ** 2)

    assert error(right, left) == pytest.approx(least, rel=1e-3)
    assert error() > 1.05 * least


def test_the_order_that_noisy_samples_support():
    b, a = scipy.signal.cheby1(5, 1, 0.4)
    noise = np.random.default_rng(0).normal(0, 1e-3, (len(Z), 2)) @ [1, 1j]
    values = (np.polyval(b, Z) / np.polyval(a, Z) + noise)[:, None, None]
    search = MultiStart(transfer_samples(Z, values, identities(1))[0])
    assert significant_pair(search, 20, 0.0).order == 5


class Within(AbstractPenalty):
    """Allows the poles within a circle, and adds nothing to the error."""

    def __init__(self, radius):
        self.radius = radius

    def at(self, pair):
        zeros = np.zeros((pair.C.size, *pair.A.shape))
        allowed = abs(np.linalg.eigvals(pair.A)).max() < self.radius
        return PenaltyMatrix(zeros[0], lambda: zeros) if allowed else None

    def repaired(self, pair):
        return pair._replace(A=np.zeros((1, 1)), C=np.ones((1, 1)))

    def multipliers(self, cost, gain):
        return 0.0, 0.0

    def infeasible_error(self):
        return jaxmm.ReductionError("no such pair")


def test_a_penalty_rules_pairs_out():
    values = 1 / (Z - 0.9)[:, None, None]
    assert 0.59 < fit(values, 1, penalty=Within(0.6)).A.item() < 0.6
    with pytest.raises(jaxmm.ReductionError, match="no such pair"):
        fit(values, 1, penalty=Within(0.0))
