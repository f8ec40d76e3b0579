"""A repeat in `match` is a derivative, and a match that can be met is."""

import combinations
import numpy as np
import oracles
import pytest

import jaxmm
from jaxmm import H2, Peak


def assert_matches(plant, model, frequencies):
    """Each repeat of a frequency matches the next derivative, in s or in z."""
    for k, frequency in enumerate(frequencies):
        point = (
            1j * frequency if plant.dt is None else np.exp(1j * frequency * plant.dt)
        )
        derivative = frequencies[:k].count(frequency)
        wanted, found = (
            oracles.transfer(x, [point], derivative) for x in (plant, model)
        )
        np.testing.assert_allclose(found, wanted, atol=1e-7 * np.abs(wanted).max())


@pytest.mark.parametrize("dt", [None, 0.1])
@pytest.mark.parametrize(
    ("shape", "order", "objective", "match"),
    [
        ((1, 1), 4, None, [0.0, 0.0, 0.0]),
        ((1, 1), 5, Peak(), [0.0, 2.0, 2.0]),
        ((1, 2), 4, H2(focus=(0.5, 5), equalize=True), [1.0, 1.0]),
        ((2, 2), 5, None, [0.0, 0.0]),
        pytest.param((2, 1), 4, combinations.loss, [0.0, 0.0], marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_a_repeat_matches_a_derivative(dt, shape, order, objective, match):
    plant = oracles.random_plant(2, 10, *shape, dt=dt)
    result = jaxmm.reduce(plant, order, objective=objective, match=match)
    assert_matches(plant, result.model, match)


def test_each_repeat_takes_its_states():
    plant = jaxmm.StateSpace(-np.diag([1.0, 4.0]), [1, 1], [1, 1])
    with pytest.raises(jaxmm.ReductionError, match="takes 2 states"):
        jaxmm.reduce(plant, 1, match=[0.0, 0.0])


def test_samples_give_derivatives_by_a_fit():
    plant, w = oracles.random_plant(2, 6), np.linspace(0, 12, 80)
    samples = jaxmm.FrequencyResponse(w, oracles.transfer(plant, 1j * w))
    result = jaxmm.reduce(samples, 3, match=[0.0, 0.0])
    assert_matches(plant, result.model, [0.0, 0.0])
    assert any("derivatives" in note for note in result.notes)


@pytest.mark.slow
def test_a_match_at_infinity_keeps_d_under_a_peak():
    plant = combinations.circuit()
    assert jaxmm.reduce(plant, 2, objective=Peak()).model.D != plant.D
    assert jaxmm.reduce(plant, 2, objective=Peak(), match=[np.inf]).model.D == plant.D
    with pytest.raises(jaxmm.InputError, match="Give it once"):
        jaxmm.reduce(plant, 2, match=[np.inf, np.inf])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_a_match_outside_the_focus_is_never_refused(seed):
    """There a pole can drift up to the frequency, and magnify rounding."""
    plant = oracles.random_plant(seed, 9, 1, 2)
    objective = H2(focus=(4, 20), equalize=True)
    results = [
        jaxmm.reduce(plant, r, objective=objective, match=[0.0]) for r in (1, 2, 3)
    ]
    for result in results:
        assert_matches(plant, result.model, [0.0])
        slowest = np.abs(result.model.poles()).min() / np.abs(plant.poles()).min()
        assert any("by a pole" in note for note in result.notes) == (slowest < 1e-4)
    assert results[2].error <= results[1].error <= results[0].error


@pytest.mark.slow
def test_a_passive_model_is_found_where_match_takes_every_state():
    rng = np.random.default_rng(1)
    J, R, B = rng.normal(size=(9, 9)), rng.normal(size=(9, 9)), rng.normal(size=(9, 2))
    plant = jaxmm.StateSpace(3 * (J - J.T) - 0.16 * R @ R.T, B, B.T)
    result = jaxmm.reduce(plant, 4, match=[2.0], passive="impedance")
    assert_matches(plant, result.model, [2.0])
    values = oracles.transfer(result.model, 1j * np.geomspace(1e-3, 1e7, 3000))
    assert np.linalg.eigvalsh(values + values.conj().swapaxes(1, 2)).min() >= 0
    assert np.abs(result.model.D).max() < 2e-6 * np.abs(values).max()
