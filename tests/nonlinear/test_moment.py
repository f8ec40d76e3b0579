"""The nonlinear moment and its model, against closed forms."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import jaxmm
from jaxmm.interconnections import Direct, simulate
from jaxmm.nonlinear import MomentModel, estimate_moment

TIMES = np.linspace(30.0, 50.0, 120)
COSINE = jaxmm.DirectGenerator([[0.0, 1.0], [-1.0, 0.0]], [1.0, 0.0])
CIRCLE = np.column_stack([np.cos(TIMES), -np.sin(TIMES)])


def cascade(rate=1.0):
    """A lag, a square and a second lag."""

    def dynamics(t, x, u):
        return jnp.array([u[0] - x[0], x[0] ** 2 - rate * x[1]])

    return jaxmm.Simulator(dynamics, lambda t, x, u: x[1], np.zeros(2))


def cascade_moment(frequency, rate):
    """The weights of ω₁, ω₂, ω₁², ω₁ω₂ and ω₂², for u = ω₁ = Re(ω₁ − iω₂)."""
    lag = 1 / (1 + 1j * frequency)
    mean, twice = abs(lag) ** 2 / rate / 2, lag**2 / (rate + 2j * frequency) / 2
    return jnp.array([0, 0, mean + twice.real, 2 * twice.imag, mean - twice.real])


def test_a_dependent_monomial_is_left_out():
    x, y = CIRCLE.T
    outputs = np.column_stack([2 * x - y, x * y**2])
    moment = estimate_moment(CIRCLE, outputs, 3)
    # On the circle, ω₁ω₂² = ω₁ − ω₁³.
    expected = [[2, -1, 0, 0, 0, 0, 0, 0, 0], [1, 0, 0, 0, 0, -1, 0, 0, 0]]
    np.testing.assert_allclose(moment.coefficients, expected, atol=1e-12)
    np.testing.assert_allclose(moment(CIRCLE), outputs, atol=1e-12)
    np.testing.assert_allclose(moment([0.0, 0.0]), 0)


def test_bad_input_is_refused():
    outputs, square = CIRCLE[:, :1], lambda state: state[0] ** 2
    calls = {
        "135 monomials": lambda: estimate_moment(CIRCLE, outputs, 15),
        "whole number": lambda: estimate_moment(CIRCLE, outputs, 2.5),
        "stack the rows": lambda: estimate_moment(CIRCLE[None], outputs),
        "one row for each time": lambda: estimate_moment(CIRCLE, outputs[1:]),
        "outputs holds NaN": lambda: estimate_moment(CIRCLE, outputs * np.nan),
        "basis at the snapshots": lambda: estimate_moment(CIRCLE, outputs, jnp.log),
        "direct_model": lambda: MomentModel(np.ones((1, 2)), COSINE, [1, 0]),
        "exactly one": lambda: MomentModel(square, COSINE),
    }
    for message, call in calls.items():
        with pytest.raises(jaxmm.InputError, match=message):
            call()
    with pytest.warns(jaxmm.ModelWarning, match="unstable"):
        MomentModel(square, COSINE, [-1.0, 0.0])


@pytest.mark.slow
def test_a_wiener_system_with_two_channels_and_an_offset():
    A = np.array([[-1.0, 0.5, 0.0], [-0.5, -1.0, 1.0], [0.0, 0.0, -2.0]])
    B, D = np.array([[1.0, 0], [0, 1], [1, -1]]), np.array([[0.5, 0], [0, 0]])

    def static(x):
        return jnp.array([x[0] + x[1] ** 3, x[0] * x[2]])

    plant = jaxmm.Simulator(
        lambda t, x, u: A @ x + B @ u, lambda t, x, u: static(x) + D @ u, np.zeros(3)
    )
    generator = jaxmm.Points([0.0, 1.3j]).generators(2, 2)[0]
    S, L = np.asarray(generator.S), np.asarray(generator.L)
    Pi = scipy.linalg.solve_sylvester(A, -S, -B @ L)
    rng = np.random.default_rng(0)
    runs = jax.vmap(lambda start: simulate(Direct(plant, generator, start), TIMES))(
        rng.uniform(-1, 1, (8, 3))
    )
    moment = estimate_moment(
        runs.generator_states.reshape(-1, 3), runs.outputs.reshape(-1, 2), 3
    )
    elsewhere = rng.uniform(-1, 1, (20, 3))
    np.testing.assert_allclose(moment(elsewhere), static(Pi @ elsewhere.T).T, atol=1e-6)

    # Under the generator's input, from a start not fitted to, the outputs meet.
    model = MomentModel(moment, generator, poles=[-1, -1 + 1j], feedthrough=D)

    def drive(t):
        return L @ jax.scipy.linalg.expm(S * t) @ elsewhere[0]

    end = diffrax.diffeqsolve(
        diffrax.ODETerm(model.dynamics),
        diffrax.Tsit5(),
        *(0.0, 30.0, 0.02, jnp.zeros(3), drive),
    ).ys[0]
    state = scipy.linalg.expm(30 * S) @ elsewhere[0]
    expected = static(Pi @ state) + D @ L @ state
    np.testing.assert_allclose(model.output(30.0, end, drive), expected, atol=1e-6)


@pytest.mark.slow
def test_a_cascade_and_its_derivatives_in_a_batch():
    def coefficients(parameters):
        generator = jaxmm.Points([1j * parameters[0]]).generators()[0]
        signals = simulate(Direct(cascade(parameters[1]), generator), TIMES)
        moment = estimate_moment(signals.generator_states, signals.outputs, 4)
        return (moment.coefficients[0],) * 2

    batch = jnp.array([[0.7, 1.0], [1.5, 2.0]])
    slopes, values = jax.jit(jax.vmap(jax.jacfwd(coefficients, has_aux=True)))(batch)
    for parameters, value, slope in zip(batch, values, slopes, strict=True):
        exact = jax.jacfwd(lambda p: cascade_moment(*p))(parameters)
        np.testing.assert_allclose(value[:5], cascade_moment(*parameters), atol=1e-6)
        np.testing.assert_allclose(slope[:5], exact, atol=1e-5)
        np.testing.assert_allclose(value[5:], 0, atol=1e-6)


@pytest.mark.slow
def test_gradients_through_the_estimate_and_the_model():
    u = np.sin(np.arange(40.0))

    @jax.jit
    def energy(parameters):
        radius, sharpness, gain = parameters
        outputs = jnp.tanh(sharpness * CIRCLE[:, 0])
        moment = estimate_moment(radius * CIRCLE, outputs, 5)
        model = MomentModel(moment, COSINE, jnp.array([gain, 0.0]))
        return jnp.sum(model.simulate(u, 0.3) ** 2)

    batch = np.array([[1.0, 2.0, 1.0], [0.5, 1.0, 3.0]])
    gradients = jax.jit(jax.vmap(jax.grad(energy)))(batch)
    for at, gradient in zip(batch, gradients, strict=True):
        differences = [energy(at + h) - energy(at - h) for h in 1e-6 * np.eye(3)]
        np.testing.assert_allclose(gradient, np.array(differences) / 2e-6, rtol=1e-6)


@pytest.mark.slow
def test_a_basis_of_ones_own_gives_a_batch_of_models():
    def basis(state):
        return jnp.array([jnp.sin(state[0]), 2 * jnp.sin(state[0]), state[1]])

    def matched(weight):
        outputs = weight * np.sin(CIRCLE[:, :1]) + CIRCLE[:, 1:]
        moment = estimate_moment(CIRCLE, outputs, basis)
        return MomentModel(moment, COSINE, [1.0, 0.0], feedthrough=2.0)

    models, u = jax.jit(jax.vmap(matched))(np.array([3.0, np.nan])), CIRCLE[:, 0]
    np.testing.assert_allclose(models.moment.coefficients[0], [[3, 0, 1]], atol=1e-12)
    outputs = jax.jit(jax.vmap(lambda model: model.simulate(u, 0.1)))(models)
    system = [[-1.0, 1], [-1, 0]], [[1.0], [0]], np.eye(2), np.zeros((2, 1))
    states = scipy.signal.lsim(system, u, 0.1 * np.arange(len(u)), interp=False)[1]
    expected = 3 * np.sin(states[:, 0]) + states[:, 1] + 2 * u
    np.testing.assert_allclose(outputs[0, :, 0], expected, atol=1e-10)
    assert np.isnan(outputs[1]).all()
    with pytest.raises(jaxmm.InputError, match="batch"):
        models.simulate(u, 0.1)
