import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from two_sided_case import case, moments_of

import jaxmm
from jaxmm import Experiment
from jaxmm._methods.two_sided.modal import modal_recorder
from jaxmm._methods.two_sided.timing import Schedule
from jaxmm.interconnections import ExactStep

pytestmark = pytest.mark.filterwarnings("error::jaxmm.ModelWarning")

LONG = 70.0, 90.0, 0.3, 30
SHORT = 4.0, 10.0, 0.3, 30


def assert_exact(moments, plant, points, atol=1e-7):
    exact = moments_of(plant, points.generators(plant.inputs, plant.outputs))
    found = moments.direct, moments.swapped, moments.two_sided
    for estimate, value in zip(found, exact, strict=True):
        assert_allclose(estimate, value, atol=atol * np.abs(value).max())


@pytest.mark.parametrize("estimator", ["loewner", "joint", "least_squares", "inverse"])
def test_each_estimator_finds_the_moments_and_the_feedthrough(estimator):
    c = case()
    moments = jaxmm.moments(c.plant, c.points, Experiment(*LONG, estimator=estimator))
    assert_exact(moments, c.plant, c.points)
    assert np.array_equal(moments.feedthrough, c.D)


@pytest.mark.slow
def test_a_named_estimator_can_be_wrapped():
    c = case()
    method = Experiment(*LONG, estimator=lambda x: jaxmm.estimators.by_loewner(x))
    assert_exact(jaxmm.moments(c.plant, c.points, method), c.plant, c.points)


@pytest.mark.parametrize("offset", [0.0, 1e-9, 2e-6, 1e-2, -3.2])
def test_points_common_to_both_sides_or_nearly(offset):
    c = case()
    points = c.points_at([0.9, 2.3], [2.3 + offset, 0.9 + offset / 2])
    assert_exact(jaxmm.moments(c.plant, points, Experiment(*LONG)), c.plant, points)


@pytest.mark.slow
def test_the_point_zero():
    plant = case().plant
    points = jaxmm.Points([0.0, 2j], [1j, 0.0])
    assert_exact(jaxmm.moments(plant, points, Experiment(*LONG)), plant, points)


@pytest.mark.slow
def test_the_closed_form_records_what_diffrax_and_scipy_do_mid_transient():
    c = case()
    closed = Experiment(*SHORT).snapshots(c.plant, c.points)
    assert_allclose(
        closed.filter_states, c.signals(np.asarray(closed.times))[2], atol=1e-11
    )
    expected = c.surrogate(c.swapped, np.asarray(closed.times))
    assert_allclose(
        jax.jit(type(closed).surrogate_states)(closed, c.swapped), expected, atol=1e-11
    )
    for points in (c.points, c.points_at([0.9, 2.3], [0.9, 2.3 + 1e-6])):
        closed, solved = (
            Experiment(*SHORT, solver=solver).snapshots(c.plant, points)
            for solver in (None, ExactStep())
        )
        for pair in zip(*map(jax.tree.leaves, (closed, solved)), strict=True):
            assert_allclose(*pair, atol=1e-10)


def test_the_closed_form_declines_a_plant_without_eigenvectors_or_damping():
    schedule = Schedule(*SHORT)
    assert modal_recorder(case().plant, schedule) is not None
    for A in ([[-1, 1], [0, -1]], [[0, 1], [-1, 0]]):
        assert modal_recorder(jaxmm.StateSpace(A, [0, 1], [1, 0]), schedule) is None


@pytest.mark.slow
def test_a_nonlinear_simulator_about_its_operating_point():
    c, x0, u0 = case(), np.arange(6.0), np.array([2.0, -1.0])
    plant = jaxmm.Simulator(
        lambda t, x, u: c.A @ jnp.sin(x - x0) + c.B @ (u - u0) + (x - x0) ** 2,
        lambda t, x, u: c.C @ x + c.D @ u + 5.0,
        x0,
        u0=u0,
    )
    moments = jaxmm.moments(plant, c.points, Experiment(*LONG))
    assert_exact(moments, c.plant, c.points, atol=1e-5)
    assert_allclose(moments.feedthrough, c.D, atol=1e-9)


def slopes(function, x, step=1e-5):
    """The derivative under jit and vmap, and its central difference."""
    both = jax.jit(jax.vmap(jax.value_and_grad(function)))
    values, gradients = map(np.asarray, both(x + np.array([0, step, -step])))
    return gradients[0], (values[1] - values[2]) / (2 * step)


@pytest.mark.slow
def test_gradient_in_the_points():
    plant = oracles.random_plant(3)

    def response(x):
        points = jaxmm.Points(1j * jnp.array([x, 2.3]), 1j * jnp.array([x, 3 * x]))
        moments = jaxmm.moments(plant, points, Experiment(*SHORT))
        return jnp.sin(moments.two_sided).sum() + moments.swapped.sum()

    assert_allclose(*slopes(response, 0.9), rtol=1e-6)


