"""`jaxmm reduce --nonlinear`, and the other commands on what it saves."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.signal
from pythonfmu import FmuBuilder

import jaxmm
from jaxmm._cli.main import run

# Two inputs into one lag, stepped exactly.
MIXER = """
import math
from pythonfmu import Fmi2Causality, Fmi2Slave, Real

class Mixer(Fmi2Slave):
    def __init__(self, **options):
        super().__init__(**options)
        self.hot, self.cold, self.y = 0.0, 0.0, 0.0
        for name in ("hot", "cold"):
            self.register_variable(Real(name, causality=Fmi2Causality.input))
        self.register_variable(Real("y", causality=Fmi2Causality.output))

    def do_step(self, time, step):
        self.y -= math.expm1(-step) * (3 * self.hot - self.cold - self.y)
        return True
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("plant.npz", A=[[-1.0]], B=[[1.0]], C=[[1.0]])


@pytest.mark.parametrize(
    "options, message",
    [
        ("--nonlinear --tol 0.1 --delay", "cannot obey --tol, --delay"),
        ("--nonlinear --order 1 --focus 0,1Hz", "cannot obey --focus"),
        ("--nonlinear --order 1 --hold zero --modes", "cannot obey --hold, --modes"),
        ("--nonlinear", "needs --order"),
        ("--nonlinear --order 1 --band 0,1", "FMU follow --band"),
        ("--nonlinear --order 1 --run --dt 1 --band 0,1", "give --input-range"),
        ("--nonlinear --order 1 --save model.cir", "End the name with .npz"),
        ("--nonlinear --order 1", "holds a linear system"),
        ("--order 1 --input-range -1,1", "no use for --input-range"),
        ("--order 1 --band 0,1Hz", "no use for --band"),
    ],
)
def test_an_option_is_obeyed_or_refused(capsys, options, message):
    assert run(["reduce", "plant.npz", *options.split()]) == 2
    assert message in capsys.readouterr().err


@pytest.fixture
def facts(capsys):
    def call(line):
        assert run([*line.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return call


@pytest.mark.slow
def test_a_record_is_fitted_drawn_and_saved(facts, capsys):
    def response(u):
        return 5 + scipy.signal.lfilter([0, 0.3], [1, -0.7], np.tanh(u))

    u, other = np.random.default_rng(0).uniform(-3, 3, (2, 400))
    table = np.column_stack([u, response(u)])
    np.savetxt("log.csv", table, delimiter=",", header="valve,flow", comments="")
    found = facts(
        "reduce log.csv --inputs valve --dt 0.5 --order 1 --nonlinear "
        "--save model.npz --plot fit.png"
    )
    assert found["error"] < 0.01 and 0.2 < found["linear_error"] < 0.4
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")
    y = jaxmm.load("model.npz").simulate(other)[:, 0]
    np.testing.assert_allclose(y[50:], response(other)[50:], atol=0.01)
    with pytest.raises(jaxmm.InputError, match="linearize"):
        jaxmm.reduce(jaxmm.load("model.npz"), 1)

    shown = facts("info model.npz")
    assert (shown["kind"], shown["order"], shown["dt"]) == ("nonlinear model", 1, 0.5)
    assert shown["input_range"] == [[u.min()], [u.max()]]
    assert shown["output_names"] == ["flow"]
    for line in (
        "reduce model.npz --order 1",
        "sweep model.npz --order 2 --sets 4",
        "info model.npz --modes",
        "reduce plant.npz --order 1 --input-weight model.npz",
    ):
        assert run(line.split()) == 2
        assert "model.linearize(u)" in capsys.readouterr().err


@pytest.mark.slow
def test_an_fmu_is_run_in_a_range_for_each_input(facts, capsys):
    Path("mixer_source.py").write_text(MIXER)
    fmu = FmuBuilder.build_FMU("mixer_source.py", dest=".").name
    line = (
        f"reduce {fmu} --run --dt 0.2 --order 1 --nonlinear --band 0,0.2Hz "
        "--input-range -1,2 --input-range -.5,0"
    )
    found = facts(f"{line} --save model.mat")
    assert found["input_range"] == [[-1, -0.5], [2, 0]] and found["units"] == 0
    gains = jaxmm.load("model.mat").linearize().transfer(1j)
    np.testing.assert_allclose(gains, np.array([[3, -1]]) / (1 + 1j), rtol=1e-5)
    assert run(f"{line} --input-range 0,1".split()) == 2
    assert "given 3 times" in capsys.readouterr().err


@pytest.mark.slow
def test_a_parametric_model_is_described(facts, capsys):
    def lag(p):
        return jaxmm.StateSpace(-p[0], 1.0, 1.0)

    jaxmm.save("family.npz", jaxmm.parametric.reduce(lag, [1.0], [2.0], 1))
    shown = facts("info family.npz")
    assert shown["kind"] == "parametric model"
    assert (shown["low"], shown["high"]) == ([1], [2])
    assert run(["reduce", "family.npz", "--order", "1"]) == 2
    assert "model(p)" in capsys.readouterr().err
