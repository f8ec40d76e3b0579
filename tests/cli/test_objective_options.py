import json

import numpy as np
import oracles
import pytest

import jaxmm
from experiments.panels import panel_error
from jaxmm._cli.main import run

PLANT = oracles.random_plant(3, 8, 2, 2)
LAG = jaxmm.StateSpace(-2, 2, 1)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jaxmm.save("plant.npz", PLANT)
    jaxmm.save("lag.mat", LAG)


@pytest.mark.slow
def test_every_option_reaches_the_objective(capsys):
    line = (
        "reduce plant.npz --order 4 --norm peak --focus 100mHz,0.3Hz --focus 3,5rad/s"
    )
    line += " --input-weight lag.mat --output-weight lag.mat --relative --equalize"
    assert run(f"{line} --match 0 --save m.npz --plot m.png --json".split()) == 0
    facts, model = json.loads(capsys.readouterr().out), jaxmm.load("m.npz")
    goal = jaxmm.Peak([(0.2 * np.pi, 0.6 * np.pi), (3, 5)], LAG, LAG, True, True)
    assert facts["error"] == pytest.approx(panel_error(goal, PLANT, model), rel=2e-3)
    assert (
        facts["steady_state_error"] < 1e-9 and facts["peak_bound"] < facts["peak_error"]
    )
    assert facts["objective"].startswith("peak error from 0.6283 to 1.885 and 3 to 5")


@pytest.mark.slow
def test_a_table_belongs_to_its_objective(capsys):
    line = "sweep plant.npz --order 2 --sets 30 --guided --table t.csv --json"
    assert run(f"{line} --output-weight lag.mat --save m.npz".split()) == 0
    expected = panel_error(jaxmm.H2(output_weight=LAG), PLANT, jaxmm.load("m.npz"))
    assert json.loads(capsys.readouterr().out)["error"] == pytest.approx(expected)
    jaxmm.save("lag.mat", jaxmm.StateSpace(-3, 2, 1))
    for other in ("", "--output-weight lag.mat"):
        assert run(f"{line} {other}".split()) == 2
        assert "cannot resume" in capsys.readouterr().err


@pytest.mark.parametrize("option", ["--focus 1", "--focus 1,2mhz", "--match 1,x"])
def test_bad_frequencies_are_named(option, capsys):
    with pytest.raises(SystemExit, match="2"):
        run(f"reduce plant.npz --order 2 {option}".split())
    assert option.split()[1] in capsys.readouterr().err
