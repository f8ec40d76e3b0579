"""Reported errors of black boxes that mislead a step test, against closed forms."""

import numpy as np
import pytest
import scipy.signal

import jaxmm
from experiments import families
from experiments.families import boxes

DT = 0.1
PROPER, DIRECT = ([2, 3], [1, 0.9, 4.2]), ([0.5, 2, 3], [1, 0.9, 4.2])
BAND = np.linspace(0, np.pi / DT, 2000)


def late(u, samples):
    return np.pad(np.ravel(u), (samples, 0))[: len(u)]


def sampled(plant, u, hold="zoh"):
    numerator, denominator, _ = scipy.signal.cont2discrete(plant, DT, hold)
    return scipy.signal.lfilter(numerator.ravel(), denominator, np.ravel(u))


def lag(u, seconds):
    return sampled(([1], [seconds, 1]), u)


def printed(y):
    return np.char.mod("%.6g", y).astype(float)


def box(run, **settings):
    return jaxmm.BlackBox(run, DT, progress=False, **settings)


def true_error(result, plant, delay):
    exact = scipy.signal.freqs(*plant, BAND)[1] * np.exp(-1j * BAND * delay)
    found = np.ravel(result.model.frequency_response(BAND))
    miss = found * np.exp(-1j * BAND * result.delay) - exact
    return np.linalg.norm(miss) / np.linalg.norm(exact)


def gain(result):
    return np.real(result.model.transfer(0.0)).item()


@pytest.mark.parametrize("hold", ["zoh", "foh"])
@pytest.mark.parametrize("samples", [1, 20])
def test_the_hold_is_found_behind_a_dead_time(hold, samples):
    delayed = box(lambda u: sampled(PROPER, late(u, samples), hold))
    result = jaxmm.reduce(delayed, 2, delay=True)
    assert true_error(result, PROPER, samples * DT) < 1e-9 and result.error < 1e-9


def test_the_hold_is_found_from_a_start_that_is_not_at_rest():
    def run(u):
        times = DT * np.arange(len(u))
        return scipy.signal.lsim(scipy.signal.tf2ss(*DIRECT), u, times, [1, 1])[1]

    result = jaxmm.reduce(box(run), 2)
    assert true_error(result, DIRECT, 0.0) < 1e-9 and result.error < 1e-9


def test_two_holds_that_fit_alike_are_both_counted():
    def run(u):
        return sampled(DIRECT, late(u, 9), "foh")

    guessed = jaxmm.reduce(box(run), 2, delay=True)
    assert guessed.error >= true_error(guessed, DIRECT, 0.9) > 0.1
    assert any('Give hold="zero" or "linear"' in note for note in guessed.notes)
    told = jaxmm.reduce(box(run, hold="linear"), 2, delay=True)
    assert true_error(told, DIRECT, 0.9) < 1e-9 and told.error < 1e-9


@pytest.mark.parametrize("size", [0.3, 0.1, 0.02])
def test_a_response_of_a_few_digits_is_not_called_nonlinear(size):
    result = jaxmm.reduce(box(lambda u: printed(300 + size * lag(u, 2))), 1)
    assert gain(result) == pytest.approx(size, rel=1e-3)


@pytest.mark.slow
def test_a_slow_tail_is_followed_through_rounding():
    slow = box(lambda u: printed(20 + lag(u, 1) + 0.5 * lag(u, 1000)))
    assert gain(jaxmm.reduce(slow, 2, match=[0.0])) == pytest.approx(1.5, rel=1e-3)


def test_coloured_noise_is_neither_nonlinearity_nor_error():
    rng = np.random.default_rng(0)
    noisy = box(lambda u: sampled(PROPER, u) + lag(rng.normal(0, 0.01, len(u)), 3))
    result = jaxmm.reduce(noisy, 2)
    assert true_error(result, PROPER, 0.0) / 2 < result.error < 1e-3


@pytest.mark.parametrize(
    "objective", [None, jaxmm.H2(focus=(0, 3)), jaxmm.Peak(focus=(0, 3))]
)
def test_an_echo_after_the_steps_have_settled_is_counted(objective):
    """The error is half the first path: 1/√5 of the whole in the H2 norm."""
    echo = box(lambda u: lag(u, 1) + 0.5 * lag(late(u, 2000), 1))
    result = jaxmm.reduce(echo, 1, objective=objective)
    assert 0.4 < result.error < 0.55
    assert any("broadband input" in note for note in result.notes)


def test_a_weighted_error_counts_the_replay_where_it_looks():
    """A weak echo of a slow lag is little of the norm, and a third of the low band."""
    echo = box(lambda u: lag(u, 0.2) + 0.4 * lag(late(u, 1200), 20))
    assert jaxmm.reduce(echo, 1).error < 0.06
    assert jaxmm.reduce(echo, 1, objective=jaxmm.H2(focus=(0, 0.05))).error > 0.1


@pytest.mark.slow
def test_an_echo_that_no_small_model_has_leaves_a_sane_one():
    echo = box(lambda u: lag(u, 1) + 0.5 * lag(late(u, 300), 1))
    result = jaxmm.reduce(echo, 4, match=[0.0])
    assert np.abs(result.model.frequency_response(BAND)).max() < 3
    assert result.error == pytest.approx(5**-0.5, rel=0.2)


def test_a_replay_that_fails_or_is_not_repeated_is_noted():
    def steps_only(u):
        return lag(u, 1) if len(np.unique(u)) <= 2 else np.nan * u

    def ageing(u):
        return lag(u, 1) * (1 + 0.2 * (np.arange(len(u)) > 2000))

    for run, note in ((steps_only, "not checked"), (ageing, "varies with time")):
        assert any(note in each for each in jaxmm.reduce(box(run), 1).notes)


def test_a_jump_behind_a_dead_time_is_not_taken_for_a_fast_mode():
    """Under its rounding, the fit with such a mode has no more states than without."""
    assert boxes.trial(10099).true < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 3, 7, 13, 19, 22, 54, 57, 182, 542, 781])
def test_the_family_has_its_errors_right(seed):
    assert boxes.trial(seed).verdict == families.RIGHT
