"""Runs of FMUs that are compiled here, against responses in closed form."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import fmpy
import fmpy.fmi2
import fmpy.fmi3
import numpy as np
import pytest
import scipy.signal

import jaxmm

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("cc"), reason="needs Linux and cc"
)
slow = pytest.mark.slow

DT = 0.1
U = np.array([1, 1, 1, 2, 2, 0.5, 0.5, 0.5, 3, 1, 1])[:, None]
HEADERS = "".join(f"#include <{x}.h>\n" for x in ("math", "stdio", "stdlib", "unistd"))
PORTS = """<ScalarVariable name="u[1,2]" valueReference="0" causality="input">
<Real start="1"/></ScalarVariable>
<ScalarVariable name="y" valueReference="1" causality="output"><Real/>
</ScalarVariable>"""
VARIES = (
    '<CoSimulation modelIdentifier="m" canHandleVariableCommunicationStepSize="1"/>'
)
CONSTANT = '<CoSimulation modelIdentifier="m"/>'
FIXED = CONSTANT + '<DefaultExperiment stepSize="0.05"/>'

# x′ = u − x. It can be instantiated once, and refuses a get between a set and a step.
LAG = """
static double x, u, y; static int running, unread, made;
void *fmi2Instantiate() { puts("hello"); return made++ ? 0 : &x; }
int fmi2ExitInitializationMode() { running = 1; START; return 0; }
int fmi2SetReal(void *c, unsigned *r, long n, double *v) {
  u = *v; unread = running; return 0; }
int fmi2GetReal(void *c, unsigned *r, long n, double *v) {
  *v = OUTPUT; return 3 * unread; }
int fmi2DoStep(void *c, double t, double h) {
  STEP; x -= expm1(-h) * (u - x); y = x + u / 2; unread = 0; return 0; }
"""


def compiled(folder, code, description, version=2):
    """An unpacked FMU. The functions that `code` leaves out do nothing."""
    source = Path((fmpy.fmi2 if version == 2 else fmpy.fmi3).__file__).read_text()
    wanted = set(re.findall(rf"fmi{version}[A-Z]\w+", source))
    code += "".join(
        f"int {x}() {{ return 0; }}\n" for x in wanted if f"{x}(" not in code
    )
    binaries = folder / "binaries" / (fmpy.platform, fmpy.platform_tuple)[version - 2]
    binaries.mkdir(parents=True)
    build = ["cc", "-shared", "-fPIC", "-xc", "-", "-o", binaries / "m.so", "-lm"]
    subprocess.run(build, input=HEADERS + code, text=True, check=True)
    (folder / "modelDescription.xml").write_text(
        f'<fmiModelDescription fmiVersion="{version}.0" modelName="m" guid="1" '
        f'instantiationToken="1">{description}</fmiModelDescription>'
    )
    return folder


def lag(folder, interface=VARIES, listed='dependencies="1"', **parts):
    parts = dict(START="", OUTPUT="x + u / 2", STEP="") | parts
    macros = "".join(f"#define {name} {text}\n" for name, text in parts.items())
    description = f"""{interface}<ModelVariables>{PORTS}</ModelVariables>
    <ModelStructure><Outputs><Unknown index="2" {listed}/></Outputs></ModelStructure>"""
    return compiled(folder, macros + LAG, description)


def lag_states(start=0.0):
    decay = np.exp(-DT)
    return scipy.signal.lfilter([0, 1 - decay], [1, -decay], U - start, axis=0) + start


@pytest.mark.parametrize(
    ("options", "start", "D"),
    [
        (dict(), 0, 0.5),
        (dict(OUTPUT="x", listed=""), 0, 0),
        # Its output is computed in the step alone, and it starts at rest.
        pytest.param(
            dict(interface=CONSTANT, OUTPUT="y", START="x = u; y = 1.5 * u"),
            *(1, 0.5),
            marks=slow,
        ),
        # It takes no step but its own; or it takes its own, whatever it is asked.
        pytest.param(
            dict(interface=FIXED, STEP="if (fabs(h - 0.05) > 1e-9) abort()"),
            *(0, 0.5),
            marks=slow,
        ),
        pytest.param(dict(STEP="h = 0.1"), 0, 0.5, marks=slow),
        # A start at rest makes the output follow the input, with no feedthrough.
        pytest.param(
            dict(interface=FIXED, OUTPUT="x", START="x = u", listed=""),
            *(1, 0),
            marks=slow,
        ),
    ],
)
def test_a_co_simulation_shows_its_feedthrough_on_time(
    tmp_path, capfd, options, start, D
):
    box = jaxmm.BlackBox.from_fmu(lag(tmp_path, **options), DT)
    np.testing.assert_allclose(box.run(U), lag_states(start) + D * U, atol=1e-8)
    assert capfd.readouterr() == ("", "")


@slow
def test_a_feedthrough_that_depends_on_the_state_is_that_of_the_operating_point(
    tmp_path,
):
    # About x = u = 2, y = x u has the transfer function 2 / (s + 1) + 2.
    box = jaxmm.BlackBox.from_fmu(lag(tmp_path, OUTPUT="x * u"), DT, u0=2.0)
    model, s = jaxmm.reduce(box, 1).model, np.array([0, 1j, 10j])
    np.testing.assert_allclose(model.transfer(s).ravel(), 2 / (s + 1) + 2, rtol=1e-3)


def test_a_step_that_an_fmi_2_unit_cannot_take_is_refused(tmp_path):
    with pytest.raises(jaxmm.InputError, match="steps by 0.05 s"):
        jaxmm.BlackBox.from_fmu(lag(tmp_path, FIXED), 0.125)


def test_a_crash_is_a_failed_run(tmp_path):
    path = lag(tmp_path, STEP='if (t > 0.25) { puts("too hot"); fflush(0); abort(); }')
    with pytest.raises(RuntimeError, match="stopped at 0.3 s.* too hot .* signal 6"):
        jaxmm.BlackBox.from_fmu(path, DT).run(U)


@slow
def test_a_run_past_its_timeout_is_ended(tmp_path):
    record = f'FILE *f = fopen("{tmp_path}/id", "w"); fprintf(f, "%d", getpid())'
    path = lag(tmp_path, STEP=f"{record}; fclose(f); for (;;) pause()")
    with pytest.raises(jaxmm.ReductionError, match="timeout of 1 s, and is stopped"):
        jaxmm.reduce(jaxmm.BlackBox.from_fmu(path, DT, timeout=1, progress=False), 1)
    with pytest.raises(ProcessLookupError):
        os.kill(int((tmp_path / "id").read_text()), 0)


def test_only_the_chosen_inputs_are_set_and_the_tolerance_is_passed(tmp_path, capfd):
    code = """
    static double tolerance;
    void *fmi3InstantiateCoSimulation() { return &tolerance; }
    int fmi3EnterInitializationMode(void *c, _Bool given, double value) {
      tolerance = value; return 0; }
    int fmi3SetFloat64(void *c, unsigned *r, long n) { return n > 1 || *r ? 3 : 0; }
    int fmi3GetFloat64(void *c, unsigned *r, long n, double *v) {
      *v = tolerance; return 0; }
    """
    description = f"""{CONSTANT}<ModelVariables>
    <Float64 name="u" valueReference="0" causality="input" start="0"/>
    <Float64 name="y" valueReference="1" causality="output"/>
    <Binary name="b" valueReference="2" causality="input"><Start value="0a"/></Binary>
    <Clock name="c" valueReference="3" causality="input"
    intervalVariability="triggered"/>
    <Float64 name="d" valueReference="4" causality="input" start="2" clocks="3"/>
    </ModelVariables><ModelStructure><Output valueReference="1" dependencies=""/>
    </ModelStructure>"""
    path = compiled(tmp_path, code, description, version=3)
    box = jaxmm.BlackBox.from_fmu(path, DT, rtol=1e-5)
    assert np.all(box.run(U) == 1e-5) and capfd.readouterr() == ("", "")
    assert box.notes == ("The FMU's other inputs are held: b, c, d = 2.",)


# A mode at 300 rad/s with feedthrough. At a time event at 0.45 s, its input gains 1.
MODE = """
static double x[2], u, t, load;
struct Info { int flags[5]; double next; };
void *fmi2Instantiate() { return x; }
int fmi2SetTime(void *c, double time) { t = time; return 0; }
int fmi2NewDiscreteStates(void *c, struct Info *info) {
  load = t >= 0.45; info->flags[4] = !load; info->next = 0.45; return 0; }
