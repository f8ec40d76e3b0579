import jax
import numpy as np
import oracles
import scipy.linalg
from numpy.testing import assert_allclose

from jaxmm._numerics.exponential import exponential
from jaxmm._numerics.linalg import least_squares, solve
from jaxmm._numerics.stein import solve_stein

rng = np.random.default_rng(0)


def test_exponential_of_a_stiff_matrix_keeps_its_slow_mode():
    expected = [[np.exp(-1), np.exp(-1) / (1e9 - 1)], [0, 0]]
    assert_allclose(
        exponential(np.array([[-1, 1], [0, -1e9]])), expected, rtol=1e-13, atol=1e-25
    )
    turn = exponential(np.array([[0, 1e3], [-1e3, 0]]))
    assert_allclose(turn[0], [np.cos(1e3), np.sin(1e3)], rtol=1e-11)


def test_least_squares_is_differentiable_at_equal_singular_values():
    angles = np.arange(8) * np.pi / 4
    matrix, targets = (
        np.column_stack([np.cos(angles), np.sin(angles)]),
        rng.normal(size=(8, 1)),
    )
    gradient = jax.jit(jax.grad(lambda m: least_squares(m, targets).sum()))(matrix)
    expected = oracles.finite_differences(
        lambda m: np.linalg.lstsq(m, targets)[0].sum(), matrix
    )
    assert_allclose(gradient, expected, atol=1e-8)


def test_stein_solution_and_gradient():
    matrix, constant = 0.3 * rng.normal(size=(4, 4)), rng.normal(size=(4, 4))
    total, gradient = jax.jit(
        jax.value_and_grad(lambda m: solve_stein(m, constant)[0].sum())
    )(matrix)

    def expected(m):
        return scipy.linalg.solve_discrete_lyapunov(m, constant).sum()

    assert_allclose(total, expected(matrix))
    assert_allclose(gradient, oracles.finite_differences(expected, matrix), rtol=1e-6)


def test_independent_batched_solves_never_reach_lapack_as_batches():
    matrices, vector = rng.normal(size=(64, 48, 48)), np.ones(48)
    both = jax.jit(jax.vmap(lambda m: solve(m, vector) + solve(m.T, vector)))
    calls = [x for x in both.lower(matrices).as_text().splitlines() if "@lapack" in x]
    assert calls and not any("tensor<64x" in call for call in calls)
    expected = np.linalg.solve(matrices, vector) + np.linalg.solve(matrices.mT, vector)
    assert_allclose(both(matrices), expected, rtol=1e-7)
