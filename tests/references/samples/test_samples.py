"""Frequency samples as a plant."""

import control
import jax
import numpy as np
import oracles
import pytest
import skrf
from numpy.testing import assert_allclose

import jaxmm
from experiments.frequency import read_rows, rms_error, samples_of
from experiments.panels import modal_response, panels, peak_gain
from jaxmm import FrequencyResponse, StateSpace

pytestmark = pytest.mark.filterwarnings("error")

PLANT, W = oracles.random_plant(3, 6), np.linspace(0.05, 12, 300)
VALUES = modal_response(PLANT, W) + 0.3
NOISE = 0.01 * (np.random.default_rng(0).normal(size=(*VALUES.shape, 2)) @ [1, 1j])
EXACT, NOISY = FrequencyResponse(W, VALUES), FrequencyResponse(W, VALUES + NOISE)


def least_real_part(model):
    values = modal_response(model, panels([model])[0])
    return np.linalg.eigvalsh(values + values.conj().swapaxes(1, 2)).min()


def passive_plant():
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(16, 16)), rng.normal(size=(16, 2))
    return StateSpace(A - A.T - np.diag(0.3 * rng.random(16)), B, B.T)


def public_row(index):
    data = oracles.data_file("frequency/reference.csv").parents[1]
    row = read_rows(data)[index]
    return samples_of(data, row), row


@pytest.mark.slow
@pytest.mark.parametrize(
    "index", oracles.rows_to_run(range(22), [0, 1, 5, 6, 10, 11, 13, 17, 18, 19, 21])
)
def test_public_data(index):
    plant, row = public_row(index)
    result = jaxmm.reduce(plant, int(row["order"]))
    error = rms_error(plant, modal_response(result.model, plant.frequencies))
    assert error <= 1.05 * float(row["best_known"])
    assert result.error == pytest.approx(error, rel=1e-6)
    assert np.linalg.eigvals(result.model.A).real.max() < 0
    assert peak_gain(result.model) <= 3 * np.linalg.norm(plant.values, 2, (1, 2)).max()
    assert not any("not causal" in note for note in result.notes)


@pytest.mark.slow
@pytest.mark.parametrize(
    "index, reciprocal",
    oracles.rows_to_run([(k, False) for k in (3, 4, 8, 9, 14, 15, 19)], [])
    + [(18, False), (19, True)],
)
def test_public_data_made_passive(index, reciprocal):
    plant, row = public_row(index)
    result = jaxmm.reduce(plant, int(row["order"]), passive=True, reciprocal=reciprocal)
    values = modal_response(result.model, plant.frequencies)
    assert rms_error(plant, values) <= 1.15 * float(row["passive_known"])
    assert peak_gain(result.model) <= 1 and np.linalg.norm(result.model.D, 2) <= 1
    assert not reciprocal or np.abs(values - values.swapaxes(1, 2)).max() < 1e-12


@pytest.mark.slow
def test_a_peak_one_sample_wide_does_not_end_the_search_for_the_order():
    plant, row = public_row(5)
    assert jaxmm.reduce(plant).error < 1.05 * float(row["best_known"])


def test_held_out_samples_find_the_order():
    exact, noisy = jaxmm.reduce(EXACT), jaxmm.reduce(NOISY)
    assert exact.model.order == noisy.model.order == 6 and exact.error < 1e-10
    assert exact.model.D.item() == pytest.approx(0.3)
    assert rms_error(EXACT, modal_response(noisy.model, W)) < 0.3 * noisy.error


@pytest.mark.slow
def test_tol_finds_the_least_order_or_says_what_can_be_had():
    result = jaxmm.reduce(NOISY, tol=0.05)
    assert result.error <= 0.05 < jaxmm.reduce(NOISY, result.model.order - 1).error
    with pytest.raises(jaxmm.ReductionError, match="least error found is 0.00"):
        jaxmm.reduce(NOISY, tol=1e-4)


def test_discrete_samples_of_several_channels_with_match():
    plant, axis = (
        oracles.random_plant(3, 6, 2, 3, dt=0.1),
        np.linspace(0, 10 * np.pi, 90),
    )
    samples = FrequencyResponse(axis, modal_response(plant, axis), 0.1)
    assert jaxmm.reduce(samples, 6).error < 1e-9
    model = jaxmm.reduce(samples, 4, match=axis[[0, -1]]).model
    assert_allclose(
        modal_response(model, axis[[0, -1]]), samples.values[[0, -1]], atol=1e-9
    )