@pytest.mark.slow
def test_gradient_through_diffrax_in_a_parameter_and_a_point():
    def response(x):
        plant = jaxmm.Simulator(
            lambda t, y, u: -x * jnp.sin(y) + u,
            lambda t, y, u: y,
            0.0,
            inputs=1,
            solver=diffrax.Tsit5(),
        )
        points = jaxmm.Points(1j * x[None], [2j])
        return jaxmm.moments(plant, points, Experiment(*SHORT)).two_sided[0, 1]

    assert_allclose(*slopes(response, 1.3, step=1e-3), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["matrices", "noise", "simulator"])
def test_forward_mode_in_the_plant(kind):
    c = case()
    noise = {"noise": 20, "key": jax.random.key(0)} if kind == "noise" else {}

    def moment(x):
        plant = jaxmm.StateSpace(x * c.A, c.B, c.C)
        if kind == "simulator":
            field, output = (
                lambda t, y, u: x * c.A @ y + c.B @ u,
                lambda t, y, u: c.C @ y,
            )
            plant = jaxmm.Simulator(field, output, np.zeros(6), rtol=1e-11)
        return jaxmm.moments(plant, c.points, Experiment(*SHORT, **noise)).two_sided

    both = jax.jit(lambda x: jax.jvp(moment, (x,), (1.0,)))
    difference = (both(1 + 1e-4)[0] - both(1 - 1e-4)[0]) / 2e-4
    assert_allclose(both(1.0)[1], difference, atol=1e-5 * np.abs(difference).max())


@pytest.mark.slow
def test_a_batch_of_simulator_runs_records_what_scipy_does_mid_transient():
    c, method = case(), Experiment(*SHORT)
    plant = jaxmm.Simulator(
        lambda t, x, u: c.A @ x + c.B @ u, lambda t, x, u: c.C @ x, np.zeros(6)
    )
    other = c.points_at([0.1, 40.0], [1e-3, 55.0])
    sets = jax.tree.map(lambda *x: jnp.stack(x), c.points, other)
    found = jax.vmap(lambda one: method.snapshots(plant, one))(sets)
    impulses = c.impulse_states(np.asarray(found.impulse_times[0]))
    assert_allclose(found.impulse_states[0], impulses, atol=1e-7)
    varpi = c.signals(np.asarray(found.times[0]))[2]
    assert_allclose(found.filter_states[0], varpi, atol=1e-7)
    closed_form = method.snapshots(c.plant, other)
    assert_allclose(found.impulse_states[1], closed_form.impulse_states, atol=1e-7)
    assert_allclose(found.filter_states[1], closed_form.filter_states, atol=1e-7)


def test_a_poor_experiment_is_reported():
    c = case()
    with pytest.warns(jaxmm.ModelWarning) as caught:
        jaxmm.moments(c.plant, c.points, Experiment(*SHORT))
    assert [str(w.message).split("Give ")[1] for w in caught] == [
        "a longer impulse_time.",
        "a longer time.",
    ]
    close, aliased = 0.9 + 1e-4, 0.9 + 2 * np.pi / 0.3
    with pytest.warns(jaxmm.ModelWarning, match="cannot tell"):
        jaxmm.moments(c.plant, c.points_at([0.9, close], [2, 3]), Experiment(*LONG))
    with pytest.raises(jaxmm.ReductionError, match="cannot tell"):
        jaxmm.moments(c.plant, c.points_at([0.9, aliased], [2, 3]), Experiment(*LONG))


@pytest.mark.slow
def test_other_points_and_plants_go_to_one_transient():
    points = jaxmm.Points([1.1 + 1j, 1.1 + 1j], [1.5 + 2j, 3j])
    for plant in (case().plant, oracles.random_plant(1, dt=0.2)):
        with pytest.warns(jaxmm.ModelWarning, match="one recorded transient.*not used"):
            found = jaxmm.moments(plant, points, Experiment(*LONG))
        assert_exact(found, plant, points, 1e-6)


def last_half(snapshots):
    states, outputs = snapshots.generator_states[15:], snapshots.outputs[15:]
    direct = jaxmm.estimators.estimate_direct(states, outputs)
    return snapshots.moments(direct, snapshots.swapped())


