"""Simulators outside JAX, against the matrices that they were made from."""

import subprocess
import sys
import threading

import numpy as np
import pytest
import scipy.integrate
import scipy.signal
from oracles import data_file, h2_error

import jaxmm

# (2s + 3) / ((s² + 0.4s + 4)(s + 0.5))
PLANT = scipy.signal.tf2ss([2, 3], np.polymul([1, 0.4, 4], [1, 0.5]))
DT = 0.05


def matrices(system):
    return [np.asarray(getattr(system, name)) for name in "ABCD"]


def held(plant=PLANT, dt=DT, x0=None):
    sampled = scipy.signal.cont2discrete(plant, dt)
    return lambda u: scipy.signal.dlsim(sampled, u, x0=x0)[1]


def interpolated(plant=PLANT, dt=DT):
    return lambda u: scipy.signal.lsim(plant, u, dt * np.arange(len(u)))[1]


def error(model, plant=PLANT):
    return h2_error(jaxmm.StateSpace(*plant), model)


@pytest.mark.parametrize("simulator", [held, interpolated])
def test_the_building_takes_few_runs(simulator):
    building = matrices(jaxmm.load(data_file("slicot/build.mat")))
    box = jaxmm.BlackBox(simulator(building, 0.01), 0.01)
    result = jaxmm.reduce(box, 20)
    assert error(result.model, building) <= 0.046 and box.runs <= 6
    assert result.error == pytest.approx(error(result.model, building), rel=1e-4)
    assert result.estimated and result.model.dt is None and not result.model.D.any()
    runs = box.runs
    jaxmm.reduce(box, 4)
    assert box.runs == runs


@pytest.mark.slow
def test_single_precision_beside_an_offset():
    building = matrices(jaxmm.load(data_file("slicot/build.mat")))
    run = held(building, 0.01)
    box = jaxmm.BlackBox(lambda u: (run(u) + 20).astype(np.float32), 0.01)
    result = jaxmm.reduce(box, 20)
    assert error(result.model, building) <= 0.046 and box.runs <= 8
    assert result.y0 == pytest.approx([20])


@pytest.mark.parametrize("simulator", [held, interpolated])
def test_feedthrough_is_told_from_the_hold(simulator):
    plant = *PLANT[:3], np.array([[0.25]])
    model = jaxmm.reduce(jaxmm.BlackBox(simulator(plant), DT), 3).model
    assert error(model, plant) < 1e-7
    assert model.D.item() == pytest.approx(0.25, rel=1e-7)


def test_a_simulator_that_starts_in_the_steady_state_of_its_first_input():
    A, B, *_ = plant = scipy.signal.tf2ss([1, 2], [1, 1, 4])

    def run(u):
        start = -np.linalg.solve(A, B @ u[0])
        return scipy.signal.lsim(plant, u, DT * np.arange(len(u)), start)[1]

    result = jaxmm.reduce(jaxmm.BlackBox(run, DT, u0=3.0), 2)
    assert error(result.model, plant) < 1e-6 and not result.model.D.any()
    assert result.y0 == pytest.approx([1.5])


def test_the_model_is_for_where_a_nonlinear_plant_settles():
    """A tank, h′ = q − √h, which starts nearly empty: at q = 2, W = 1 / (s + 1/4)."""

    def run(u):
        level, levels = 0.5, []
        for (flow,) in u:
            levels.append(level)
            for _ in range(2):  # the midpoint rule
                level += 0.05 * (flow - np.sqrt(level + 0.025 * (flow - level**0.5)))
        return levels

    result = jaxmm.reduce(jaxmm.BlackBox(run, 0.1, u0=2.0), 1)
    assert error(result.model, ([[-0.25]], [[1]], [[1]], [[0]])) < 1e-3
    assert [result.u0.item(), result.y0.item()] == pytest.approx([2, 4], rel=1e-6)
    assert any("does not start at rest" in note for note in result.notes)


def _solved_loosely(u):
    (A, B, C, _), t = PLANT, DT * np.arange(len(u))

    def rates(s, x):
        return A @ x + B[:, 0] * np.interp(s, t, u[:, 0])

    options = dict(t_eval=t, method="LSODA", rtol=1e-6, atol=1e-9)
    return (C @ scipy.integrate.solve_ivp(rates, t[[0, -1]], [0, 0, 0], **options).y).T


@pytest.mark.parametrize(
    ("run", "within"),
    [
        (lambda u: np.round(held()(u) + 300, 3), 1e-3),
        (lambda u: held()(u + 30 * u**2), 1e-4),
        (lambda u: held()(np.clip(u, -1e-4, 1e-4)), 1e-6),
        (lambda u: held()(u) + np.random.default_rng().normal(0, 1e-3, u.shape), 1e-3),
        (_solved_loosely, 1e-4),
    ],
    ids=["three decimals", "quadratic", "saturated", "noisy", "loose solver"],
)
@pytest.mark.slow
def test_the_amplitude_is_found_between_rounding_and_nonlinearity(run, within):
    assert error(jaxmm.reduce(jaxmm.BlackBox(run, DT), 3).model) < within


