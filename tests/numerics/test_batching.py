import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxmm._numerics import householder
from jaxmm._numerics.batching import rarely
from jaxmm._numerics.shifted import Triangular, in_panels

rng = np.random.default_rng(0)


@pytest.mark.slow
def test_a_rare_branch_runs_for_the_entries_that_need_it_alone():
    seen = []

    def costly(x, scale):
        jax.debug.callback(lambda x: seen.append(float(x)), x)
        return scale * x

    def one(x):
        return rarely(x > 6, costly, -x, (x, jnp.array(10.0)), 8)

    values = np.array([[1.0, 7, 2], [9, 3, 8]])
    assert_array_equal(jax.vmap(one)(values.ravel()), [-1, 70, -2, 90, -3, 80])
    jax.effects_barrier()
    assert sorted(seen) == [7, 8, 9]
    assert_array_equal(jax.vmap(jax.vmap(one))(values), [[-1, 70, -2], [90, -3, 80]])


@pytest.mark.parametrize("shape", [(9, 4), (3, 5)])
def test_householder_takes_any_rank_and_scale(shape):
    matrix = rng.normal(size=shape)
    matrix[:, 1], matrix[:, 2] = 0, 1e-200 * matrix[:, 2]
    Q, R = map(np.asarray, householder.qr(matrix))
    assert_allclose(Q.T @ Q, np.eye(min(shape)), atol=1e-15)
    assert_allclose(Q @ R, matrix, rtol=1e-13)
    assert_array_equal(np.tril(R, -1), 0)


@pytest.mark.slow
def test_shifted_triangular_solves_and_their_gradient():
    T, b = np.triu(rng.normal(size=(7, 7, 2)) @ [1, 1j]), rng.normal(size=7) + 1j
    resolve = Triangular(jnp.asarray(in_panels(T))).resolve
    shifts = np.array([[0j, 2 + 1j], [-3j, 5]])
    inverses = np.linalg.inv(shifts[..., None, None] * np.eye(7) - T)
    solved = jax.vmap(jax.vmap(lambda s: resolve(s, b)))(shifts)
    assert_allclose(solved, inverses @ b, rtol=1e-11)
    slope = jax.grad(lambda s: resolve(s, b).sum(), holomorphic=True)(jnp.array(2 + 1j))
    assert_allclose(slope, -np.sum(inverses[0, 1] @ inverses[0, 1] @ b), rtol=1e-11)