@pytest.mark.slow
def test_a_sweep_takes_an_estimator_of_ones_own_and_flags_sets_off_the_axis():
    plant = oracles.random_plant(3)
    direct = 1j * np.random.default_rng(0).uniform(0.5, 4, (16, 1))
    direct[0] += 1
    sets = jaxmm.Points(direct, 1.3 * direct)
    table = jaxmm.sweep(plant, sets, Experiment(*LONG, estimator=last_half))
    assert table.status[0] in (jaxmm.Status.INVALID, jaxmm.Status.ILL_CONDITIONED)
    assert table.error[0] == np.inf
    expected = []
    for points in (sets[k] for k in range(1, 16)):
        generators = points.generators()
        moments = jaxmm.Moments(*moments_of(plant, generators), *generators)
        expected.append(oracles.h2_error(plant, jaxmm.realize(moments)))
    assert np.isfinite(expected).any()
    assert_allclose(table.error[1:], expected, rtol=1e-4)


def test_bad_requests():
    c, key = case(), jax.random.key(0)
    off_axis = jaxmm.Points(1 + 1j)
    for message, call in {
        "above 0": lambda: Experiment(time=-1.0),
        "do not fit": lambda: Experiment(time=1.0, dt=0.1, window=60),
        "Add time=": lambda: Experiment(window=60),
        "Give one of": lambda: Experiment(time=1.0, estimator="best"),
        "random key": lambda: Experiment(noise=20),
        "not one key": lambda: Experiment(
            noise=20, key=jax.random.split(jax.random.key(0))
        ),
        "is an array": lambda: Experiment(noise=[20, 30], key=key),
        "cannot fix": lambda: Experiment(time=9.0, window=3).moments(c.plant, c.points),
        "own estimator": lambda: Experiment(*LONG, estimator=last_half).moments(
            c.plant, off_axis
        ),
        "Return jaxmm.Moments": lambda: Experiment(
            *LONG, estimator=lambda s: 1
        ).moments(c.plant, c.points),
    }.items():
        with pytest.raises(jaxmm.InputError, match=message):
            call()


class CountingSolver(diffrax.Dopri8):
    """It notes each time that a step of it is traced."""

    def step(self, *arguments, **options):
        STEPS.append(1)
        return super().step(*arguments, **options)


STEPS = []


@pytest.mark.slow
def test_the_solver_that_is_given_takes_the_steps():
    c = case()
    STEPS.clear()
    moments = jaxmm.moments(
        c.plant, c.points, Experiment(*LONG, solver=CountingSolver())
    )
    assert STEPS
    assert_exact(moments, c.plant, c.points, 1e-5)


def test_a_solver_with_no_step_control_is_refused_with_a_remedy():
    c, method = case(), Experiment(*LONG, solver=diffrax.Euler())
    with pytest.raises(jaxmm.InputError, match="Euler cannot .* adaptive solver"):
        jaxmm.moments(c.plant, c.points, method)


@pytest.mark.slow
def test_an_estimator_is_never_stale():
    points = jaxmm.Points([0.5j], [1.1j])
    setting = {"gain": 1.0}

    def estimator(snapshots):
        found = last_half(snapshots)
        return eqx.tree_at(
            lambda m: m.feedthrough, found, replace_fn=lambda D: D + setting["gain"]
        )

    def loss(plant, model):
        return model.D.sum()

    method = Experiment(*LONG, estimator=estimator)
    plant = jaxmm.StateSpace(-np.diag([0.5, 1, 3, 8]), np.ones(4), np.ones(4))
    for setting["gain"] in (1.0, 2.0):
        moments = jaxmm.moments(plant, points, method)
        table = jaxmm.sweep(plant, points, method, objective=loss)
        assert moments.feedthrough.item() == table.error[0] == setting["gain"]


@pytest.mark.slow
def test_a_sweep_warns_if_a_transient_replaces_the_two_experiments():
    plant, points = oracles.random_plant(1, dt=0.2), jaxmm.Points([2.0], [3.0])
    with pytest.warns(jaxmm.ModelWarning, match="need a dense plant in continuous"):
        table = jaxmm.sweep(plant, points, Experiment(*LONG))
    model = oracles.projection(plant, [2.0], [3.0])[0]
    assert table.error[0] == pytest.approx(oracles.h2_error(plant, model), 1e-5)


@pytest.mark.slow
def test_a_stiff_simulator_gets_an_implicit_solver():
    rates, points = jnp.array([1.0, 2.0, 1e5]), jaxmm.Points([1j], [2j])
    simulator = jaxmm.Simulator(
        lambda t, x, u: rates * (u[0] - x),
        lambda t, x, u: x.sum()[None],
        np.zeros(3),
    )
    model = jaxmm.interpolate(simulator, points, jaxmm.Experiment(20.0, 20.0, 0.1, 20))
    s = np.array([1j, 2j])
    exact = (rates / (s[:, None] + rates)).sum(axis=1)
    np.testing.assert_allclose(oracles.transfer(model, s).ravel(), exact, rtol=1e-3)
