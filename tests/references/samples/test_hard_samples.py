"""Frequency samples as real files have them: delays, decades, weights, rising ends."""

import json

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import jaxmm
from experiments.panels import modal_response, peak_gain
from jaxmm import FrequencyResponse, Status
from jaxmm._cli import reduce as command
from jaxmm._cli.main import run

pytestmark = pytest.mark.filterwarnings("error")

RELATIVE, W = jaxmm.H2(relative=True), np.linspace(0.05, 12, 120)
TWO_PORT = modal_response(oracles.random_plant(3, 4, 2, 2), W) + 0.3
NOISE = np.random.default_rng(0).normal(size=(*TWO_PORT.shape, 2)) @ [1, 1j]
LOG = 1j * np.geomspace(0.1, 100, 60)
MOTOR = FrequencyResponse(LOG.imag, 4 / (LOG * (LOG + 3)))


def response(result, plant):
    """By solves, since a modal form would lose the digits of many decades."""
    return oracles.transfer(result.model, 1j * plant.frequencies)


def relative_misses(result, plant):
    return np.abs(np.asarray(response(result, plant)) / plant.values - 1)


def has_note(result, words):
    return any(words in note for note in result.notes)


def cable(samples, turns):
    w = np.linspace(0, 2 * np.pi * turns, samples)
    through = 0.99 * np.exp(-1j * w - 0.01 * np.sqrt(1j * w))
    back = 0.01 * (1 - through**2)
    return FrequencyResponse(w, np.moveaxis([[back, through], [through, back]], -1, 0))


def board(decades):
    s = 1j * np.append(0, np.geomspace(10.0 ** (10 - decades), 1e10, 8 * decades))
    planes = 2e-12 + s * 3.5e-10 * (1 + 0.005 * np.log((1e12 + s) / (0.1 + s)))
    cavity = s / 2e-10 / (s**2 + 4e8 * s + 1.6e19)
    return FrequencyResponse(s.imag, 1 / planes + 2e-3 + s * 5e-10 + cavity)


def test_a_cable_gets_the_states_that_its_delay_needs():
    result, between = jaxmm.reduce(cable(27, 6)), cable(200, 6)
    misses = (np.asarray(response(result, between)) - between.values)[10:]
    assert np.abs(misses).max() < 0.03 and result.status == Status.OK
    assert has_note(result, "delayed by about 1 s, or 6 turns")


@pytest.mark.slow
def test_fewer_samples_are_held_out_where_they_are_sparse():
    result = jaxmm.reduce(cable(46, 15))
    assert result.error < 0.01 and has_note(result, "every twelfth")


def test_samples_that_no_order_foresees_get_a_status():
    result = jaxmm.reduce(FrequencyResponse(W[:30], NOISE[:30, 0, 0]))
    assert result.status == Status.NOT_CONVERGED and has_note(result, "little use")


@pytest.mark.parametrize("decades", [10, pytest.param(13, marks=pytest.mark.slow)])
def test_a_relative_error_holds_at_every_decade(decades):
    result = jaxmm.reduce(plant := board(decades), tol=0.01, objective=RELATIVE)
    misses = relative_misses(result, plant)
    assert result.error == pytest.approx(np.sqrt(np.mean(misses**2)), rel=1e-3)
    assert result.error <= 0.01 and misses.max() < 0.05


@pytest.mark.slow
def test_passivity_keeps_a_relative_error_over_decades():
    s = 1j * np.geomspace(1e-2, 1e10, 120)
    exact = 1 / (1e-11 + s * 1e-9) + 1e-3 * (1 + np.sqrt(s / 1e7)) + s * 1e-10
    values = exact * (1 + 0.01 * NOISE[:, 0, 0])
    plant = FrequencyResponse(s.imag, values, kind="impedance")
    result = jaxmm.reduce(plant, 6, objective=RELATIVE, passive=True)
    everywhere = oracles.transfer(result.model, 1j * np.geomspace(1e-5, 1e13, 2000))
    assert np.real(everywhere).min() >= 0 and result.error < 0.03
    assert not has_note(result, "not causal")


