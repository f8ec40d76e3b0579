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
