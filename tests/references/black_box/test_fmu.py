"""Real FMUs, built here: one for co-simulation, and one for model exchange."""

import json
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import fmpy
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

# x′ = u − 2x, y = 3x + u / 2
LAG = """
static double x, u;
void *fmi2Instantiate() { x = u = 0; return &x; }
int fmi2SetReal(void *c, unsigned *r, long n, double *v) { u = *v; return 0; }
int fmi2GetReal(void *c, unsigned *r, long n, double *v) { *v = 3*x + u/2; return 0; }
int fmi2SetContinuousStates(void *c, double *v) { x = *v; return 0; }
int fmi2GetContinuousStates(void *c, double *v) { *v = x; return 0; }
int fmi2GetNominalsOfContinuousStates(void *c, double *v) { *v = 1; return 0; }
int fmi2GetDerivatives(void *c, double *v) { *v = u - 2*x; return 0; }
"""
LAG_DESCRIPTION = """<fmiModelDescription fmiVersion="2.0" modelName="lag" guid="1">
<ModelExchange modelIdentifier="lag"/><ModelVariables>
<ScalarVariable name="u[1,2]" valueReference="0" causality="input"><Real start="0"/>
</ScalarVariable>
<ScalarVariable name="y" valueReference="1" causality="output"><Real/></ScalarVariable>
<ScalarVariable name="x" valueReference="2"><Real/></ScalarVariable>
<ScalarVariable name="der(x)" valueReference="3"><Real derivative="3"/></ScalarVariable>
</ModelVariables><ModelStructure><Outputs><Unknown index="2"/></Outputs>
<Derivatives><Unknown index="4"/></Derivatives></ModelStructure>
</fmiModelDescription>"""


@pytest.fixture(scope="module")
def heater(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fmu")
    (folder / "heater_source.py").write_text(HEATER)
    return FmuBuilder.build_FMU(folder / "heater_source.py", dest=folder)


def test_co_simulation_by_name(heater):
    box = jaxmm.BlackBox.from_fmu(heater, 0.1, "q", "y", parameters={"tau": 1.0})
    result, s = jaxmm.reduce(box, 2), np.array([0, 1j, 5j])
    exact = 4 / (s + 1) + 3 / (s + 3)
    np.testing.assert_allclose(result.model.transfer(s).ravel(), exact, rtol=1e-6)
    assert [result.u0.item(), result.y0.item()] == pytest.approx([2, 26])
    assert result.model.input_names == ("q",)
    assert any("ambient = 20" in note for note in result.notes)


@pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("cc"), reason="needs Linux and cc"
)
def test_model_exchange(tmp_path):
    wanted = re.findall(r"fmi2[A-Z]\w+", Path(fmpy.fmi2.__file__).read_text())
    idle = {name for name in wanted if f"{name}(" not in LAG}
    code = LAG + "".join(f"int {name}() {{ return 0; }}\n" for name in idle)
    build = ["cc", "-shared", "-fPIC", "-xc", "-", "-o", tmp_path / "lag.so"]
    subprocess.run(build, input=code, text=True, check=True)
    with zipfile.ZipFile(tmp_path / "lag.fmu", "w") as archive:
        archive.writestr("modelDescription.xml", LAG_DESCRIPTION)
        archive.write(tmp_path / "lag.so", f"binaries/{fmpy.platform}/lag.so")
    box = jaxmm.BlackBox.from_fmu(tmp_path / "lag.fmu", 0.05, "u[1,2]")
    model, s = jaxmm.reduce(box, 1).model, np.array([0, 2j, 20j])
    np.testing.assert_allclose(model.transfer(s).ravel(), 3 / (s + 2) + 0.5, rtol=1e-4)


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