@pytest.mark.slow
def test_objectives_are_over_the_samples():
    goal, inside = jaxmm.Peak((1, 4), relative=True), (W >= 1) & (W <= 4)
    results = [jaxmm.reduce(EXACT, 3, objective=x) for x in (goal, None)]
    errors = [
        np.abs(modal_response(x.model, W) / VALUES - 1)[inside].max() for x in results
    ]
    assert results[0].error == pytest.approx(errors[0], rel=1e-6)
    assert goal(EXACT, results[1].model) == pytest.approx(errors[1], rel=1e-6)
    assert errors[0] < 0.8 * errors[1]


def test_points_on_samples_match_the_samples_themselves():
    picked = [20, 100, 50, 200]
    model = jaxmm.interpolate(
        NOISY, jaxmm.Points(1j * W[picked[:2]], 1j * W[picked[2:]])
    )
    assert_allclose(modal_response(model, W[picked]), NOISY.values[picked], atol=1e-10)
    points = jaxmm.Points([1 + 2j], [0.5 + 1j])
    found, expected = (jaxmm.moments(x, points).two_sided for x in (EXACT, PLANT))
    assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.slow
def test_a_sweep_and_h2_error_are_over_the_samples():
    table = jaxmm.sweep(NOISY, jaxmm.random_points(NOISY, 4, 20, guided=True), keep=1)
    [model] = table.models
    expected = rms_error(NOISY, modal_response(model, W))
    assert table.error.min() == pytest.approx(expected)
    assert jaxmm.h2_error(NOISY, model) == pytest.approx(expected)

    def error(D):
        return jaxmm.h2_error(NOISY, StateSpace(model.A, model.B, model.C, D))

    slope = oracles.finite_differences(lambda D: float(error(D)), 0.1)
    assert jax.grad(error)(0.1) == pytest.approx(slope, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("delay, order", [(0.0, 6), (20.0, 6), (5.0, None)])
def test_a_delay_is_found_under_noise(delay, order):
    values = (VALUES - 0.3 + NOISE) * np.exp(-1j * W * delay)[:, None, None]
    plant = FrequencyResponse(W, values)
    result = jaxmm.reduce(plant, order, delay=True)
    assert result.delay == pytest.approx(delay, abs=0.01) and result.model.order == 6
    whole = (
        modal_response(result.model, W) * np.exp(-1j * W * result.delay)[:, None, None]
    )
    assert result.error == pytest.approx(rms_error(plant, whole))


def test_a_delay_in_discrete_time():
    z = np.exp(0.1j * W)
    plant = FrequencyResponse(W, z**-12 * (z + 0.3) / (z - 0.8), dt=0.1)
    result = jaxmm.reduce(plant, 1, delay=True)
    assert (result.delay, result.model.A.item()) == pytest.approx((1.2, 0.8), rel=1e-5)


def test_functions_of_s():
    lag = jaxmm.reduce(lambda s: np.exp(-2 * s) / (s + 1), 1, delay=True)
    assert (lag.delay, lag.model.A.item()) == pytest.approx((2, -1), rel=1e-6)
    rod = jaxmm.reduce(
        FrequencyResponse((0, 100), lambda s: 1 / np.cosh(np.sqrt(s))), 7
    )
    slowest = np.linalg.eigvals(rod.model.A).real.max()
    assert slowest == pytest.approx(-(np.pi**2) / 4, rel=1e-5)
    sharp = FrequencyResponse((0.1, 10), lambda s: 1 / (s**2 + 1e-4 * s + 2))
    assert np.abs(sharp.values).max() == pytest.approx(1e4 / np.sqrt(2), rel=0.01)
    with pytest.raises(jaxmm.InputError, match="Give one: jaxmm.FrequencyResponse"):
        jaxmm.reduce(lambda s: np.exp(-s), 2)


def test_other_libraries_samples():
    assert jaxmm.reduce(control.frd(PLANT.to_control(), W), 6).error < 1e-10
    network = skrf.Network(f=W / (2 * np.pi), f_unit="Hz", s=0.1 * VALUES, z0=75)
    result = jaxmm.reduce(network, 6)
    assert_allclose(modal_response(result.model, W), 0.1 * VALUES, atol=1e-10)
    assert (result.kind, result.impedance) == ("scattering", (75.0,))


@pytest.mark.parametrize(
    "turn, remedy", [(None, "sign of the phase"), (1.5, "Too much delay")]
)
def test_data_that_are_not_causal_get_a_note(turn, remedy):
    values = (
        VALUES.conj() if turn is None else VALUES * np.exp(1j * W * turn)[:, None, None]
    )
    notes = jaxmm.reduce(FrequencyResponse(W, values), 4).notes
    assert any("not causal" in note and remedy in note for note in notes)


def test_the_cost_of_the_ceiling_on_an_integrator_gets_a_note():
    result = jaxmm.reduce(FrequencyResponse(W, 1 / (1j * W) / (1j * W + 1)), 2)
    assert any("still rise at an end" in note for note in result.notes)


def test_traced_samples_are_refused():
    with pytest.raises(jaxmm.InputError, match="cannot be traced"):
        jax.jit(lambda gain: FrequencyResponse(W, gain * VALUES).samples)(1.0)


def test_data_that_are_not_passive_get_a_note_and_a_passive_model():
    values = 1.05 * VALUES / np.abs(VALUES).max()
    result = jaxmm.reduce(
        FrequencyResponse(W, values, kind="scattering"), 6, passive=True
    )
    assert any("passes 1 by 0.05" in note for note in result.notes)
    assert 0.999 < peak_gain(result.model) <= 1 and result.error < 0.05 / 1.05


@pytest.mark.slow
def test_a_passive_impedance_from_samples():
    plant, axis = passive_plant(), np.linspace(0, 30, 900)
    values = modal_response(plant, axis) - 0.01 * np.eye(2)  # a little active
    samples = FrequencyResponse(axis, values, kind="impedance")
    free, passive = (jaxmm.reduce(samples, 16, passive=x) for x in (False, True))
    assert least_real_part(free.model) < -1e-3 and least_real_part(passive.model) >= 0
    assert any("model is not passive" in note for note in free.notes)
    assert passive.error < rms_error(samples, modal_response(plant, axis))


@pytest.mark.slow
def test_passive_matrices_stay_passive():
    plant = passive_plant()
    free, passive = (jaxmm.reduce(plant, 6, passive=x) for x in (False, True))
    assert least_real_part(free.model) < -1e-3 and least_real_part(passive.model) >= 0
    assert passive.error == pytest.approx(
        oracles.h2_error(plant, passive.model), rel=1e-6
    )
    assert passive.error < 1.05 * free.error and np.abs(passive.model.D).max() < 1e-6
    with pytest.raises(jaxmm.InputError, match="plant is not passive: the gain passes"):
        jaxmm.reduce(PLANT, 4, passive=True)


def test_falling_and_repeated_frequencies_are_mended():
    plant = FrequencyResponse([3, 2, 2, 0], [1j, 1.0, 1.02, 2])
    assert plant.frequencies.tolist() == [0, 2, 3] and len(plant.notes) == 2
    assert_allclose(plant.values.ravel(), [2, 1.01, 1j])


@pytest.mark.parametrize(
    "arguments, options, message",
    [
        (([1, 2, 2], [1j, 1, 2]), {}, "2 rad/s is repeated"),
        (([1, 2], [1j, np.nan]), {}, "Sample 2, at 2 rad/s, holds NaN"),
        (([1, 2], [1.0, 0.5]), {}, "gain without its phase"),
        (([-1, 2], [1j, 1]), {}, "negative"),
        (([1j, 2j], [1j, 1]), {}, "not s"),
        (([1, 2], [1j, 1, 1]), {}, "shape"),
        (([1, 40], [1j, 1], 0.1), {}, "Nyquist"),
        (([1, 2], [1j, 1]), dict(kind="S"), "scattering"),
        (([1, 2], [1j, 1]), dict(impedance=-50), "above zero"),
        (([1, 2], np.full((2, 65, 65), 1j)), {}, "limit of 64"),
    ],
)
def test_bad_samples_get_their_remedy(arguments, options, message):
    with pytest.raises(jaxmm.InputError, match=message):
        FrequencyResponse(*arguments, **options)


@pytest.mark.parametrize(
    "plant, options, message",
    [
        (FrequencyResponse(W[:4], VALUES[:4]), {}, "4 samples are too few for order 6"),
        (EXACT, dict(objective=jaxmm.H2((20, 30))), "holds 0 of the samples"),
        (EXACT, dict(passive=True), "data are not passive"),
        (EXACT, dict(passive="impedance", delay=True), "never passive"),
        (EXACT, dict(method=jaxmm.Experiment()), "Leave method out"),
        (PLANT, dict(delay=True), "delay needs frequency samples"),
    ],
)
def test_a_bad_request_gets_its_remedy(plant, options, message):
    with pytest.raises(jaxmm.InputError, match=message):
        jaxmm.reduce(plant, 6, **options)


def test_moments_of_a_higher_order_than_the_samples_support():
    # The model of order 8 must still match the plant at points between the samples.
    direct, swapped = 1j * np.array([1, 3, 5, 7.0]), 1j * np.array([2, 4, 6, 8.0])
    model = jaxmm.interpolate(NOISY, jaxmm.Points(direct, swapped))
    s = np.append(direct, swapped)
    assert model.order == 8
    assert_allclose(
        oracles.transfer(model, s), oracles.transfer(PLANT, s) + 0.3, atol=0.03
    )
