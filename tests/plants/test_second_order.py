import jax
import numpy as np
import pytest
import scipy.sparse

import jaxmm
from jaxmm._plants.second_order import second_order


def chain(size):
    K = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(size, size))
    M = scipy.sparse.diags_array(np.linspace(1, 2, size))
    return M, 0.02 * M + 0.01 * K, K


@pytest.mark.parametrize("size", [4, 400])
@pytest.mark.parametrize("sparse", [False, True])
def test_transfer_function_is_that_of_the_quadratic_pencil(size, sparse):
    rng = np.random.default_rng(0)
    B, (C, velocity) = rng.normal(size=(size, 2)), rng.normal(size=(2, 3, size))
    M, damping, K = (matrix.toarray() for matrix in chain(size))
    given = chain(size) if sparse else (M, damping, K)
    plant = second_order(*given, B, C, velocity=velocity, feedthrough=np.ones((3, 2)))
    s = 0.1 + 0.7j
    expected = (C + s * velocity) @ np.linalg.solve(s * s * M + s * damping + K, B) + 1
    np.testing.assert_allclose(plant.transfer(s), expected, rtol=1e-10)
    assert plant.is_sparse == (sparse and size == 400)


def test_poles_of_a_gigahertz_resonator_keep_their_digits():
    plant = second_order(1e-18, 2e-12, 100.0, 1, 1)
    expected = np.roots([1e-18, 2e-12, 100.0])
    np.testing.assert_allclose(np.sort(plant.poles().real), expected.real, rtol=1e-10)
    np.testing.assert_allclose(abs(plant.poles()), abs(expected), rtol=1e-13)


def test_velocity_alone_and_no_damping():
    plant = second_order(2, None, 8, 1, velocity=1)
    np.testing.assert_allclose(plant.transfer(1.0), [[1 / (2 + 8)]])


def test_slope_in_the_stiffness():
    def gain(stiffness):
        return second_order(2.0, 0.5, stiffness, 1, 1).transfer(1.0)[0, 0].real

    np.testing.assert_allclose(jax.jit(jax.grad(gain))(3.0), -1 / 5.5**2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"K": np.eye(3)}, "2, 2 and 3 rows"),
        ({"C": None}, "no output"),
        ({"velocity": np.eye(2)}, "C has 1 rows and velocity has 2"),
        ({"M": np.full((2, 2), np.nan)}, "M holds NaN"),
    ],
)
def test_bad_input(changes, message):
    sound = dict(M=np.eye(2), damping=np.eye(2), K=np.eye(2), B=[1, 0], C=[0, 1])
    with pytest.raises(jaxmm.InputError, match=message):
        second_order(**sound | changes)
