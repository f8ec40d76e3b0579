"""Reductions of a real FMU, which is built here."""

import json
import sys

import numpy as np
import pytest
from pythonfmu import FmuBuilder

import jaxmm
from jaxmm._cli.main import run

# y = (q² + ambient) / (tau s + 1) + 3 q / (s + 3), stepped exactly.
HEATER = """
import math
from pythonfmu import Fmi2Causality, Fmi2Slave, Fmi2Variability, Real

class Heater(Fmi2Slave):
    def __init__(self, **options):
        super().__init__(**options)
        self.q, self.ambient, self.tau, self.slow, self.fast, self.y = 2, 20, 2, 0, 0, 0
        for name in ("q", "ambient"):
            self.register_variable(Real(name, causality=Fmi2Causality.input))
        for name in ("y", "slow"):
            self.register_variable(Real(name, causality=Fmi2Causality.output))
        kind = dict(causality=Fmi2Causality.parameter)
        self.register_variable(Real("tau", variability=Fmi2Variability.fixed, **kind))

    def do_step(self, time, step):
        target = self.q**2 + self.ambient
        self.slow -= math.expm1(-step / self.tau) * (target - self.slow)
        self.fast -= math.expm1(-3 * step) * (self.q - self.fast)
        self.y = self.slow + self.fast
        return self.tau < 100 or time < 5
"""


@pytest.fixture(scope="module")
def heater(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fmu")
    (folder / "heater_source.py").write_text(HEATER)
    return FmuBuilder.build_FMU(folder / "heater_source.py", dest=folder)


@pytest.mark.slow
def test_co_simulation_by_name(heater):
    box = jaxmm.BlackBox.from_fmu(heater, 0.1, "q", "y", parameters={"tau": 1.0})
    result, s = jaxmm.reduce(box, 2), np.array([0, 1j, 5j])
    exact = 4 / (s + 1) + 3 / (s + 3)
    np.testing.assert_allclose(result.model.transfer(s).ravel(), exact, rtol=1e-6)
    assert [result.u0.item(), result.y0.item()] == pytest.approx([2, 26])
    assert result.model.input_names == ("q",)
    assert any("ambient = 20" in note for note in result.notes)


def test_refusals(heater, tmp_path, monkeypatch):
    with pytest.raises(jaxmm.InputError, match="from_fmu"):
        jaxmm.load(heater)
    for options, message in (
        (
            dict(inputs="heat"),
            "no real, scalar input 'heat'. Its inputs are: q, ambient",
        ),
        (dict(outputs=[3]), "Its outputs are: y, slow"),
        (dict(parameters={"T": 1}), "Its parameters are: tau"),
    ):
        with pytest.raises(jaxmm.InputError, match=message):
            jaxmm.BlackBox.from_fmu(heater, 0.1, **options)
    (tmp_path / "cut.fmu").write_bytes(heater.read_bytes()[:500])
    with pytest.raises(jaxmm.InputError, match="damaged"):
        jaxmm.BlackBox.from_fmu(tmp_path / "cut.fmu", 0.1)
    stopping = jaxmm.BlackBox.from_fmu(heater, 0.1, parameters={"tau": 200})
    with pytest.raises(jaxmm.ReductionError, match="Run 1 .* stopped at 5"):
        jaxmm.reduce(stopping, 1)
    monkeypatch.setitem(sys.modules, "fmpy", None)
    with pytest.raises(jaxmm.InputError, match="pip install FMPy"):
        jaxmm.BlackBox.from_fmu(heater, 0.1)


@pytest.mark.slow
def test_the_command_runs_an_fmu_only_when_told_to(heater, tmp_path, capsys):
    command = ["reduce", str(heater), "--order", "1", "--dt", "0.1", "--json"]
    assert run(command) == 2 and "--run" in capsys.readouterr().err
    saved, chosen = tmp_path / "model.npz", ["--inputs", "q", "--outputs", "slow"]
    assert run([*command, "--run", *chosen, "--u0", "3", "--save", str(saved)]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert facts["u0"] == [3] and facts["y0"] == pytest.approx([29])
    with np.load(saved) as model:
        assert model["A"].item() == pytest.approx(-0.5)
        assert (model["C"] @ model["B"]).item() == pytest.approx(3)
