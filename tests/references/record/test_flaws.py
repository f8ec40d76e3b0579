"""Missing samples, outliers, drift and feedback."""

import numpy as np
import pytest
import scipy.signal
from records import DT, TIMES, WHITE, lagged, noted, steady_gain

import jaxmm
from jaxmm import Record
from jaxmm._methods.method import bind

BITS = np.repeat(np.sign(WHITE[:60]), 10)
NOISE = np.random.default_rng(7).normal(size=600)
COLOURED = scipy.signal.lfilter([0.4], [1, -0.9], NOISE)
EXACT = 5 + lagged([2], [1, 1], BITS)
Y = EXACT + 0.02 * NOISE
ROWS = [0, 77, 301, 302, 555]


def put(signal, rows, value):
    signal = signal.copy()
    signal[rows] = value
    return signal


def reference(u, y, **keywords):
    """The model of every significant state, with the notes on the record."""
    return bind(Record(u, y, **(keywords or {"dt": DT}))).reference


@pytest.mark.slow
def test_missing_samples_are_left_out_not_interpolated():
    y = put(lagged([2], [1, 1], WHITE), (NOISE > 1) | (TIMES < 3), np.nan)
    result = jaxmm.reduce(Record(WHITE, y, DT), 1)
    assert result.model.poles() == pytest.approx(-1) and result.error < 1e-6
    assert noted(result, f"{np.isnan(y).sum()} of 600")
    check = jaxmm.validate(result, Record(WHITE, y, DT))
    assert check.error < 1e-6 and np.isfinite(check.simulated).all()


@pytest.mark.parametrize(
    ("u", "y", "words"),
    [
        (BITS, put(Y, ROWS, -999), "5 of 600, at samples 1 (0 s), 78 (7.7 s), 302–303"),
        (BITS, put(put(Y, ROWS, 0), 9, 9.9e37), "6 of 600"),
        (BITS, put(Y, ROWS[1:], Y[ROWS[1:]] + 0.6), "4 of 600"),
        (BITS, put(Y, slice(200, 220), Y[199]), "at samples 200–220"),
        (put(BITS, ROWS, -999), put(Y, ROWS, -999), "Input 1 has dropouts"),
    ],
    ids=["code", "two codes", "spikes", "stuck", "whole rows"],
)
@pytest.mark.slow
def test_faults_are_found(u, y, words):
    found = reference(u, y)
    assert noted(found, words)
    assert steady_gain(found.stable) == pytest.approx(2, rel=0.01)


def test_missed_samples_a_repeated_time_and_a_gap():
    rows = np.r_[0:53, 54:121, 120:300, 400:600]
    record = Record(BITS[rows], Y[rows], times=TIMES[rows])
    assert len(record.runs) == 2 and noted(record, "twice") and noted(record, "gap")
    found = bind(record).reference
    assert noted(found, "1 of 500")
    assert steady_gain(found.stable) == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize("drift", [TIMES / 60, 1 - np.exp(-TIMES / 25)])
def test_drift_is_taken_out(drift):
    found = reference(BITS, Y + drift)
    assert noted(found, "drift") and found.stable.order == 1
    assert steady_gain(found.stable) == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize(
    ("u", "denominator", "noise"),
    [
        (BITS, [30, 31, 1], 0.002 * NOISE),
        (BITS, [1, 1], 0.1 * COLOURED),
        (1.0 * (TIMES >= 6), [90, 1], 0.003 * NOISE),
        (1.0 * (TIMES >= 6), [0.02, 1], 0.01 * NOISE),
        (1.0 * (TIMES == 2), [0.05, 1], 0.002 * NOISE),
        (1.0 * (TIMES == 2), [0.04, 0.01, 1], 0.002 * NOISE),
    ],
    ids=["slow pole", "coloured", "slow step", "fast step", "pulse", "ringing"],
)
def test_clean_records_raise_no_alarm(u, denominator, noise):
    found = reference(u, lagged([1], denominator, u) + noise)
    for words in ("drift", "outliers", "feedback", "dead time"):
        assert not noted(found, words)


@pytest.mark.parametrize(
    ("gains", "setpoint"),
    [((2, 0), 0.05 * WHITE), ((1, 0.2), BITS), ((1, 0.2), 0 * BITS)],
)
def test_feedback_is_noted(gains, setpoint):
    rows, state, integral = [], 0.0, 0.0
    for wanted, noise in zip(setpoint, 0.1 * COLOURED, strict=True):
        error = wanted - state - noise
        integral += error
        rows.append((np.dot(gains, (error, integral)), state + noise))
        state = 0.9 * state + 0.15 * rows[-1][0]
    assert noted(reference(*np.transpose(rows)), "feedback")


def test_a_rounded_motor_angle_shows_no_dead_time():
    u = np.repeat(np.sign(WHITE[:50]), 40) * 2 + 6
    motor = scipy.signal.cont2discrete(scipy.signal.tf2ss([20], [1, 4, 0]), 0.01)
    angle = np.round(200 * scipy.signal.dlsim(motor, u - 0.5)[1]) / 200
    assert not noted(reference(u, angle, dt=0.01), "dead time")


def test_drift_under_a_single_step():
    u = 1.0 * (TIMES >= 12)
    found = reference(u, lagged([1], [1, 1], u) + TIMES / 200 + 0.005 * NOISE)
    assert noted(found, "drift")
    assert steady_gain(found.stable) == pytest.approx(1, rel=0.02)
