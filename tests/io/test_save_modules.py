"""Parametric and nonlinear models in files, of version 3."""

from pathlib import Path

import equinox as eqx
import numpy as np
import pytest
import scipy.io
from oracles import transfer

import jaxmm
from jaxmm._io.matrices import saved

FIXTURES = Path(__file__).parents[1] / "fixtures" / "version_3"
suffixes = pytest.mark.parametrize("suffix", [".npz", ".mat"])


@suffixes
def test_a_parametric_file_keeps_its_meaning(suffix):
    """It holds a fit to p/10 + 1 / (s² + s + p²), for p from 1 to 3."""
    model, s = jaxmm.load(FIXTURES / f"parametric{suffix}"), np.array([0, 1j, 2.5j])
    for p in (1.0, 1.7, 3.0):
        expected = p / 10 + 1 / (s**2 + s + p**2)
        np.testing.assert_allclose(transfer(model(p), s).ravel(), expected, rtol=1e-4)


@suffixes
def test_a_nonlinear_file_keeps_its_meaning(suffix):
    model = jaxmm.load(FIXTURES / f"nonlinear{suffix}")
    M = np.array([[0.5, 1, 0.25, -0.5, 0.125], [2, 0, 1, 0.5, -1]])
    V, b = np.array([[1, 0.5], [-0.5, 1], [0.25, 2]]), np.array([0.5, -0.25, 1])
    x, inputs, expected, powers = 0.0, [1.5, 0.25, 2, 1], [], np.arange(1, 4)
    for u in inputs:
        z = np.array([x, u - 1])
        x, y = M @ np.append(z, np.tanh(V @ z + b) ** powers - np.tanh(b) ** powers)
        expected.append(min(10 + y, 11))
    np.testing.assert_allclose(np.ravel(model.simulate(inputs)), expected)
    assert (model.dt, model.input_names) == (0.5, ("Δp",))


@suffixes
@pytest.mark.parametrize("kind", ["parametric", "nonlinear"])
def test_save_then_load_is_the_identity(kind, suffix, tmp_path):
    model = jaxmm.load(FIXTURES / f"{kind}.npz")
    jaxmm.save(tmp_path / f"model{suffix}", model)
    assert eqx.tree_equal(jaxmm.load(tmp_path / f"model{suffix}"), model)


def test_a_release_that_knows_two_versions_refuses_the_file(monkeypatch):
    monkeypatch.delitem(saved._SINCE, "model_type")
    with pytest.raises(jaxmm.InputError, match="format version 3.*Upgrade"):
        jaxmm.load(FIXTURES / "parametric.npz")


@pytest.mark.parametrize("name", ["weights", "settings", "checksum", "model_type"])
@pytest.mark.parametrize("change", ["edited", "removed"])
def test_a_changed_file_is_refused(name, change, tmp_path):
    variables = scipy.io.loadmat(FIXTURES / "parametric.mat")
    variables = {key: x for key, x in variables.items() if key[0] != "_"}
    if change == "removed":
        del variables[name]
    else:
        variables[name] = np.zeros(variables[name].shape)
    scipy.io.savemat(tmp_path / "model.mat", variables)
    with pytest.raises(jaxmm.InputError, match="changed or damaged|format version 3"):
        jaxmm.load(tmp_path / "model.mat")


def test_arguments_that_mean_nothing_for_such_a_model_are_refused(tmp_path):
    path = FIXTURES / "parametric.npz"
    for name, value in {"inputs": 1, "dt": 0.1, "collocated": True}.items():
        with pytest.raises(jaxmm.InputError, match=f"Leave out {name}"):
            jaxmm.load(path, **{name: value})
    with pytest.raises(jaxmm.InputError, match="Leave out kind"):
        jaxmm.save(tmp_path / "model.npz", jaxmm.load(path), kind="impedance")
    with pytest.raises(jaxmm.InputError, match="one linear model"):
        jaxmm.save(tmp_path / "model.cir", jaxmm.load(path))
    assert not list(tmp_path.iterdir())
