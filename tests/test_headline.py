"""The figures that the README quotes, each recomputed without jaxmm.

The building's 0.0458 from its matrices is held by `test_reference_row` as well.
"""

import json

import numpy as np
import oracles
import pytest
import scipy.io
import scipy.sparse.linalg
import skrf

import jaxmm
from experiments.compare import as_black_box
from experiments.panels import modal_response, peak_gain
from experiments.peers import irka
from jaxmm._cli.main import run

pytestmark = pytest.mark.slow


def test_the_building_from_its_matrices_beside_irka(building):
    ours = oracles.h2_error(building, jaxmm.reduce(building, 20).model)
    theirs = oracles.h2_error(building, irka(building, 20))
    print(f"the building: {ours:.6f}, and by IRKA {theirs:.6f}")
    assert f"{ours:.4f}" == "0.0458"
    # Rounding can move the point at which IRKA stops.
    assert theirs == pytest.approx(0.0460, rel=0.01) and ours < theirs


def test_the_building_from_six_runs_of_a_black_box(building):
    box, calls = as_black_box(building, dt=0.01), []
    simulate = box.run

    def counted(u):
        calls.append(len(u))
        return simulate(u)

    box.run = counted
    error = oracles.h2_error(building, jaxmm.reduce(box, 20).model)
    print(f"the building as a black box: {error:.6f} from {len(calls)} runs")
    assert f"{error:.4f}" == "0.0458" and len(calls) == box.runs == 6


def test_the_two_experiments_from_the_command_line(building, tmp_path, capsys):
    path, saved = oracles.data_file("slicot/build.mat"), tmp_path / "model.npz"
    options = ["--order", "20", "--method", "two-sided", "--json", "--save"]
    assert run(["reduce", str(path), *options, str(saved)]) == 0
    facts = json.loads(capsys.readouterr().out)
    with np.load(saved) as stored:
        model = jaxmm.StateSpace(stored["A"], stored["B"], stored["C"])
    error = oracles.h2_error(building, model)
    print(f"the building by the two experiments: {error:.6f}")
    assert model.order == 20 and "experiments" in facts
    assert error == pytest.approx(0.0470, rel=0.01)


def test_the_sparse_plant_of_5177_states():
    path = oracles.data_file("mor/rail_5177.mat")
    plant, stored = jaxmm.load(path), scipy.io.loadmat(path)
    model = jaxmm.reduce(plant, 20).model
    assert (plant.order, model.order) == (5177, 20)
    assert np.linalg.eigvals(model.A).real.max() < 0
    # The plant's poles are real, so the trapezoidal rule in log ω converges quickly.
    frequencies = np.geomspace(1e-11, 1e6, 120)
    A, E = stored["A"], stored["E"]
    B, C = oracles.dense(stored["B"]), oracles.dense(stored["C"])
    pencils = (scipy.sparse.csc_array(1j * w * E - A) for w in frequencies)
    exact = np.array([C @ scipy.sparse.linalg.spsolve(M, B + 0j) for M in pencils])
    miss = oracles.transfer(model, 1j * frequencies) - exact
    squares = [(np.abs(x) ** 2).sum(axis=(1, 2)) @ frequencies for x in (miss, exact)]
    error = np.sqrt(squares[0] / squares[1])
    print(f"rail_5177: {error:.6f}")
    assert error == pytest.approx(0.0376, rel=0.01)


def test_the_measured_four_port_at_96_states_is_passive():
    path = oracles.data_file("frequency/e5071b.s4p")
    model = jaxmm.reduce(jaxmm.load(path), 96, passive=True).model
    network = skrf.Network(str(path))
    miss = modal_response(model, 2 * np.pi * network.f) - network.s
    error = np.linalg.norm(miss) / np.linalg.norm(network.s)
    print(f"the four-port: {error:.6f}, with a peak gain of {peak_gain(model):.6f}")
    assert model.order == 96 and f"{error:.4f}" == "0.0025"
    assert np.linalg.eigvals(model.A).real.max() < 0
    assert peak_gain(model) <= 1 and np.linalg.norm(model.D, 2) <= 1
