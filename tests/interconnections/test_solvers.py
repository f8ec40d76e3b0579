"""The solvers that make a batch of simulator runs quick."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
from numpy.testing import assert_allclose

from jaxmm.interconnections._filon import _NODES, filon
from jaxmm.interconnections._runge_kutta import BatchDopri8


def test_filons_rule_is_exact_for_a_polynomial_at_any_frequency():
    polynomial = np.polynomial.Polynomial(np.random.default_rng(0).normal(size=8))
    z = np.array([0, 1e-9j, 1.999j, 2.001j, 0.3 - 7j, 60j])

    def integral(z):
        return scipy.integrate.quad(
            lambda t: np.exp(z * (1 - t)) * polynomial(t),
            -1,
            1,
            complex_func=True,
            epsabs=1e-13,
            limit=200,
        )[0]

    found = filon(jnp.asarray(z), jnp.asarray(polynomial(_NODES))[:, None])[:, 0]
    assert_allclose(found, list(map(integral, z)), atol=1e-11)


@pytest.mark.slow
def test_the_batched_dopri8_takes_diffraxs_steps():
    def field(t, y, args):
        return y[1], -jnp.sin(y[0]) + jnp.cos(3 * t) + (t > 2)

    def solve(solver):
        control = diffrax.PIDController(1e-8, 1e-10)
        return diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            solver,
            0.0,
            5.0,
            None,
            (jnp.ones(2), jnp.arange(2.0)),
            saveat=diffrax.SaveAt(ts=np.linspace(0, 5, 14)),
            stepsize_controller=diffrax.ClipStepSizeController(control, jump_ts=[2.0]),
        )

    ours, theirs = solve(BatchDopri8()), solve(diffrax.Dopri8())
    assert ours.stats["num_steps"] == theirs.stats["num_steps"]
    jax.tree.map(lambda x, y: assert_allclose(x, y, atol=1e-11), ours.ys, theirs.ys)
