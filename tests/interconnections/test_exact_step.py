"""Derivatives through `ExactStep`, against the closed form of y′ = a M y + b."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from jaxmm.interconnections import ExactStep

M, B, START = np.array([[-0.3, 2], [-2, -0.1]]), np.array([0.2, 1]), np.array([1, 0.5])


def exact(t, a=1.0):
    rest = -np.linalg.solve(a * M, B)
    return scipy.linalg.expm(a * M * t) @ (START - rest) + rest


def rate(t):
    return M @ exact(t) + B


def solve(a=1.0, t1=2.0, dt0=0.5, adjoint=None, **options):
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, a: a * M @ y + B),
        ExactStep(),
        0.0,
        t1,
        dt0,
        jnp.asarray(START),
        a,
        max_steps=8,
        adjoint=adjoint or diffrax.DirectAdjoint(),
        **options,
    )


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize(
    "middle", [lambda t: t / 2, lambda t: 1.0], ids=["both", "one"]
)
def test_derivative_in_the_end_of_equal_steps(mode, middle):
    def end(t):
        steps = diffrax.StepTo(jnp.array([0.0, middle(t), t]))
        return solve(t1=t, dt0=None, stepsize_controller=steps).ys[0]

    assert_allclose(jax.jit(mode(end))(2.0), rate(2.0), rtol=1e-11)


@pytest.mark.slow
def test_derivatives_in_a_sample_time_at_the_end_of_a_step_and_inside():
    def sample(t):
        return solve(saveat=diffrax.SaveAt(ts=t[None])).ys[0]

    both = jax.jit(lambda t: (jax.jacfwd(sample)(t), jax.jacfwd(jax.jacfwd(sample))(t)))
    for t in (1.0, 0.77):
        assert_allclose(both(jnp.array(t)), [rate(t), M @ rate(t)], rtol=1e-11)


@pytest.mark.slow
def test_the_dense_outputs_derivative():
    solution = solve(saveat=diffrax.SaveAt(dense=True))
    for t in (0.77, 2.0):
        assert_allclose(solution.derivative(t), rate(t), rtol=1e-11)


@pytest.mark.slow
def test_a_parameters_gradient_is_right_or_nan():
    def slope(adjoint):
        return jax.grad(lambda a: solve(a, adjoint=adjoint).ys[0, 0])(1.0)

    expected = oracles.finite_differences(lambda a: exact(2.0, a)[0], 1.0)
    assert_allclose(slope(diffrax.RecursiveCheckpointAdjoint()), expected, rtol=1e-8)
    assert np.isnan(slope(diffrax.BacksolveAdjoint()))