def test_a_plain_fit_over_decades_suggests_a_relative_one():
    result = jaxmm.reduce(plant := board(10))
    assert relative_misses(result, plant).max() > 1 and has_note(result, "--relative")
    assert not has_note(jaxmm.reduce(FrequencyResponse(W, TWO_PORT), 4), "--relative")


def test_a_relative_error_at_a_zero_is_against_the_neighbours():
    s = 1j * np.linspace(0, 10, 51)
    plant = FrequencyResponse(s.imag, s * (s**2 + 4) / (s + 1) ** 2 / (s + 3))
    result = jaxmm.reduce(plant, 3, objective=RELATIVE)
    assert result.error < 1e-8 and has_note(result, "At 2 of the samples")


@pytest.mark.slow
def test_a_relative_error_of_a_matrix_that_is_nearly_singular():
    s = 1j * np.geomspace(1e-2, 1e3, 60)[:, None, None]
    values = 1 / (s + 1e-2) + 0.01 * np.diag([1.0, 2.0]) * (1 + s / (s + 50))
    plant = FrequencyResponse(s.imag.ravel(), values)
    found = np.asarray(response(jaxmm.reduce(plant, 3, objective=RELATIVE), plant))
    assert np.abs(np.linalg.solve(values, found - values)).max() < 1e-6


@pytest.mark.parametrize(
    "values", [MOTOR.values, 1 + 0.02 * LOG + 0.2 / (1 + LOG)], ids=["motor", "lead"]
)
def test_the_ceiling_gives_way_to_data_that_go_on_rising(values):
    result = jaxmm.reduce(plant := FrequencyResponse(LOG.imag, values), 2)
    assert relative_misses(result, plant).max() < 1e-3
    assert has_note(result, "goes on rising") and not has_note(result, "another order")


@pytest.mark.parametrize("size", [dict(order=2), dict(tol=0.05)])
def test_a_ceiling_that_is_given_holds(size):
    model = jaxmm.reduce(MOTOR, **size, max_gain=10).model
    assert peak_gain(model) <= 10 * np.abs(MOTOR.values).max()


def test_the_ceiling_stays_where_noise_hides_what_it_costs():
    noisy = FrequencyResponse(LOG.imag, MOTOR.values[:, 0, 0] + 0.1 * NOISE[:60, 0, 0])
    assert peak_gain(jaxmm.reduce(noisy, 2).model) <= 3 * np.abs(noisy.values).max()


@pytest.mark.parametrize(
    "plant, max_gain, message",
    [
        (MOTOR, 0.5, "1 or more"),
        (MOTOR, np.nan, "1 or more"),
        (MOTOR, "3", "1 or more"),
        (oracles.random_plant(3, 4), 3, "for a fit to frequency samples"),
    ],
)
def test_a_bad_ceiling_is_refused(plant, max_gain, message):
    with pytest.raises(jaxmm.InputError, match=message):
        jaxmm.reduce(plant, 2, max_gain=max_gain)


@pytest.mark.parametrize("each_channel", [False, True])
def test_weights_lead_the_fit_and_the_reported_error(each_channel):
    levels = np.where(W > 6, 0.3, 1e-3)[:, None, None] * np.ones((2, 2))
    if each_channel:
        levels[:, 0, 1] = levels[::-1, 0, 1]
    values = TWO_PORT + levels * NOISE
    plant = FrequencyResponse(W, values, weights=levels**-2)
    result = jaxmm.reduce(plant)
    found = modal_response(result.model, W)
    assert result.model.order == 4 and np.abs(found - TWO_PORT).max() < 0.02
    error = np.linalg.norm((found - values) / levels) / np.linalg.norm(values / levels)
    assert result.error == pytest.approx(error)
    assert jaxmm.h2_error(plant, result.model) == pytest.approx(error)


