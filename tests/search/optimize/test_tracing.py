"""`optimize` under JAX's transformations, and with optimizers of unusual state."""

import jax
import numpy as np
import optax
import oracles
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmm
from jaxmm import Points, Status

PLANT = jaxmm.StateSpace(-np.diag([1.0, 3, 10, 30]), np.ones(4), np.ones(4))
SIZES = np.array([0.5, 2.0])


def real_points(sizes):
    return Points(sizes[..., :1], sizes[..., 1:])


def descended(sizes, plant=PLANT, optimizer=None):
    return jaxmm.optimize(plant, real_points(sizes), optimizer=optimizer, steps=6)


@pytest.mark.slow
def test_vmap_gives_a_batch_of_results():
    sizes = np.array([SIZES, 1.2 * SIZES, [np.nan, 1]])
    batch = jax.vmap(descended)(sizes)
    for k in range(2):
        alone = descended(sizes[k])
        assert_allclose(batch[k].history, alone.history, rtol=1e-9)
        assert batch.error[k] == pytest.approx(oracles.h2_error(PLANT, batch[k].model))
        assert alone.history[-1] < alone.history[0]
    assert batch.status[2] == Status.UNSTABLE and batch.error[2] == np.inf
    assert "3 models of order 1: 2 ok, 1 unstable" in repr(batch)
    assert "Model of order 1: ok" in repr(batch[0])
    for figure in (jaxmm.plot.convergence, jaxmm.plot.error_against_order):
        with pytest.raises(jaxmm.InputError, match=r"result\[0\]"):
            figure(batch)
    with pytest.raises(jaxmm.InputError, match="one result"):
        batch[0][0]


@pytest.mark.slow
def test_forward_mode_differentiates_the_steps():
    slopes = jax.jacfwd(lambda sizes: descended(sizes).error)(SIZES)
    expected = oracles.finite_differences(lambda x: descended(x).error, SIZES, 1e-5)
    assert_allclose(slopes, expected, rtol=1e-4)


@pytest.mark.parametrize("derivative", [jax.grad, jax.hessian])
@pytest.mark.slow
def test_reverse_mode_is_refused(derivative):
    with pytest.raises(jaxmm.InputError, match="stop_gradient"):
        jax.eval_shape(derivative(lambda x: descended(x).model.A.sum()), SIZES)


@pytest.mark.slow
def test_an_optimizer_that_holds_a_key_and_accumulates():
    noisy = optax.noisy_sgd(1e-2, eta=1.0, key=jax.random.key(0))
    sizes = np.array([SIZES, SIZES])
    history = descended(sizes, optimizer=optax.MultiSteps(noisy, 2)).history
    assert_array_equal(history[0:-1:2], history[1::2])

    def loss(logs):
        model = jaxmm.interpolate(PLANT, real_points(SIZES * np.exp(logs)))
        return np.log(oracles.h2_error(PLANT, model))

    gradient = oracles.finite_differences(loss, np.zeros(2))
    tree = tuple({"angle": np.zeros(1), "size": gradient[k, None]} for k in range(2))
    step, _ = noisy.update(tree, noisy.init(tree))
    expected = loss(np.concatenate([side["size"] for side in step]))
    assert np.log(history[2]) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    "optimizer", [optax.adam, optax.lookahead(optax.adam(1e-2), 5, 0.5)]
)
def test_an_optimizer_that_cannot_serve(optimizer):
    with pytest.raises(jaxmm.InputError, match=r"optax.adam\(1e-2\)"):
        descended(SIZES, optimizer=optimizer)


@pytest.mark.slow
def test_one_vmap_reduces_a_family_of_plants_from_a_batch_of_starts():
    def member(pole):
        return jaxmm.StateSpace(PLANT.A.at[0, 0].set(pole), PLANT.B, PLANT.C)

    sizes, poles = np.array([SIZES, [np.nan, 1], 4 * SIZES]), np.array([-1, -0.2, 0.5])
    batch = jax.jit(jax.vmap(lambda pole: descended(sizes, member(pole))))(poles)
    for k in range(2):
        alone = descended(sizes, member(poles[k]))
        assert_allclose(batch.history[k], alone.history, rtol=1e-8)
        expected = oracles.h2_error(member(poles[k]), batch.model[k])
        assert batch.error[k] == pytest.approx(expected)
    assert batch.status[2] == Status.UNSTABLE and batch.error[2] == np.inf
