import dataclasses
import gc
import weakref

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import scipy.sparse

import jaxmm
from jaxmm._methods.method import bind
from jaxmm._references.step_response import OutputNoise, StepResponse, recording

EXPERIMENT = jaxmm.Experiment()
SMALL = oracles.random_plant(0, states=6, inputs=2, outputs=3)
AT = jaxmm.Points([0.5 + 2j], [1j])


def assert_moments(found, plant, tolerance=1e-7):
    right, left = oracles.sylvester(
        plant, found.direct_generator, found.swapped_generator
    )
    _, B, C = oracles.matrices(plant)
    pairs = (found.direct, C @ right), (found.swapped, left @ B)
    for got, expected in (*pairs, (found.two_sided, left @ right)):
        assert np.linalg.norm(got - expected) <= tolerance * np.linalg.norm(expected)


def wrapped(plant, **keywords):
    A, B, C = oracles.matrices(plant)
    return jaxmm.Simulator(
        lambda t, x, u: A @ x + B @ u,
        lambda t, x, u: C @ x,
        np.zeros(len(A)),
        **keywords,
    )


def reference_miss(response, plant):
    """The worst miss of the reference over frequency, as a share of the peak gain."""
    poles = np.linalg.eigvals(oracles.matrices(plant)[0])
    s = 1j * np.abs(poles[:: len(poles) // 20 + 1])
    s = s if plant.dt is None else np.exp(1j * np.linspace(0, np.pi, 20))
    expected = oracles.transfer(plant, s)
    found = oracles.transfer(response.reference().stable, s)
    return np.abs(found - expected).max() / np.abs(expected).max()


def mass_chain(masses, damping):
    K = 2 * np.eye(masses) - np.eye(masses, k=1) - np.eye(masses, k=-1)
    A = np.block([[0 * K, np.eye(masses)], [-K, -damping * (np.eye(masses) + K)]])
    return jaxmm.StateSpace(
        A, np.eye(2 * masses)[masses], np.eye(2 * masses)[masses - 1]
    )


@pytest.mark.parametrize(
    "points",
    [
        jaxmm.Points([1j, 0.3 + 2j, 0.0], [3j, 40.0, 1e4j]),
        jaxmm.Points([0.3 + 2j, 1j, 0.7], [0.3 + 2j, 1.0000001j, 0.7]),
        jaxmm.Points(
            [1 + 1j, 1 + 1j, 0.5, 0.5],
            [1 + 1j, 2.0, 2.0, 2.0, 0.5],
            [[1, 2j], [1, 2j], [1, -1], [1, -1]],
            [[1, 1j, 0], [0, 1, 2], [0, 1, 2], [0, 1, 2], [1, 0, 1]],
        ),
    ],
    ids=["distinct", "common", "repeated and tangential"],
)
def test_moments_solve_the_sylvester_equations(points):
    assert_moments(jaxmm.moments(SMALL, points, EXPERIMENT), SMALL)


def test_discrete_time():
    plant = oracles.random_plant(1, inputs=2, dt=0.1)
    points = jaxmm.Points([1.0, 1.2 + 1j], [np.exp(0.3j), 1.0])
    found = jaxmm.moments(plant, points, EXPERIMENT)
    assert_moments(found, plant)
    assert found.dt == 0.1
    assert reference_miss(StepResponse(plant), plant) < 1e-8


@pytest.mark.slow
def test_discrete_time_with_a_given_length_and_noise():
    plant, at = jaxmm.StateSpace(0.9, 1, 1, dt=1), jaxmm.Points(2.0)
    method = jaxmm.Experiment(impulse_time=300, noise=80, key=jax.random.key(0))
    found = jaxmm.moments(plant, at, method).direct.item()
    assert found == pytest.approx(1 / (2 - 0.9), rel=1e-3)
    with pytest.raises(jaxmm.ReductionError, match="longer impulse_time"):
        slow = jaxmm.StateSpace(0.999, 1, 1, dt=1)
        jaxmm.moments(slow, at, jaxmm.Experiment(impulse_time=64))


def test_a_faint_fast_plant_keeps_its_feedthrough_and_mass():
    A, B, C = oracles.matrices(SMALL)
    E, D = np.diag(np.arange(1.0, 7)), np.arange(6.0).reshape(3, 2)
    plant = jaxmm.StateSpace(1e9 * E @ A, 1e9 * E @ B, 1e-12 * C, D, E=E)
    found = jaxmm.moments(plant, jaxmm.Points([5e8 + 2e9j], [1e9j]), EXPERIMENT)
    assert_moments(found, plant)
    np.testing.assert_array_equal(found.feedthrough, D)


@pytest.mark.parametrize(
    "plant",
    [
        jaxmm.StateSpace(np.diag([-1e9, -1, -3e-4]), [3e4, 1, 2e-2], [1, 1, 1]),
        jaxmm.StateSpace(np.eye(8, k=-1) - np.eye(8), np.eye(8)[0], np.eye(8)[-1]),
        jaxmm.StateSpace(np.eye(90, k=-1), np.eye(90)[0], np.arange(90) > 75, dt=1),
        mass_chain(40, 0.005),
    ],
    ids=["nanoseconds to hours", "Jordan block", "delay", "many close resonances"],
)
def test_the_reference_matches_awkward_plants(plant):
    assert reference_miss(StepResponse(plant), plant) < 1e-5


@pytest.mark.parametrize("name", ["build", "heat-cont", "CDplayer", "iss"])
@pytest.mark.slow
def test_the_reference_matches_the_benchmarks(name):
    plant = oracles.read_plant(oracles.data_file(f"slicot/{name}.mat"))
    reference = StepResponse(plant).reference()
    assert oracles.h2_error(plant, reference.stable) < 1e-6
    assert reference.notes == ()


def test_a_plant_with_no_response_has_a_static_reference():
    plant = jaxmm.StateSpace(-np.eye(2), [1, 0], [0, 1], D=2)
    reference = StepResponse(plant).reference().stable
    assert (reference.order, reference.D.item()) == (0, 2)


@pytest.mark.slow
def test_the_building_as_a_simulator(building):
    result = jaxmm.reduce(wrapped(building), 20)
    error = oracles.h2_error(building, result.model)
    assert error <= 0.0463
    assert result.estimated
    assert result.error == pytest.approx(error, rel=1e-4)


def test_noise_is_reported_and_not_fitted(building):
    method = jaxmm.Experiment(noise=20.0, key=jax.random.key(0))
    reference = bind(building, method).reference
    error = oracles.h2_error(building, reference.stable)
    assert error < 0.01
    assert reference.stable.order < building.order
    assert "relative error of about" in reference.notes[0]
    reported = jaxmm.h2_error(building, reference.stable, method)
    assert reported == pytest.approx(error, rel=0.5)


def test_the_noise_has_the_stated_ratio():
    noise = OutputNoise(20.0, jax.random.key(1))
    (clean, _), (noisy, variance), (again, _) = (
        StepResponse(dataclasses.replace(SMALL), 60.0, 0.01, each)._recorded
        for each in (None, noise, noise)
    )
    added = noisy.samples - clean.samples
    energies = [np.sum(x**2, axis=(0, 1, 3)) for x in (clean.samples, added)]
    np.testing.assert_allclose(energies[0] / energies[1], 100, rtol=0.06)
    np.testing.assert_array_equal(noisy.samples, again.samples)
    assert variance == pytest.approx(np.mean(added**2), rel=0.06)


@pytest.mark.slow
def test_a_sweep_returns_the_models_that_it_scored():
    plant, method = (
        mass_chain(3, 0.1),
        jaxmm.Experiment(noise=20, key=jax.random.key(0)),
    )
    table = jaxmm.sweep(plant, jaxmm.random_points(plant, 4, 64), method, keep=4)
    reference = bind(plant, method).reference.stable
    errors = [oracles.h2_error(reference, model) for model in table.models]
    np.testing.assert_allclose(errors, table.error[np.array(table.best)], rtol=1e-6)


@pytest.mark.slow
def test_the_reference_is_fitted_under_a_vmap_over_keys():
    plant = jaxmm.StateSpace(-1.0, 1.0, 2.0)

    def gain(key):
        noise = OutputNoise(60.0, key)
        model = StepResponse(plant, noise=noise).reference().stable
        return (model.C @ jnp.linalg.solve(-model.A, model.B))[0, 0]

    gains = jax.vmap(gain)(jax.random.split(jax.random.key(0)))
    np.testing.assert_allclose(gains, 2, rtol=1e-3)
    assert gains[0] != gains[1]


@pytest.mark.slow
def test_a_response_lost_in_noise_is_refused():
    method = jaxmm.Experiment(noise=-70, key=jax.random.key(0))
    with pytest.raises(jaxmm.ReductionError, match="lower the noise"):
        jaxmm.random_points(SMALL, 2, 1, method)


@pytest.mark.slow
def test_a_plant_is_recorded_once_and_not_kept_alive(monkeypatch):
    recordings, host_record = [], recording._host_record
    monkeypatch.setattr(
        recording, "_host_record", lambda *x: recordings.append(1) or host_record(*x)
    )
    plant = jaxmm.StateSpace(-np.diag([1.0, 3.0]), [1, 1], [1, 1], E=2 * np.eye(2))
    first, again, other = (
        bind(plant, jaxmm.Experiment(time=30, noise=20, key=key)).reference.stable
        for key in map(jax.random.key, (0, 0, 1))
    )
    assert len(recordings) == 1 and first is again
    assert oracles.h2_error(first, other) > 1e-4
    alive = weakref.ref(plant), weakref.ref(first)
    del plant, first, again
    gc.collect()
    assert [reference() for reference in alive] == [None, None]


def pendulum(torque, damping=0.8, **keywords):
    """It starts off its equilibrium, and its sensor has an offset and feedthrough."""
    return jaxmm.Simulator(
        lambda t, x, u: [x[1], torque + u[0] - 4 * jnp.sin(x[0]) - damping * x[1]],
        lambda t, x, u: 20 + x[0] + 0.5 * u[0],
        [0.5, 0.0],
        **keywords,
    )


def linear_pendulum(torque, damping=0.8):
    A = [[0, 1], [-4 * np.cos(np.arcsin(torque / 4)), -damping]]
    return jaxmm.StateSpace(A, [0, 1], [1, 0], D=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, diffrax.Tsit5()])
def test_a_nonlinear_plant_gives_its_linearization(solver):
    found = jaxmm.moments(pendulum(2.0, solver=solver), AT)
    assert_moments(found, linear_pendulum(2.0), 1e-5)
    assert found.feedthrough.item() == pytest.approx(0.5, rel=1e-8)


@pytest.mark.slow
def test_a_stiff_simulator_with_no_derivative():
    A = np.array([[-1e6, 0], [1e6, -1.0]])

    @jax.custom_jvp
    def opaque(x):
        return A @ x

    opaque.defjvp(lambda primals, tangents: (opaque(*primals), 0 * tangents[0]))
    plant = jaxmm.Simulator(
        lambda t, x, u: opaque(x) + np.array([1, 0]) * u, lambda t, x, u: x[1], [0, 0]
    )
    assert_moments(jaxmm.moments(plant, AT), jaxmm.StateSpace(A, [1, 0], [0, 1]))


@pytest.mark.slow
def test_gradients_in_the_points():
    plant = oracles.random_plant(2)

    def loss(x, method):
        points = jaxmm.Points(x[:2] + 1j * x[2:4], x[4:6] + 1j * x[6:])
        return jnp.sum(jaxmm.moments(plant, points, method).two_sided ** 2)

    sets = np.array([[0.5, 1, 1, 3, 0.2, 2, 2, 4], [0.5, 1, 1, 3, 0.5, 1, 1, 3]])
    found = jax.jit(jax.vmap(jax.grad(lambda x: loss(x, EXPERIMENT))))(sets)
    for x, gradient in zip(sets, found, strict=True):
        expected = oracles.finite_differences(lambda x: loss(x, None), x)
        np.testing.assert_allclose(gradient, expected, rtol=1e-5, atol=1e-7)


def moment_of(plant, method=None):
    return jaxmm.moments(plant, AT, method).two_sided[0, 1]


def expected_gradient(parameters, loss=moment_of):
    return oracles.finite_differences(lambda p: loss(linear_pendulum(*p)), parameters)


@pytest.mark.slow
def test_gradients_in_parameters_under_jit_and_vmap():
    method = jaxmm.Experiment(impulse_time=50.0, dt=0.1)
    sets = np.array([[2.0, 0.8], [1.0, 1.5], [1.0, -0.1]])
    loss = jax.value_and_grad(lambda p: moment_of(pendulum(p[0], p[1]), method))
    values, gradients = jax.jit(jax.vmap(loss))(sets)
    for parameters, gradient in zip(sets[:2], gradients, strict=False):
        np.testing.assert_allclose(gradient, expected_gradient(parameters), rtol=1e-5)
    assert np.isnan(values[2])


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, diffrax.Tsit5()])
def test_forward_mode_in_parameters(solver):
    method, at = jaxmm.Experiment(impulse_time=50.0, dt=0.1), np.array([2.0, 0.8])
    slopes = jax.jacfwd(lambda p: moment_of(pendulum(*p, solver=solver), method))
    np.testing.assert_allclose(jax.jit(slopes)(at), expected_gradient(at), rtol=1e-4)


