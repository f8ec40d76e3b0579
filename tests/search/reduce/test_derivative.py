"""Plants share their shapes where they can, as each shape compiles for seconds."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import jaxmm
from jaxmm import InputError, StateSpace, Status

ORIGIN = np.zeros(2)


def family(dt=None):
    """Plants in which two parameters move every matrix."""
    plant, rng = oracles.random_plant(0, 4, 2, 2, dt), np.random.default_rng(0)
    base = *oracles.matrices(plant), np.ones((2, 2)), np.eye(4)
    slopes = [0.1 * rng.normal(size=(*matrix.shape, 2)) for matrix in base]

    def build(w):
        A, B, C, D, E = (x + slope @ w for x, slope in zip(base, slopes, strict=True))
        return StateSpace(A, B, C, D, dt, E=E)

    return build


def twins(w):
    """Two equal channels, until the parameters part them."""
    A = np.diag([-1.0, -3, -1, -3]) + w[0] * np.diag([1, 0, 0, 0.5]) + w[1] * np.eye(4)
    B = np.kron(np.eye(2), np.ones((2, 1)))
    return StateSpace(A, B, B.T, E=np.eye(4))


def cost(plant, order=3):
    result = jaxmm.reduce(plant, order)
    model = result.model
    response = jnp.abs(model.transfer(1 + 1j)).sum()
    return result.error + response + jnp.abs(model.poles()).sum()


@pytest.mark.slow
def test_gradient_follows_finite_differences():
    build = family()
    value, slope = jax.value_and_grad(lambda w: cost(build(w)))(ORIGIN)
    assert_allclose(value, cost(build(ORIGIN)), rtol=1e-12)
    expected = oracles.finite_differences(lambda w: cost(build(w)), ORIGIN)
    assert_allclose(slope, expected, rtol=1e-5)


@pytest.mark.slow
def test_second_derivatives_of_a_lightly_damped_discrete_plant():
    modes = [w * np.array([[-1e-3, 1], [-1, -1e-3]]) for w in (1, 2.5, 4)]
    A = scipy.linalg.expm(0.2 * scipy.linalg.block_diag(*modes))
    slope = 1e-4 * np.random.default_rng(0).normal(size=A.shape)

    def outcome(t):
        plant = StateSpace(A + t * slope, np.ones(6), [3, 1, 1, 0, 0.1, 0], dt=0.2)
        result = jaxmm.reduce(plant, 4)
        decay = jnp.linalg.matrix_power(result.model.A, 1024)
        return result.error, jnp.trace(decay), result.peak_error

    def slopes(t):
        return jnp.stack(jax.jvp(outcome, (t,), (1.0,))[1])

    first, second = jax.jvp(slopes, (0.0,), (1.0,))
    below, middle, above = (np.array(outcome(t))[:2] for t in (-3e-3, 0.0, 3e-3))
    assert_allclose(first[:2], (above - below) / 6e-3, rtol=1e-4)
    assert_allclose(second[:2], (below - 2 * middle + above) / 9e-6, rtol=1e-3)
    assert np.isnan(first[2]) and np.isnan(second[2])


@pytest.mark.slow
def test_a_batch_under_jit_gives_statuses_and_keeps_failures_apart():
    # Regular, degenerate, unstable, of minimal order 2, and not finite.
    designs = np.array([[0.2, 0], [0, 0], [1.5, 0], [-4, 0], [np.nan, 0]])

    def build(w):
        plant = twins(w)
        B = plant.B * jnp.where(w[0] == -4, np.array([1, 0]), 1)
        return StateSpace(plant.A, B, plant.C, E=plant.E)

    def total(shared, counted):
        batch = jax.vmap(lambda w: jaxmm.reduce(build(w + shared), 3))(designs)
        return jnp.where(counted, batch.error, 0).sum(), batch

    def error(w):
        return jaxmm.reduce(twins(w), 3).error

    gradient = jax.jit(jax.grad(total, has_aux=True))
    slope, batch = gradient(ORIGIN, np.arange(5) == 0)
    assert_allclose(slope, oracles.finite_differences(error, designs[0]), rtol=1e-5)
    kept, minimal, invalid = Status.UNSTABLE_PART_KEPT, Status.MINIMAL, Status.INVALID
    assert list(batch.status) == [Status.OK, Status.OK, kept, minimal, invalid]
    assert_allclose(batch.error[:3], [error(w) for w in designs[:3]], rtol=1e-9)
    assert np.isnan(batch.model.A[3:]).all() and "Batch of 5" in repr(batch)
    outside = jaxmm.reduce(twins(designs[0]), 3).model
    assert_allclose(batch.model[0].transfer(1j), outside.transfer(1j), atol=1e-9)
    for failed in (1, 2):
        assert np.isnan(gradient(ORIGIN, np.arange(5) == failed)[0]).all()


@pytest.mark.slow
def test_a_tolerance_gives_the_derivative_at_its_order():
    build = family()
    untraced = jaxmm.reduce(build(ORIGIN), 3)

    def error(w, **size):
        result = jaxmm.reduce(build(w), **size)
        return result.curve[3], result

    slope, result = jax.grad(error, has_aux=True)(ORIGIN, tol=1.01 * untraced.error)
    expected = oracles.finite_differences(lambda w: error(w, order=3)[0], ORIGIN)
    assert_allclose(slope, expected, rtol=1e-5)
    assert_array_equal(result.model.A, untraced.model.A)
    assert_array_equal(result.points.direct, untraced.points.direct)
    assert result.peak_error == untraced.peak_error and "order 3: ok" in repr(result)


@pytest.mark.parametrize(
    "field",
    [
        lambda result: result.peak_error,
        lambda result: result.optimality,
        lambda result: result.history[-1],
        lambda result: result.points.direct[0].real,
    ],
)
@pytest.mark.slow
def test_other_fields_are_refused(field):
    with pytest.raises(InputError, match="Only the model and the error"):
        jax.grad(lambda w: field(jaxmm.reduce(family()(w), 3)))(ORIGIN)


@pytest.mark.parametrize(
    "design, request_, message",
    [
        ([0.0, 0], dict(order=3), "degenerate"),
        ([1.5, 0], dict(order=3), "unstable poles"),
        ([0.2, 0], dict(order=4), "all but exact"),
        ([0.2, 0], dict(order=9), "all but exact"),
        ([np.nan, 0], dict(order=3), "holds NaN"),
        ([0.2, 0], dict(order=2, on_axis=True), "Call it outside"),
        ([0.2, 0], dict(order=2, method=jaxmm.Experiment()), "Call it outside"),
    ],
)
def test_no_derivative(design, request_, message):
    with pytest.raises(InputError, match=message):
        jax.grad(lambda w: jaxmm.reduce(twins(w), **request_).error)(np.array(design))


def test_a_massless_node_is_refused():
    def error(k):
        K, M = k * np.array([[2, -1], [-1, 1]]), np.diag([1, 0])
        plant = jaxmm.second_order(M, M, K, [1, 0], [1, 0])
        return jaxmm.reduce(plant, 2).error

    with pytest.raises(InputError, match="singular E"):
        jax.grad(error)(1.0)


@pytest.mark.parametrize("size", [dict(tol=0.1), dict(order=5)])
def test_jit_needs_the_shape_of_the_model(size):
    with pytest.raises(InputError, match="nder jit and vmap"):
        jax.jit(lambda plant: jaxmm.reduce(plant, **size))(twins(ORIGIN))


@pytest.mark.slow
def test_the_callback_runs_no_program_of_its_own():
    """One could wait for good for the thread that the callback holds."""
    script = """
import jax, numpy as np, jaxmm
with jax.enable_x64(True):
    A = np.diag([1.0, -1, -2, -5, 1]) + np.eye(5, k=1)
    plants = [
        jaxmm.StateSpace(A, np.ones(5), np.ones(5), E=np.diag([1, 1, 1, 1, 0])),
        jaxmm.StateSpace(A / 6, np.eye(5, 2, -3), np.ones(5), dt=1),
    ]
    errors = lambda plants: [jaxmm.reduce(plant, 2).error for plant in plants]
    program, events = jax.jit(errors).lower(plants).compile(), []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: events.append(event)
    )
    found = [float(error) for error in program(plants)]
    assert not [event for event in events if "mlir" in event], events
    np.testing.assert_allclose(found, errors(plants), rtol=1e-9)
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)
