"""Simulators as people write them: not at rest, in small units, large, as pytrees."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import scipy.sparse
import scipy.sparse.linalg
from numpy.testing import assert_allclose

import jaxmm

S = 0.5 + 1j
VALVES = np.array([1, 0.8, 1.2, 0.5])


def response(plant, method=None, s=S):
    points = jaxmm.Points([s], [s + 1j])
    return jaxmm.interpolate(plant, points, method).transfer(s).ravel()


def tanks(x0, valves=VALVES):
    def levels(t, x, u):
        flow = valves * jnp.sqrt(x)
        return jnp.append(u[0], flow[:-1]) - flow

    return jaxmm.Simulator(levels, lambda t, x, u: x[-1], x0, u0=1.0)


def linearized_tanks(s, valves=VALVES):
    return np.prod(valves[:3] ** 2 / 2) / np.prod(s + valves**2 / 2)


pytestmark = pytest.mark.filterwarnings("ignore::jaxmm.ModelWarning")


@pytest.mark.parametrize("x0", [np.ones(4), [1e-3, 50, 1e-2, 1e3]])
@pytest.mark.slow
@pytest.mark.usual_compiler
def test_tanks_settle_before_they_are_stepped(x0):
    plant = tanks(x0)
    assert_allclose(response(plant), linearized_tanks(S), rtol=1e-6)
    assert "not an equilibrium" in jaxmm.reduce(plant, 2).notes[0]


@pytest.mark.slow
def test_the_two_experiments_start_from_rest_too():
    method = jaxmm.Experiment(time=250.0)
    found = response(tanks(np.ones(4)), method, 0.3j)
    assert_allclose(found, linearized_tanks(0.3j), rtol=1e-4)


@pytest.mark.slow
def test_a_gradient_follows_the_equilibrium():
    def moment(scale):
        plant = tanks(np.ones(4), scale * VALVES)
        return jaxmm.moments(plant, jaxmm.Points([S])).direct[0, 0]

    def truth(scale):
        return linearized_tanks(S, scale * VALVES).real

    assert_allclose(jax.grad(moment)(1.0), oracles.finite_differences(truth, 1), 1e-4)


def double_well(x0):
    def field(t, x, u):
        return [x[1], x[0] - x[0] ** 3 - 2 * x[1] + u[0]]

    return jaxmm.Simulator(field, lambda t, x, u: x[0] + x[0] ** 2, [x0, 0.0])


@pytest.mark.parametrize("x0, gain", [(0.4, 3), (-2.5, -1)])
@pytest.mark.slow
def test_the_start_chooses_among_equilibria(x0, gain):
    assert_allclose(response(double_well(x0)), gain / (S * S + 2 * S + 2), rtol=1e-6)


@pytest.mark.slow
def test_an_unstable_equilibrium_typed_to_three_digits_is_refused():
    def field(t, x, u):
        return [x[1], u[0] - jnp.sin(x[0]) - x[1]]

    with pytest.raises(jaxmm.ReductionError, match="does not decay"):
        response(jaxmm.Simulator(field, lambda t, x, u: x[0], [3.14, 0.0]))


@pytest.mark.parametrize(
    "field, x0, u0, pole, gain",
    [
        (lambda x, u: x * (1 - x / 1e6) + u, [10.0], 0.0, 1, 1),  # a small inoculum
        (lambda x, u: u - jnp.sqrt(x), [0.0], 1.0, 0.5, 1),  # an empty tank
        (
            lambda x, u: [x[1], u[0] - x[1] - x[1] ** 3],
            [0.0, 0.0],
            2.0,
            4,
            1,
        ),  # a motor
        (
            lambda x, u: 1e5 * u - 1e-9 * jnp.expm1(40 * x),
            [0.0],
            1e-6,
            4,
            1e5,
        ),  # a diode
    ],
)
@pytest.mark.slow
def test_starts_that_have_no_useful_linearization(field, x0, u0, pole, gain):
    plant = jaxmm.Simulator(
        lambda t, x, u: field(x, u), lambda t, x, u: x[-1], x0, u0=u0
    )
    assert_allclose(response(plant), gain / (S + pole), rtol=1e-5)


@pytest.mark.parametrize("size", [1e-6, 1e-11])
@pytest.mark.slow
def test_a_spring_that_is_nonlinear_in_small_units(size):
    def field(t, x, u):
        stretch = x[0] / size
        return [
            x[1],
            size * (0.1 * stretch**2 - 2 * stretch - stretch**3) - x[1] + u[0],
        ]

    plant = jaxmm.Simulator(field, lambda t, x, u: x[0], np.zeros(2))
    assert_allclose(response(plant), 1 / (S * S + S + 2), rtol=1e-7)


@pytest.mark.slow
def test_terms_that_cancel_between_the_two_levels_are_not_missed():
    def field(t, x, u):
        return [x[1], u[0] - 5 * x[0] - x[1] + 1e6 * x[0] ** 2 - 1e14 * x[0] ** 3]

    def reduced(amplitude):
        plant = jaxmm.Simulator(
            field, lambda t, x, u: x[0], np.zeros(2), amplitude=amplitude
        )
        result = jaxmm.reduce(plant, 2)
        return result, oracles.h2_error(linearized, result.model)

    linearized = jaxmm.StateSpace([[0, 1], [-5, -1]], [0, 1], [1, 0])
    assert reduced(None)[1] < 1e-6
    result, true = reduced(1e-7)
    assert true > 0.01 and result.error == pytest.approx(true, rel=0.3)
    assert any("smaller amplitude" in note for note in result.notes)


def test_the_amplitude_rises_above_the_rounding_of_an_offset():
    plant = jaxmm.Simulator(lambda t, x, u: u - x, lambda t, x, u: x + 1e8, [0.0])
    assert_allclose(response(plant), 1 / (S + 1), rtol=1e-7)


@pytest.mark.parametrize(
    "field, kind, message",
    [
        (lambda t, x, u: 0 * u - x, jaxmm.ReductionError, "do not move"),
        (lambda t, x, u: u - jnp.sqrt(x - 1), jaxmm.InputError, "NaN or infinity"),
    ],
)
def test_a_simulator_with_no_response_is_refused(field, kind, message):
    with pytest.raises(kind, match=message):
        response(jaxmm.Simulator(field, lambda t, x, u: x, [0.0]))


class State(NamedTuple):
    speed: float
    angle: float


@pytest.mark.parametrize(
    "x0, field, output",
    [
        (
            State(0.0, 0.0),
            lambda t, x, u: State(u[0] - x.speed - 2 * x.angle, x.speed),
            lambda t, x, u: x.angle,
        ),
        (
            {"q": [0.0], "rest": {"v": 0.0, "idle": np.zeros((2, 2))}},
            lambda t, x, u: {
                "rest": {
                    "idle": -x["rest"]["idle"],
                    "v": u[0] - x["rest"]["v"] - 2 * x["q"][0],
                },
                "q": [x["rest"]["v"]],
            },
            lambda t, x, u: {"position": x["q"]},
        ),
        (
            (np.zeros(2), 0.0),
            lambda t, x, u: (x[1] - x[0] * np.arange(2), u[0] - x[1] - 2 * x[0][0]),
            lambda t, x, u: x[0][0],
        ),
    ],
)
@pytest.mark.slow
def test_a_state_may_be_a_pytree(x0, field, output):
    plant = jaxmm.Simulator(field, output, x0)
    assert_allclose(response(plant), 1 / (S * S + S + 2), rtol=1e-7)


def test_a_derivative_of_another_structure_is_named():
    with pytest.raises(jaxmm.InputError, match="one derivative for each state"):
        jaxmm.Simulator(lambda t, x, u: {"b": u}, lambda t, x, u: x["a"], {"a": 0.0})


@pytest.mark.slow
def test_a_plain_callback():
    def field(t, x, u):
        def host(x, u):
            return np.asarray(u) - np.array([1, 3]) * np.sin(np.asarray(x))

        return jax.pure_callback(host, jax.ShapeDtypeStruct((2,), float), x, u)

    plant = jaxmm.Simulator(field, lambda t, x, u: x.sum(), [0.0, 0.0], inputs=1)
    assert_allclose(response(plant), 1 / (S + 1) + 1 / (S + 3), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("flow, start", [(0, 0.0), (300, 1.0)])
def test_a_stiff_rod_of_thousands_of_states(flow, start):
    """With a flow, the outputs are still for long while a front runs towards them."""
    size = 2100
    bands = (size + 1) ** 2 * np.array([1.0, -2, 1]) + flow * size * np.array(
        [1, -1, 0]
    )

    def heat(t, x, u):
        ends = jnp.concatenate([u, x, jnp.zeros(1)])
        return bands[0] * ends[:-2] + bands[1] * x + bands[2] * ends[2:] - x**3

    plant = jaxmm.Simulator(
        heat, lambda t, x, u: x[700], np.full(size, start), inputs=1
    )
    A = scipy.sparse.diags_array(list(bands), offsets=[-1, 0, 1], shape=(size, size))
    s = 5 + (30 + 10 * flow) * 1j
    pencil = s * scipy.sparse.eye_array(size, format="csc") - A.tocsc()
    expected = scipy.sparse.linalg.spsolve(
        pencil, bands[0] * np.eye(1, size, dtype=complex)[0]
    )[700]
    assert_allclose(response(plant, s=s), expected, rtol=1e-6)