def test_the_amplitude_is_bisected_below_one_that_fails():
    def run(u):
        return np.round(held()(u), 4) if np.abs(u).max() < 5 else np.nan * u

    result = jaxmm.reduce(jaxmm.BlackBox(run, DT), 3)
    assert error(result.model) < 1e-3
    assert any("tried in vain" in note for note in result.notes)


def test_a_response_that_is_rounded_away_gets_a_higher_step():
    box = jaxmm.BlackBox(lambda u: np.round(held()(u)), DT)
    assert error(jaxmm.reduce(box, 3).model) < 1e-4 and box.runs <= 10


def test_a_drift_at_rest_is_subtracted():
    def run(u):
        return held()(u) + 1e-5 * np.arange(len(u))[:, None]

    result = jaxmm.reduce(jaxmm.BlackBox(run, DT), 3)
    assert error(result.model) < 1e-6
    assert any("do not come to rest" in note for note in result.notes)


def test_a_given_length_is_checked_under_rounding():
    box = jaxmm.BlackBox(lambda u: np.round(held()(u), 4), DT, amplitude=1.0)
    assert error(jaxmm.reduce(box, 3, method=jaxmm.Experiment(60)).model) < 1e-3
    with pytest.raises(jaxmm.ReductionError, match="longer impulse_time"):
        jaxmm.reduce(box, 3, method=jaxmm.Experiment(6))


def test_feedthrough_behind_a_dead_time_is_kept():
    plant = scipy.signal.tf2ss([2, 1], [1, 1])
    box = jaxmm.BlackBox(lambda u: held(plant)(np.pad(u, ((9, 0), (0, 0)))[:-9]), DT)
    result = jaxmm.reduce(box, 1, delay=True)
    assert (result.delay, result.model.D.item()) == pytest.approx((9 * DT, 2))
    assert error(result.model, plant) < 1e-6


def test_several_channels_in_their_own_units():
    rng = np.random.default_rng(0)
    A = np.diag([-0.2, -1, -1, -3.0]) + np.diag([0, 4, 0], 1) - np.diag([0, 4, 0], -1)
    plant = (
        A,
        rng.normal(size=(4, 2)) * [1, 1e-3],
        rng.normal(size=(3, 4)),
        np.zeros((3, 2)),
    )
    run, names = held(plant), dict(input_names=["a", "b"], output_names=list("xyz"))
    box = jaxmm.BlackBox(lambda u: run(u).astype(np.float32), DT, **names)
    model = jaxmm.reduce(box, 4).model
    assert model.output_names == ("x", "y", "z")
    weak = [*plant[:1], plant[1][:, 1:], plant[2], plant[3][:, 1:]]
    part = jaxmm.StateSpace(model.A, model.B[:, 1:], model.C)
    assert error(model, plant) < 1e-5 and error(part, weak) < 1e-4


def test_what_samples_do_not_resolve_is_said():
    lag = held(scipy.signal.tf2ss([1], [2, 1]), 0.1)
    late = jaxmm.BlackBox(lambda u: lag(u) + np.pad(u, ((1, 0), (0, 0)))[:-1], 0.1)
    result = jaxmm.reduce(late, 1)
    assert [result.model.A.item(), result.model.D.item()] == pytest.approx([-0.5, 1])
    assert any("feedthrough" in note for note in result.notes)

    def dead(u):
        return lag(np.pad(u, ((3, 0), (0, 0)))[:-3])

    assert any(
        "dead time" in x for x in jaxmm.reduce(jaxmm.BlackBox(dead, 0.1), 3).notes
    )
    model = jaxmm.reduce(jaxmm.BlackBox(dead, 0.1, discrete=True), 4).model
    u = np.random.default_rng(0).normal(size=(200, 1))
    np.testing.assert_allclose(model.simulate(u), dead(u), atol=1e-6)


@pytest.mark.parametrize(
    ("denominator", "steps", "rounded"),
    [([2, 1], 73, np.float64), ([2, 1], 70, np.float32), ([2, 2, 1], 26, np.float64)],
)
def test_dead_time_is_found_between_samples(denominator, steps, rounded):
    plant = scipy.signal.tf2ss([1], denominator)
    fine = held(plant, 0.01)

    def run(u):
        late = np.pad(np.repeat(u, 10, axis=0), ((steps, 0), (0, 0)))
        return fine(late)[: 10 * len(u) : 10].astype(rounded)

    box = jaxmm.BlackBox(run, 0.1)
    result = jaxmm.reduce(box, len(denominator) - 1, delay=True)
    assert result.delay == pytest.approx(steps / 100, abs=1e-4)
    assert error(result.model, plant) < 1e-4 and not result.model.D.any()


