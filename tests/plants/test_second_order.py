import jax
import numpy as np
import oracles
import pytest
import scipy.linalg
import scipy.sparse

import jaxmm
from jaxmm._numerics.compilation import small_program
from jaxmm._plants.notes import notes_of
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
        ({"modal_damping": -0.1}, "ratio of 0 or more"),
        ({"modal_damping": [0.1] * 3}, "3 ratios, and the structure 2 modes"),
        ({"modal_damping": 0.1, "K": [[1, 1], [0, 1]]}, "symmetric"),
        ({"modal_damping": 0.1, "K": np.diag([-0.1, 1])}, "semidefinite"),
    ],
)
def test_bad_input(changes, message):
    sound = dict(M=np.eye(2), damping=np.eye(2), K=np.eye(2), B=[1, 0], C=[0, 1])
    with pytest.raises(jaxmm.InputError, match=message):
        second_order(**sound | changes)


def test_the_states_are_positions_and_velocities():
    t, w = 0.01 * np.arange(50), np.sqrt(400 - 0.01)
    plant = second_order(1, 0.2, 400, 1, 1)
    _, states = plant.simulate(0 * t, 0.01, x0=[0, 1], states=True)
    q = np.exp(-0.1 * t) * np.sin(w * t) / w
    rate = np.exp(-0.1 * t) * np.cos(w * t) - 0.1 * q
    np.testing.assert_allclose(states.T, [q, rate], atol=1e-12)


@pytest.mark.parametrize(
    ("size", "ratios"), [(6, 0.02), (6, [0.01, 0.03]), (520, [0.01, 0.03]), (520, 0.02)]
)
def test_modal_damping_is_a_sum_over_the_modes(size, ratios):
    M, _, K = chain(size)
    force = np.cos(np.arange(size))
    plant = second_order(M, None, K, force, force, modal_damping=ratios)
    squares, shapes = scipy.linalg.eigh(K.toarray(), M.toarray())
    w, listed = (
        np.sqrt(squares),
        np.resize(ratios, np.size(ratios) if np.ndim(ratios) else 30)[:size],
    )
    zeta = np.append(listed, listed[-1] * w[len(listed) :] / w[len(listed) - 1])
    s = 1j * w[[0, 1, -1], None]
    expected = ((force @ shapes) ** 2 / (s**2 + 2 * zeta * w * s + w**2)).sum(axis=1)
    np.testing.assert_allclose(plant.transfer(s).ravel(), expected, rtol=1e-7)
    assert plant.is_sparse == (size > 300)
    assert bool(notes_of(plant)) == (size > 300 and ratios == 0.02)


def test_modal_damping_with_a_rigid_motion_and_a_massless_node():
    K = np.array([[1.0, -1, 0], [-1, 2, -1], [0, -1, 1]])
    plant = second_order(
        np.diag([1.0, 0, 1]), None, K, [1, 0, 0], [1, 0, 0], modal_damping=0.1
    )
    s = 0.3 + 1j
    np.testing.assert_allclose(
        plant.transfer(s), [[0.5 / s**2 + 0.5 / (s**2 + 0.2 * s + 1)]]
    )


@pytest.mark.slow
def test_slope_of_modal_damping_where_frequencies_are_equal():
    def gain(x):
        K = 4 * np.eye(2) + x[0] * np.array([[1.0, 2], [2, 0]])
        plant = second_order(np.eye(2), None, K, [1, 0], [1, 1], modal_damping=x[1])
        return plant.transfer(0.1 + 2j)[0, 0].real

    at = np.array([0.0, 0.05])
    slopes = oracles.finite_differences(gain, at)
    np.testing.assert_allclose(jax.jit(jax.grad(gain))(at), slopes, rtol=1e-6)


@pytest.mark.slow
def test_units_of_time_and_mass_leave_the_error_of_a_sparse_structure():
    (M, _, K), force = chain(320), np.arange(320) == 3
    errors = [
        jaxmm.reduce(
            second_order(m * M, m * w * (0.01 * M + K), m * w**2 * K, force, force), 4
        ).error
        for m, w in ((1, 1), (1e-15, 1e9), (1e20, 1e-7))
    ]
    np.testing.assert_allclose(errors, errors[0], rtol=1e-4)


@pytest.mark.slow
def test_a_traced_structure_in_units_of_a_chip():
    M, damping, K = (matrix.toarray() for matrix in chain(4))

    def error(w):
        plant = second_order(M, w * damping, w**2 * K, [1, 0, 0, 0], [0, 0, 1, 0])
        model = jaxmm.interpolate(plant, jaxmm.Points(w * np.array([0.02 + 0.5j])))
        return jaxmm.h2_error(plant, model)

    np.testing.assert_allclose(small_program(error)(np.array(1e13)), error(1.0), 1e-9)


@pytest.mark.parametrize("massless", [0, 1])
def test_the_poles_of_a_structure_in_units_of_a_chip(massless):
    M, _, K = (matrix.toarray() for matrix in chain(6))
    M[0, 0] *= 1 - massless
    squares = 1 / scipy.linalg.eigvalsh(M, K)[massless:]
    mass, w, force = 1e-12, 1e10, np.arange(6) == 3
    plant = second_order(mass * M, 0.1 * mass * w * M, mass * w**2 * K, force, force)
    poles = np.asarray(plant.poles()) / w
    np.testing.assert_allclose(np.sort(abs(poles)), np.repeat(squares[::-1] ** 0.5, 2))
    np.testing.assert_allclose(poles.real, -0.05)
