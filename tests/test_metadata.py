"""A model's delay, operating point, ports and names travel with it."""

import copy
import dataclasses
import pickle
from pathlib import Path

import combinations
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io

import jaxmm

pytestmark = pytest.mark.filterwarnings("ignore:This model goes with a delay")

FIELDS = dict(delay=0.3, u0=[5.0], y0=[2.0], kind="scattering", impedance=(75.0,))
NAMES = dict(input_names=("a",), output_names=("b",))
MODEL = jaxmm.StateSpace(
    -np.diag([1.0, 3, 9]), [1, 1, 1], [0.3, 0.5, 1], **FIELDS, **NAMES
)
POINTS = jaxmm.Points([1.0, 5.0])


def fields(holder):
    found = {name: getattr(holder, name) for name in FIELDS}
    return {k: x.tolist() if eqx.is_array(x) else x for k, x in found.items()}


def through(path):
    def again(model):
        jaxmm.save(path, model)
        return jaxmm.load(path)

    return again


@pytest.mark.parametrize(
    "carry",
    [
        through("model.npz"),
        through("model.mat"),
        copy.copy,
        copy.deepcopy,
        dataclasses.replace,
        lambda model: pickle.loads(pickle.dumps(model)),
        jax.jit(lambda model: model),
        lambda model: jaxmm.reduce(model, 2).model,
        lambda model: jaxmm.reduce(model, 2, passive=True).model,
        lambda model: jaxmm.reduce(model, 2, method=jaxmm.Experiment()).model,
        lambda model: jaxmm.interpolate(model, POINTS),
        *(
            pytest.param(carry, marks=pytest.mark.slow)
            for carry in (
                lambda model: jaxmm.sweep(model, POINTS, keep=1).models[0],
                lambda model: jaxmm.optimize(model, POINTS, steps=1).model,
                jax.jit(lambda model: jaxmm.reduce(model, 2).model),
            )
        ),
    ],
)
def test_nothing_is_lost_on_the_way(carry, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = carry(MODEL)
    assert fields(found) == FIELDS
    assert (found.input_names, found.output_names) == tuple(NAMES.values())


@pytest.mark.slow
def test_a_result_and_its_model_agree():
    assert fields(jaxmm.reduce(MODEL, 2)) == FIELDS
    record = combinations.plant_of("record", 6)
    result = jaxmm.reduce(record, 2, delay=True)
    assert fields(result.model) == fields(result) and result.delay > 0.2


@pytest.mark.parametrize("name", ["model.npz", "model.mat"])
def test_the_stored_ports_stay_readable(name):
    path = Path(__file__).parent / "fixtures" / "version_2_ports" / name
    assert eqx.tree_equal(jaxmm.load(path), MODEL)


def test_a_netlist_from_a_file_is_that_of_the_result(tmp_path):
    w = np.geomspace(1e6, 1e10, 60)
    z = 30 + 1 / (1j * w * 1e-11 + 1e-2)
    samples = jaxmm.FrequencyResponse(w, (z - 75) / (z + 75), impedance=75)
    result, netlist = jaxmm.reduce(samples, 1, passive=True), tmp_path / "port.cir"
    jaxmm.save(netlist, result)
    text = netlist.read_text()
    jaxmm.save(netlist, through(tmp_path / "model.mat")(result))
    assert netlist.read_text() == text and f" {-1 / 75:.17g}\n" in text
    with pytest.warns(jaxmm.ModelWarning, match="holds no points"):
        jaxmm.save(netlist, result, POINTS)


def test_only_whole_ports_keep_their_kind(tmp_path):
    plant = dataclasses.replace(combinations.circuit(2), impedance=[50, 75], u0=[1, 2])
    jaxmm.save(path := tmp_path / "model.npz", plant)
    port, across = (jaxmm.load(path, inputs=2, outputs=k) for k in (2, 1))
    assert (port.kind, port.impedance, port.u0.tolist()) == ("scattering", (75,), [2])
    assert (across.kind, across.impedance, across.u0.tolist()) == (None, None, [2])


@pytest.mark.parametrize(
    "change", [{"kind": "waves"}, {"impedance": [1, 2]}, {"u0": []}]
)
def test_a_file_that_was_changed_is_refused(change, tmp_path):
    jaxmm.save(path := tmp_path / "model.npz", MODEL)
    np.savez(path, **dict(np.load(path)) | change)
    with pytest.raises(jaxmm.InputError, match=f"Its {[*change][0]} does not fit"):
        jaxmm.load(path)


def test_stated_ports_are_not_relabelled():
    w = np.linspace(0, 9, 30)
    samples = jaxmm.FrequencyResponse(w, MODEL.frequency_response(w), kind="scattering")
    for plant in (samples, MODEL):
        with pytest.raises(jaxmm.InputError, match="holds scattering parameters"):
            jaxmm.reduce(plant, 1, passive="impedance")
    with pytest.raises(jaxmm.InputError, match="with a delay is never passive"):
        jaxmm.reduce(dataclasses.replace(MODEL, kind="impedance"), 1, passive=True)


def test_models_at_other_operating_points_stack_and_share_a_program(compilations):
    other = dataclasses.replace(MODEL, A=2 * MODEL.A, delay=0.0, u0=7.0)
    batch = jax.tree.map(lambda *x: jnp.stack(x), MODEL, other)
    assert eqx.tree_equal(batch[1], other)
    np.testing.assert_allclose(
        np.sort(batch.poles().real), [[-9, -3, -1], [-18, -6, -2]]
    )
    level = jax.jit(lambda model: model.u0[0])
    assert level(MODEL) == 5
    before = len(compilations)
    assert level(other).item() == 7 and len(compilations) == before


def test_what_was_assumed_in_reading_survives_a_copy(tmp_path):
    path = tmp_path / "plant.mat"
    scipy.io.savemat(path, dict(A=-np.diag([1, 2]), B=[1, 2], C=[1, 1], dt=0.1))
    plant = jaxmm.load(path)
    notes = jaxmm.reduce(plant, 1).notes
    assert notes and jaxmm.reduce(pickle.loads(pickle.dumps(plant)), 1).notes == notes
    assert jax.tree.structure(plant) == jax.tree.structure(jaxmm.StateSpace(-1, 1, 1))