@pytest.mark.parametrize(
    "options",
    [
        dict(objective=jaxmm.H2((1, 9), relative=True)),
        dict(passive="scattering"),
        pytest.param(dict(objective=jaxmm.Peak()), marks=pytest.mark.slow),
    ],
)
def test_a_value_of_no_weight_is_left_out(options):
    clean = 0.9 * TWO_PORT / np.linalg.norm(TWO_PORT, 2, axis=(1, 2)).max()
    values, weights = clean.copy(), np.ones(clean.shape)
    values[40, 0, 1], weights[40, 0, 1] = 1e3, 0
    result = jaxmm.reduce(FrequencyResponse(W, values, weights=weights), 4, **options)
    assert_allclose(modal_response(result.model, W)[10:90], clean[10:90], atol=1e-3)
    assert result.error < 1e-3 and not has_note(result, "data are not passive")


def test_weights_of_channels_refuse_an_objective_that_mixes_them():
    plant = FrequencyResponse(W, TWO_PORT, weights=np.abs(NOISE))
    with pytest.raises(jaxmm.InputError, match="mixes the channels"):
        jaxmm.reduce(plant, 4, objective=jaxmm.H2(output_weight=[[1, 1], [0, 1]]))


def interrupting(step):
    def progress(done, total):
        assert done <= total
        if done == step:
            raise KeyboardInterrupt

    return progress


def test_an_interrupt_holds_the_best_model_so_far():
    plant = FrequencyResponse(W, TWO_PORT + 0.01 * NOISE, kind="impedance")
    with pytest.raises(KeyboardInterrupt) as early:
        jaxmm.reduce(plant, 3, progress=interrupting(1))
    with pytest.raises(KeyboardInterrupt) as later:
        jaxmm.reduce(plant, 3, passive=True, progress=interrupting(9))
    nothing, result = (vars(each.value)["result"] for each in (early, later))
    assert nothing is None and result.status == Status.NOT_CONVERGED
    assert result.error == pytest.approx(jaxmm.h2_error(plant, result.model))
    assert result.error < 1.5 * jaxmm.reduce(plant, 3).error
    assert has_note(result, "not yet passive") and not has_note(result, "Hamiltonian")


@pytest.fixture
def motor_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = MOTOR.values.ravel()
    np.savetxt("motor.txt", np.column_stack([LOG.imag, values.real, values.imag]))
    return "reduce motor.txt --form rad/s,re,im --order 2 --json"


def test_the_command_takes_a_ceiling(motor_file, capsys):
    assert run(f"{motor_file} --max-gain 5 --save m.npz".split()) == 0
    gain = peak_gain(jaxmm.load("m.npz")) / np.abs(MOTOR.values).max()
    assert 4 < gain <= 5 and json.loads(capsys.readouterr().out)["status"] == "ok"


@pytest.mark.parametrize("yes", [False, True])
def test_the_command_offers_the_model_of_an_interrupt(
    yes, motor_file, tmp_path, monkeypatch, capsys
):
    reduce = jaxmm.reduce

    def interrupted(plant, **options):
        return reduce(plant, **options | {"progress": interrupting(8)})

    monkeypatch.setattr(jaxmm, "reduce", interrupted)
    monkeypatch.setattr(command, "confirmed", lambda question: yes)
    with pytest.raises(KeyboardInterrupt):
        run(f"{motor_file} --save m.npz".split())
    assert json.loads(capsys.readouterr().out)["status"] == "not_converged"
    assert {x.name for x in tmp_path.iterdir()} == {"motor.txt", *["m.npz"] * yes}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, error, states",
    # The errors and the states of scikit-rf's auto_fit.
    [("inductor.s2p", 9.4e-5, 34), ("cable.s2p", 0.028, 194)],
)
def test_public_data_take_fewer_states_than_vector_fitting(name, error, states):
    plant = jaxmm.load(oracles.data_file(f"frequency/{name}"))
    result = jaxmm.reduce(plant, tol=error)
    misses = np.asarray(response(result, plant)) - plant.values
    assert np.linalg.norm(misses) <= error * np.linalg.norm(plant.values)
    assert result.model.order < states