@pytest.mark.slow
def test_the_gradient_of_the_error_in_parameters_needs_no_settings():
    model, parameters = jaxmm.StateSpace(-1.0, 1.0, 0.2), np.array([2.0, 0.8])
    found = jax.grad(lambda p: jaxmm.h2_error(pendulum(p[0], p[1]), model))(parameters)
    expected = expected_gradient(parameters, lambda p: oracles.h2_error(p, model))
    np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize(("pole", "dt"), [(0.5, 1.0), (-0.5, None)])
@pytest.mark.slow
def test_gradients_in_the_matrices(pole, dt):
    def value_at_two(pole):
        plant = jaxmm.StateSpace(pole, 1.0, 1.0, dt=dt)
        method = jaxmm.Experiment(impulse_time=60.0, dt=dt or 0.2)
        return jaxmm.moments(plant, jaxmm.Points(2.0), method).direct[0, 0]

    assert jax.jit(jax.grad(value_at_two))(pole) == pytest.approx((2 - pole) ** -2)


@pytest.mark.parametrize(
    ("plant", "keywords", "message"),
    [
        (jaxmm.StateSpace(0.1, 1, 1), {}, "grows without bound"),
        (jaxmm.StateSpace(0.0, 1, 1), {}, "never settles"),
        (jaxmm.StateSpace([[0, 1], [-1, 0]], [0, 1], [1, 0]), {}, "does not decay"),
        (jaxmm.StateSpace(1.01, 1, 1, dt=1), {}, "does not decay"),
        (jaxmm.StateSpace(-0.01, 1, 1), {"impulse_time": 9.0}, "longer impulse_time"),
        (pendulum(2.0, amplitude=1.0), {}, "not linear"),
        (
            jaxmm.Simulator(lambda t, x, u: jnp.abs(u) - x, lambda t, x, u: x, 0.0),
            {"impulse_time": 30.0, "dt": 0.1},
            "not linear",
        ),
    ],
)
def test_an_unfit_plant_is_refused(plant, keywords, message):
    with pytest.raises(jaxmm.ReductionError, match=message):
        jaxmm.moments(plant, AT, jaxmm.Experiment(**keywords))


def test_a_coarse_step_is_reported():
    plant = linear_pendulum(0.0)
    for _ in range(2):
        with pytest.warns(jaxmm.ModelWarning, match="do not resolve"):
            jaxmm.moments(plant, AT, jaxmm.Experiment(dt=1.2))


def test_bad_requests_name_the_remedy():
    large = jaxmm.StateSpace(-scipy.sparse.eye_array(3000), *2 * [np.ones(3000)])
    requests = {
        "left of the imaginary axis": lambda: bind(SMALL, jaxmm.Experiment()).moments(
            jaxmm.Points(-1 + 1j)
        ),
        "Leave the method out": lambda: StepResponse(large),
        "Leave dt out": lambda: StepResponse(jaxmm.StateSpace(0.5, 1, 1, dt=1), dt=0.1),
        "longer dt": lambda: StepResponse(SMALL, 1e3, 1e-9).response,
        "impulse_time=": lambda: jax.jit(lambda p: moment_of(pendulum(p)))(1.0),
    }
    for message, request in requests.items():
        with pytest.raises(jaxmm.InputError, match=message):
            request()
