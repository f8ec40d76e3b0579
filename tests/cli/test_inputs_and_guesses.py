"""No command overwrites what it reads, and each says what it took from a file."""

import json
from pathlib import Path

import numpy as np
import oracles
import pytest
import scipy.signal

import jaxmm
from jaxmm._cli.main import run


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    for name in ("plant.npz", "weight.npz"):
        jaxmm.save(name, oracles.random_plant(0))
    np.savez("points.npz", direct=[1.0], swapped=[2.0])
    heater = np.repeat(np.random.default_rng(0).choice([0.0, 50.0], 20), 30)
    temperature = 21 + scipy.signal.lfilter([0, 0.05], [1, -0.9], heater)
    table = np.column_stack([2.0 * np.arange(600), temperature, heater])
    np.savetxt(
        "log.csv", table, "%.6f", ",", header="Time,Temperature,Heater", comments=""
    )
    np.savez("u.npz", u=heater)
    np.savez("y.npz", y=temperature)
    Path("link.npz").symlink_to("plant.npz")


@pytest.mark.parametrize(
    "line",
    [
        "reduce ~/plant.npz --order 2 --save plant.npz",
        "reduce plant.npz --order 2 --save ~/plant.npz",
        "reduce plant.npz --order 2 --save link.npz",
        "reduce u.npz --outputs y.npz --order 1 --save y.npz",
        "reduce plant.npz --points points.npz --save points.npz",
        "reduce plant.npz --order 2 --input-weight weight.npz --save weight.npz",
        "sweep plant.npz --points points.npz --save ./points.npz",
        "sweep log.csv --order 2 --sets 4 --table log.csv",
        "signal log.csv --direct 1 --swapped 2 --dt 0.1 --settle 5",
        "signal new.csv --direct 1 --swapped 2 --dt 0.1 --settle 5 --save y.npz",
    ],
)
def test_no_input_is_overwritten(line, capsys):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert run(line.split()) == 2
    assert "overwrit" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_signal_replaces_its_own_files():
    line = (
        "signal play.csv --direct 1 --swapped {} --dt 0.1 --settle 5 --save points.npz"
    )
    assert run(line.format(2).split()) == run(line.format(3).split()) == 0
    assert jaxmm.load_points("points.npz").swapped.item() == 3j


def test_reduce_prints_and_saves_what_it_took(capsys):
    assert run(["reduce", "log.csv", "--order", "1", "--save", "model.npz"]) == 0
    rows = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert {"time step 2 s", "inputs Heater", "outputs Temperature"} <= set(rows)
    assert any(row.startswith("operating point u0 = ") for row in rows)
    with np.load("model.npz") as saved:
        gain = -(saved["C"] @ saved["B"] / saved["A"]).item() + saved["D"].item()
        assert gain == pytest.approx(0.5, rel=1e-4)
        assert saved["y0"] - gain * saved["u0"] == pytest.approx([21], rel=1e-4)


@pytest.mark.slow
def test_sweep_says_what_it_took(capsys):
    line = "sweep log.csv --order 1 --sets 8 --guided --json --save m.npz"
    assert run(line.split()) == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["time_step"], facts["input_names"]) == (2, ["Heater"])
    assert set(jaxmm.load("log.csv").notes) <= set(facts["notes"])
    assert {"u0", "y0"} <= set(np.load("m.npz"))