@pytest.mark.slow
@pytest.mark.parametrize("simulator", [held, interpolated])
def test_the_two_sided_experiment_plays_the_points(simulator):
    played, run, gain = [], simulator(), 1.0
    box = jaxmm.BlackBox(lambda u: played.append(u) or gain * run(u), DT)
    points = jaxmm.Points([2j], [1j])
    method = jaxmm.Experiment(90, 120, estimator="least_squares")
    found = jaxmm.interpolate(box, points, method)
    (A, B, C, _), s = PLANT, np.array([2j, 1j])
    exact = [(C @ np.linalg.solve(x * np.eye(3) - A, B)).item() for x in s]
    np.testing.assert_allclose(found.transfer(s).ravel(), exact, rtol=1e-5)
    wave = played[-1][-2402:, 0]
    np.testing.assert_allclose(
        wave, wave[0] * np.cos(2 * DT * np.arange(2402)), atol=1e-12
    )

    # The moments are the last runs' own: they follow a plant that has changed since.
    gain = 1.5
    changed = jaxmm.moments(box, points, method).direct
    np.testing.assert_allclose(
        changed[0], 1.5 * np.array([exact[0].real, exact[0].imag]), rtol=0.002
    )
    with pytest.raises(jaxmm.InputError, match="Nyquist"):
        jaxmm.moments(box, jaxmm.Points([70j], [1j]), method)


def _raises(y):
    raise OSError("no licence")


def _fails(y):
    command = [sys.executable, "-c", "raise SystemExit('singular matrix')"]
    subprocess.run(command, check=True, capture_output=True)


@pytest.mark.parametrize(
    ("fault", "kind", "message"),
    [
        (_raises, jaxmm.ReductionError, "OSError: no licence"),
        (_fails, jaxmm.ReductionError, "singular matrix"),
        (lambda y: threading.Event().wait(30), jaxmm.ReductionError, "timeout of 2 s"),
        (lambda y: y * np.nan, jaxmm.ReductionError, "NaN or infinity"),
        (lambda y: y.T, jaxmm.InputError, "Transpose"),
        (lambda y: y[1:], jaxmm.InputError, "a row for each row of u"),
        (lambda y: np.hstack([y, y]), jaxmm.InputError, "2 outputs"),
        (lambda y: [y, y[1:]], jaxmm.InputError, "returned a list"),
        (lambda y: None, jaxmm.InputError, "returned None"),
    ],
)
@pytest.mark.slow
def test_a_bad_run_is_named(fault, kind, message):
    run = held()
    box = jaxmm.BlackBox(
        lambda u: run(u) if box.runs < 2 else fault(run(u)), DT, timeout=2
    )
    with pytest.raises(kind, match=rf"Run 2 .*a step of 0.01 on input 1.*{message}"):
        jaxmm.reduce(box, 2)


@pytest.mark.parametrize(
    ("run", "message", "runs"),
    [
        (held(scipy.signal.tf2ss([1], [1, 1, 0])), "does not decay", 3),
        (held(scipy.signal.tf2ss([1], [1, -0.05])), "grows without bound", 3),
        (lambda u: held()(np.maximum(u, 0)), "not linear", 12),
        (lambda u: 0 * u + 1, "do not move", 4),
    ],
)
def test_plants_with_no_model_are_refused_in_few_runs(run, message, runs):
    box = jaxmm.BlackBox(run, DT)
    with pytest.raises(jaxmm.ReductionError, match=message):
        jaxmm.reduce(box, 2)
    assert box.runs <= runs


@pytest.mark.slow
def test_progress_is_shown(capsys):
    run, steps = held(), []

    def slow(u):
        threading.Event().wait(1.3 * (box.runs == 1))
        return run(u)

    box = jaxmm.BlackBox(slow, DT)
    jaxmm.reduce(box, 2, progress=lambda done, _: steps.append((done, box.runs)))
    assert steps[:3] == [(1, 1), (2, 2), (3, 3)] and steps == sorted(steps)
    assert "Run 1 of the black box (at u0" in capsys.readouterr().err


def test_a_given_length_and_amplitude_are_kept():
    seen, run = [], held()
    box = jaxmm.BlackBox(lambda u: seen.append(u) or run(u), DT, amplitude=0.5)
    result = jaxmm.reduce(box, 3, method=jaxmm.Experiment(32))
    assert max(map(len, seen)) < 700 and np.max([u.max() for u in seen]) == 0.5
    assert error(result.model) < 3 * result.error < 0.03
    with pytest.raises(jaxmm.ReductionError, match="longer impulse_time"):
        jaxmm.reduce(box, 3, method=jaxmm.Experiment(3))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(run="plant.fmu"), "from_fmu"),
        (dict(dt=0), "time step"),
        (dict(inputs=2, u0=[1, 2, 3]), "one entry for each input"),
        (dict(amplitude=-1), "above 0"),
        (dict(hold="cubic"), "hold"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(jaxmm.InputError, match=message):
        jaxmm.BlackBox(**(dict(run=held(), dt=DT) | options))
