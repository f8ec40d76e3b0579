"""What is read from an FMU's description, before any of its code runs."""

import os
import zipfile

import fmpy
import numpy as np
import pytest

import jaxmm

VARIABLE = """<ScalarVariable name="{}" valueReference="0" causality="{}">
<Real start="0"/></ScalarVariable>"""
PORTS = {"u": "input", "T[1,2]": "output", "T[2,2]": "output"}


@pytest.fixture
def build(tmp_path):
    def write(ports=PORTS, platform=fmpy.platform):
        variables = "".join(VARIABLE.format(*port) for port in ports.items())
        description = f"""<fmiModelDescription fmiVersion="2.0" modelName="m" guid="1">
        <CoSimulation modelIdentifier="m"/><ModelVariables>{variables}</ModelVariables>
        <ModelStructure/></fmiModelDescription>"""
        suffix = ".dll" if platform == "win32" else fmpy.sharedLibraryExtension
        with zipfile.ZipFile(tmp_path / "m.fmu", "w") as archive:
            archive.writestr("modelDescription.xml", description)
            archive.writestr(f"binaries/{platform}/m{suffix}", "no code")
        return tmp_path / "m.fmu"

    return write


def test_a_comma_between_brackets_is_part_of_a_name(build):
    box = jaxmm.BlackBox.from_fmu(build(), 0.1, outputs="T[2,2], T[1,2]")
    assert box.output_names == ("T[2,2]", "T[1,2]") and box.notes == ()


@pytest.mark.parametrize(
    ("contents", "options", "message"),
    [
        ({"platform": "win32"}, {}, "holds code for win32"),
        ({"ports": {"u": "input"}}, {}, "output ports, or name its variables"),
        ({"ports": {"y": "output"}}, {}, "with input ports$"),
        ({}, {"outputs": [1, "T[1,2]"]}, "chosen twice"),
        ({}, {"rtol": 1}, "below 1"),
        (
            {"ports": {f"u{k}": "input" for k in range(15)}},
            {"inputs": "v"},
            "u10, u11 and 3 more",
        ),
    ],
)
def test_refusals(build, contents, options, message):
    with pytest.raises(jaxmm.InputError, match=message):
        jaxmm.BlackBox.from_fmu(build(**contents), 0.1, **options)


def test_a_missing_file_and_code_that_does_not_load(build, tmp_path):
    with pytest.raises(jaxmm.InputError, match="does not exist"):
        jaxmm.BlackBox.from_fmu(tmp_path / "absent.fmu", 0.1)
    folder = os.getcwd()
    with pytest.raises(RuntimeError, match="Failed to load"):
        jaxmm.BlackBox.from_fmu(build(), 0.1).run(np.zeros((3, 1)))
    assert os.getcwd() == folder


def test_a_setting_that_the_fmu_was_built_for_stays(build):
    box = jaxmm.BlackBox.from_fmu(build(), 0.1)
    for name, value in (("dt", 0.2), ("hold", "linear"), ("inputs", 2)):
        with pytest.raises(jaxmm.InputError, match="Make a new BlackBox"):
            setattr(box, name, value)


def test_a_step_that_the_fmu_would_round_is_refused(tmp_path):
    description = """<fmiModelDescription fmiVersion="3.0" modelName="m"
    instantiationToken="1"><{} modelIdentifier="m" fixedInternalStepSize="0.04"/>
    <ModelVariables><Float64 name="u" valueReference="0" causality="input" start="0"/>
    <Float64 name="y" valueReference="1" causality="output"/></ModelVariables>
    <ModelStructure/></fmiModelDescription>"""
    for kind, message in (
        ("CoSimulation", "steps by 0.04 s"),
        ("ScheduledExecution", "scheduled execution only"),
    ):
        with zipfile.ZipFile(tmp_path / "m.fmu", "w") as archive:
            archive.writestr("modelDescription.xml", description.format(kind))
            library = f"{fmpy.platform_tuple}/m{fmpy.sharedLibraryExtension}"
            archive.writestr(f"binaries/{library}", "no code")
        with pytest.raises(jaxmm.InputError, match=message):
            jaxmm.BlackBox.from_fmu(tmp_path / "m.fmu", 0.1)
