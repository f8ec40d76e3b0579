"""`nonlinear.reduce`, on plants whose outputs SciPy or a recursion gives."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.signal
from oracles import data_file

import jaxmm
from jaxmm.nonlinear import _search, reduce

DRIVEN = {"input_range": (-1, 1), "band": (0, 2)}


@pytest.fixture(autouse=True)
def short_search(monkeypatch):
    monkeypatch.setattr(_search, "_FEWEST_LOOKS", 3)
    monkeypatch.setattr(_search, "_MOST_LOOKS", 3)


def staircase(seed, samples, inputs=1, hold=8):
    levels = np.random.default_rng(seed).uniform(-1, 1, (samples // hold, inputs))
    return levels.repeat(hold, axis=0)


def iterated(step, x0=0.0):
    """The function from u to the states of x⁺ = step(x, u)."""

    def run(u):
        states = [np.asarray(x0, float)]
        for row in u[:-1]:
            states.append(step(states[-1], *row))
        return np.array(states).reshape(len(u), -1)

    return run


def error_of(model, u, y, dt=None):
    misses = (np.asarray(model.simulate(u, dt)) - y) / y.std(axis=0)
    return np.sqrt(np.mean(misses**2))


@pytest.mark.slow
@pytest.mark.usual_compiler
def test_a_simulator_away_from_zero_and_in_extreme_units():
    def rate(x, u):  # in microseconds, with x in units of 1e-6 and u in units of 1e6
        return u - x - x**3

    plant = jaxmm.Simulator(
        lambda t, x, u: rate(1e6 * x, 1e-6 * u), lambda t, x, u: x, jnp.zeros(1), u0=2e6
    )
    calls = []
    result = reduce(
        plant,
        1,
        input_range=(0, 4e6),
        band=(0, 3e6),
        progress=lambda *counts: calls.append(counts),
    )
    u = 2 + 2 * staircase(0, 200)
    run = iterated(
        lambda x, u: scipy.integrate.odeint(
            lambda x, t: rate(x, u), x, [0, 0.13], rtol=1e-10
        )[1],
        x0=[1.0],
    )
    error = error_of(result.model, 1e6 * u, 1e-6 * run(u), 0.13e-6)
    assert error < 3 * result.error < 0.01 < result.linear_error
    # At u = 2 the plant rests at x = 1, where its pole is −1 − 3x².
    assert result.model.y0[0] == pytest.approx(1e-6)
    assert result.model.linearize().poles()[0] == pytest.approx(-4e6, rel=0.01)
    assert calls == sorted(calls) and calls[-1][0] == calls[-1][1]


@pytest.mark.slow
@pytest.mark.usual_compiler
def test_a_black_box_with_two_inputs_and_two_outputs_takes_few_runs():
    states = iterated(lambda x, u, v: 0.7 * x + 0.3 * np.tanh(u + u * v))

    def run(u):
        return np.hstack([x := states(u), 100 * (x**2 + u[:, 1:])])

    box = jaxmm.BlackBox(run, 0.1, inputs=2, discrete=True, output_names=["a", "b"])
    result, u = reduce(box, 1, **DRIVEN), staircase(0, 400, inputs=2)
    assert error_of(result.model, u, run(u)) < 3 * result.error < 0.03
    assert box.runs <= 10 and result.model.output_names == ("a", "b")


@pytest.mark.slow
def test_a_record_with_offsets_unknown_states_gaps_and_a_saturating_sensor():
    def run(u, x0=0.0):
        x = iterated(lambda x, u: 0.8 * x - 0.2 * x**3 + 0.3 * u, x0)(u)
        return 20 + np.fmin(x, 0.4)

    inputs = [staircase(seed, 400) for seed in (1, 2)]
    outputs = [run(u, x0) for u, x0 in zip(inputs, (-0.8, 0.3), strict=True)]
    outputs[0][50:58] = np.nan
    result = reduce(jaxmm.Record([5 + u for u in inputs], outputs, 0.5, u0=5), 1)
    u = staircase(3, 512)
    assert error_of(result.model, 5 + u, run(u)) < 0.01 < result.linear_error
    assert result.model.output_limits[1, 0] == 20.4
    held_out = np.vstack([outputs[0][302:], outputs[1][300:]])
    np.testing.assert_array_equal(result.validation.measured, held_out)
    assert result.validation.error <= result.error + 1e-12


@pytest.mark.slow
def test_a_linear_record_gets_the_linear_model_and_a_note():
    inputs, rng = [staircase(seed, 400) for seed in (1, 2)], np.random.default_rng(0)
    outputs = [scipy.signal.lfilter([0, 0.2], [1, -0.8], u, axis=0) for u in inputs]
    outputs = [y + 0.02 * rng.normal(size=y.shape) for y in outputs]
    result = reduce(jaxmm.Record(inputs, outputs, 0.5), 1)
    assert result.model.units == 0 and "this is the linear model" in repr(result)
    assert result.linear.poles()[0] == pytest.approx(0.8, abs=0.005)


@pytest.mark.slow
def test_a_linear_black_box_is_found_out_and_gets_its_continuous_model():
    pole = np.exp(-0.1)
    box = jaxmm.BlackBox(
        lambda u: scipy.signal.lfilter([0, 1 - pole], [1, -pole], u, axis=0), 0.1
    )
    box.amplitude = 0.01
    result = reduce(box, 1, **DRIVEN)
    assert "input_range took its place" in repr(result)
    assert result.model.units == 0 and "The plant is linear" in repr(result)
    assert result.linear.transfer(1j).item() == pytest.approx(1 / (1 + 1j))


@pytest.mark.slow
@pytest.mark.usual_compiler
def test_the_cascaded_tanks_are_within_the_published_errors(monkeypatch):
    monkeypatch.undo()
    path = data_file("measured/nonlinear/cascaded_tanks.csv")
    u_fit, u, y_fit, y = np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(4)).T
    result = reduce(jaxmm.Record(u_fit, y_fit, 4.0), 2)
    volts = np.sqrt(np.mean((result.model.simulate(u)[50:, 0] - y[50:]) ** 2))
    assert volts < 0.45 and volts < 3 * result.error * y.std()


@pytest.mark.parametrize(
    "step, cause",
    [
        (lambda x, u: x + 0.3 * (x - x**3 + u), "bistable"),
        (lambda x, u: x + 0.1 * u, "drifts"),
        (lambda x, u: (3.9 + 0.05 * u) * x * (1 - x), "chaotic"),
        (lambda x, u: x + 0.1 * (x**2 - x + u), "diverges"),
    ],
)
@pytest.mark.filterwarnings("ignore:overflow", "ignore:invalid value")
def test_a_plant_without_one_steady_state_is_refused(step, cause):
    box = jaxmm.BlackBox(iterated(step, 0.3), 1.0, progress=False)
    with pytest.raises(jaxmm.ReductionError, match=cause):
        reduce(box, 1, input_range=(-1, 1), band=(0, 1))


def test_a_limit_cycle_is_refused():
    def van_der_pol(x, u):
        speed = x[1] + 0.1 * ((1 - x[0] ** 2) * x[1] - x[0] + 0.2 * u)
        return np.array([x[0] + 0.1 * speed, speed])

    box = jaxmm.BlackBox(iterated(van_der_pol, [0, 0]), 0.1, progress=False)
    with pytest.raises(jaxmm.ReductionError, match="oscillates"):
        reduce(box, 2, input_range=(-1, 1), band=(0, 8))


@pytest.mark.slow
def test_a_simulator_that_escapes_in_finite_time_is_refused():
    plant = jaxmm.Simulator(
        lambda t, x, u: x**2 - x + u, lambda t, x, u: x, jnp.zeros(1), inputs=1
    )
    with pytest.raises(jaxmm.ReductionError, match="diverges.* with u = 1,"):
        reduce(plant, 1, **DRIVEN)


U = staircase(0, 400)
BOX = jaxmm.BlackBox(np.tanh, 0.1)


@pytest.mark.parametrize(
    "plant, order, options, cause",
    [
        (jaxmm.Record(U[:64], U[:64] ** 2), 2, {}, "64 samples are too few"),
        (jaxmm.Record(0 * U, U), 1, {}, "Input 1 never changes"),
        (jaxmm.Record(U, U, times=np.arange(400) ** 1.1), 1, {}, "uneven"),
        (jaxmm.Record(U, U), 1, DRIVEN, "Leave both out"),
        (BOX, 1, {"band": (0, 1)}, "input_range="),
        (BOX, 1, DRIVEN | {"input_range": (1, -1)}, "low below high"),
        (BOX, 1, DRIVEN | {"input_range": ([0, 0], [1, 1])}, "the plant has 1"),
        (BOX, 1, DRIVEN | {"band": (2, 1)}, "low < high"),
        (BOX, 1, DRIVEN | {"band": (0, 100)}, "Nyquist"),
        (np.tanh, 1, DRIVEN, r"BlackBox\(function, dt\)"),
        (jaxmm.Record(U, U - 999 * np.eye(400, 1, -100)), 1, {}, "in row 101"),
        (BOX, 17, DRIVEN, "at most 16"),
    ],
)
def test_a_malformed_request_is_refused(plant, order, options, cause):
    with pytest.raises(jaxmm.InputError, match=cause):
        reduce(plant, order, **options)
