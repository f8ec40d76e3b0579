"""The signal for a bench, and the round trip through one."""

import numpy as np
import oracles
import pytest
from records import (
    DT,
    TIMES,
    miss,
    response,
)

import jaxmm
from jaxmm import InputError, Points, Record, bench_input
from jaxmm._cli.main import run

POINTS = Points(1j * np.array([0.5, 3.0]), 1j * np.array([1.5, 5.0]))


def test_the_bench_signal_holds_the_points_and_nothing_else():
    u = bench_input(POINTS, DT, 20.0, amplitude=0.3)
    assert u.shape[1] == 1 and u[0] == 0 and np.abs(u).max() == pytest.approx(0.3)
    phases = np.outer(TIMES[:300], [0.5, 1.5, 3.0, 5.0])
    weights, squares, *_ = np.linalg.lstsq(
        np.hstack([np.cos(phases), np.sin(phases)]), u[-300:]
    )
    assert squares < 1e-20 and np.ptp(np.hypot(weights[:4], weights[4:])) < 1e-10


@pytest.mark.filterwarnings("ignore::jaxmm.ModelWarning")
@pytest.mark.parametrize(
    ("points", "inputs", "noise", "tolerance"),
    [(POINTS, 1, 0, 1e-6), (POINTS, 1, 0.1, 0.04), (Points([1j, 3j]), 2, 0, 1e-6)],
)
def test_the_round_trip_through_a_bench(points, inputs, noise, tolerance):
    plant = oracles.random_plant(2, states=10, inputs=inputs)
    u = bench_input(points, DT, 20.0, window=60.0, inputs=inputs)
    model = jaxmm.interpolate(Record(u, response(plant, u, noise=noise), DT), points)
    assert (
        model.order == 4 and miss(plant, model, np.asarray(points.swapped)) < tolerance
    )
    if inputs == 1:
        assert miss(plant, model, np.asarray(points.direct)) < tolerance


@pytest.mark.parametrize(
    ("points", "message"),
    [
        (Points([1j], [32j]), "Nyquist"),
        (Points([1 + 1j]), "off the imaginary axis"),
        (Points([[1j], [2j]]), "2 sets"),
        (Points([1e-9j], [1j]), "over the limit"),
    ],
)
def test_points_that_a_bench_cannot_play(points, message):
    with pytest.raises(InputError, match=message):
        bench_input(points, DT, 20.0)


def tones_in(signal, dt, frequencies):
    """The amplitudes, by least squares on the part after the silence."""
    played = signal[len(signal) // 2 :]
    angles = np.outer(dt * np.arange(len(played)), frequencies)
    parts = np.linalg.lstsq(np.hstack([np.cos(angles), np.sin(angles)]), played)[0]
    return np.hypot(*np.split(parts, 2))


def test_the_bench_and_the_command_play_the_designed_amplitudes(tmp_path):
    points = jaxmm.Points([5j, 2j], [3j, 8j], [[0.5], [2.0j]])
    signal = jaxmm.bench_input(points, 0.01, 10.0, amplitude=3.0)[:, 0]
    sizes = tones_in(signal, 0.01, [2, 3, 5, 8])
    np.testing.assert_allclose(sizes / sizes[1], [2, 1, 0.5, 1], rtol=1e-9)
    assert np.abs(signal).max() == pytest.approx(3.0)

    model, played, kept = (str(tmp_path / x) for x in ("m.npz", "u.csv", "p.npz"))
    jaxmm.save(model, jaxmm.StateSpace(-np.eye(4), np.ones(4), np.ones(4)), points)
    line = ["signal", played, "--dt", "0.01", "--settle", "10", "--amplitude", "3"]
    for _ in range(2):  # it may write over its own files
        assert run([*line, "--points", model, "--save", kept]) == 0
    written = np.loadtxt(played, delimiter=",", skiprows=1)[:, 1]
    np.testing.assert_allclose(written, signal, atol=1e-13)
    directions = jaxmm.load_points(kept).direct_directions
    np.testing.assert_array_equal(directions, points.direct_directions)
    assert run(line) == run([*line, "--points", model, "--direct", "1"]) == 2