int fmi2SetReal(void *c, unsigned *r, long n, double *v) { u = *v; return 0; }
int fmi2GetReal(void *c, unsigned *r, long n, double *v) { *v = *x + u / 2; return 0; }
int fmi2SetContinuousStates(void *c, double *v) { *x = *v; x[1] = v[1]; return 0; }
int fmi2GetContinuousStates(void *c, double *v) { *v = *x; v[1] = x[1]; return 0; }
int fmi2GetNominalsOfContinuousStates(void *c, double *v) { *v = v[1] = 1; return 0; }
int fmi2GetDerivatives(void *c, double *v) {
  *v = x[1]; v[1] = 9e4 * (u + load - *x) - 30 * x[1]; return u > 5 ? 3 : 0; }
"""


@slow
def test_model_exchange_with_a_fast_mode_and_an_event(tmp_path):
    states = "".join(
        f'<ScalarVariable name="x{k}" valueReference="{k}"><Real/></ScalarVariable>'
        f'<ScalarVariable name="dx{k}" valueReference="{k + 1}">'
        f'<Real derivative="{k}"/></ScalarVariable>'
        for k in (3, 5)
    )
    description = f"""<ModelExchange modelIdentifier="m"/>
    <ModelVariables>{PORTS}{states}</ModelVariables><ModelStructure><Derivatives>
    <Unknown index="4"/><Unknown index="6"/></Derivatives></ModelStructure>"""
    path = compiled(tmp_path, MODE, description)
    halves = np.arange(2 * len(U))
    load = np.repeat(U, 2) + (halves >= 9)
    _, x, _ = scipy.signal.lsim(
        ([9e4], [1, 30, 9e4]), load, halves * DT / 2, interp=False
    )
    exact = x[::2, None] + U / 2
    tight, loose = (
        jaxmm.BlackBox.from_fmu(path, DT, "u[1,2]", rtol=rtol) for rtol in (None, 1e-4)
    )
    assert np.abs(tight.run(U) - exact).max() < 1e-7
    assert 1e-7 < np.abs(loose.run(U) - exact).max() < 0.02
    with pytest.raises(RuntimeError, match="GetDerivatives failed"):
        loose.run(3 * U)
