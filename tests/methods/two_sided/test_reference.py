"""What judges the two experiments, and chooses their times, is data like theirs."""

import jax
import numpy as np
import oracles
import pytest
import scipy.linalg

import jaxmm
from jaxmm import Experiment
from jaxmm._methods.method import bind
from jaxmm.interconnections import Noise

PLANT = oracles.random_plant(3, states=4)
TIMES = 40.0, 60.0, 0.2, 50
KEY = jax.random.key(0)


def reference_of(plant, **options):
    return bind(plant, Experiment(*TIMES, **options)).reference


@pytest.mark.parametrize(
    ("noise", "density"),
    [
        (10, 2 * 0.1 * 0.02),
        (Noise(z=20, hold=0.1), 0.01 * 0.1),
        (Noise(v=10), 0.1 * 0.02),
        (Noise(output=20, filter=20), 2 * 0.01 * 0.2),
    ],
)
@pytest.mark.slow
def test_the_reference_has_the_noise_of_the_experiments(noise, density):
    """Least squares on white noise errs by one variance for each parameter."""
    plant = jaxmm.StateSpace([[-0.3, 2], [-2, -0.3]], [1, 0], [1, 1], D=0.5)
    references = [
        reference_of(plant, noise=noise, key=jax.random.key(k)) for k in range(8)
    ]
    errors = [oracles.h2_error(plant, each.stable) for each in references]
    expected = np.sqrt(2 * plant.order * density / TIMES[0])
    assert 0.6 * expected < np.median(errors) < 1.8 * expected
    assert len(set(errors)) == 8
    assert all("relative error of about" in each.notes[0] for each in references)


def test_points_and_errors_come_from_the_noisy_data_unless_a_study_says_otherwise():
    noisy, study = (
        Experiment(*TIMES, noise=10, key=KEY, exact_reference=exact)
        for exact in (False, True)
    )
    exact, *drawn = (jaxmm.random_points(PLANT, 2, 3, m) for m in (None, noisy, study))
    assert not np.allclose(drawn[0].direct, exact.direct, rtol=1e-4)
    np.testing.assert_array_equal(drawn[1].direct, exact.direct)
    assert jaxmm.h2_error(PLANT, PLANT, noisy) > 3e-3
    assert jaxmm.h2_error(PLANT, PLANT, study) < 1e-7
    assert bind(PLANT, noisy).reference.estimated
    assert not bind(PLANT, study).reference.estimated


@pytest.mark.slow
def test_a_traced_key_gives_the_reference_that_it_gives_outside():
    model = jaxmm.StateSpace(-1.0, 1.0, 0.2)

    def error(key):
        return jaxmm.h2_error(PLANT, model, Experiment(*TIMES, noise=10, key=key))

    keys = jax.random.split(KEY, 2)
    expected = [error(key) for key in keys]
    assert abs(expected[0] - expected[1]) > 1e-5
    np.testing.assert_allclose(jax.jit(jax.vmap(error))(keys), expected, rtol=1e-7)


def test_what_needs_values_refuses_a_traced_plant():
    points = jaxmm.Points([1j], [2j])
    for time, message in (("auto", "as numbers"), (60.0, "exact_reference=True")):
        with pytest.raises(jaxmm.InputError, match=message):
            jax.jit(lambda p, t=time: jaxmm.sweep(p, points, Experiment(time=t)))(PLANT)


def left_after(plant, time):
    """The share of the H2 norm of the impulse response that comes after `time`."""
    A, B, C = oracles.matrices(plant)
    gramian = scipy.linalg.solve_continuous_lyapunov(A.T, -C.T @ C)
    late = scipy.linalg.expm(A * time) @ B
    return np.sqrt(np.trace(late.T @ gramian @ late) / np.trace(B.T @ gramian @ B))


@pytest.mark.parametrize("rate", [1e-4, 1.0, 1e7])
def test_chosen_times_follow_the_plant(rate):
    A, B, C = oracles.matrices(oracles.random_plant(1, 6, 2, 2))
    plant, method = jaxmm.StateSpace(rate * A, B, C), Experiment(time="auto")
    bound = bind(plant, method)
    impulse_time, time, dt, window = bound.schedule
    assert (
        left_after(plant, impulse_time) < 1.1e-6 < left_after(plant, impulse_time / 1.3)
    )
    assert time - window * dt >= impulse_time * (1 - 1e-9)
    assert dt * np.abs(np.linalg.eigvals(rate * A)).max() < np.pi
    assert f"time={time:g} s" in bound.reference.notes[0]


def test_chosen_times_give_the_moments_and_respect_those_given():
    points = jaxmm.Points([0.9j], [2j])
    found = jaxmm.moments(PLANT, points, Experiment(time="auto"))
    right, left = oracles.sylvester(PLANT, *points.generators())
    np.testing.assert_allclose(found.two_sided, left @ right, atol=1e-5)
    schedule = bind(PLANT, Experiment(7.0, "auto", 0.5, 30)).schedule
    assert (schedule.impulse_time, schedule.dt, schedule.window) == (7.0, 0.5, 30)


def test_a_plant_that_cannot_be_wired_says_what_was_done_instead():
    plant = oracles.random_plant(1, dt=0.2)
    notes = bind(plant, Experiment(time="auto")).reference.notes
    assert "one recorded transient" in notes[0]
    with pytest.raises(jaxmm.InputError, match="Leave it out"):
        bind(plant, Experiment(time=9, exact_reference=True))
    with pytest.raises(jaxmm.InputError, match="Add time="):
        Experiment(exact_reference=True)
    with pytest.raises(jaxmm.ReductionError, match="give time="):
        Experiment(time="auto").separation_for(jaxmm.StateSpace(-1, 0, 1))
