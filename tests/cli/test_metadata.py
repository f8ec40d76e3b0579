"""The JSON of each command gives what belongs to a model beside its matrices."""

import json

import numpy as np
import pytest
import scipy.signal
from pythonfmu import FmuBuilder

import jaxmm
from jaxmm._cli.main import run

COMMANDS = "info", "reduce --order 1", "sweep --order 1 --sets 8"

# y = 2 u / (s + 1), ten steps late and stepped exactly, about u = 3.
PIPE = """
import math
from pythonfmu import Fmi2Causality, Fmi2Slave, Real

class Pipe(Fmi2Slave):
    def __init__(self, **options):
        super().__init__(**options)
        self.valve, self.level, self.queue = 3, 6, [3] * 10
        self.register_variable(Real("valve", causality=Fmi2Causality.input))
        self.register_variable(Real("level", causality=Fmi2Causality.output))

    def do_step(self, time, step):
        self.queue.append(self.valve)
        self.level -= math.expm1(-step) * (2 * self.queue.pop(0) - self.level)
        return True
"""


@pytest.fixture
def facts(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def call(line, *paths):
        assert run([*line.split(), *map(str, paths), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return call


def ports(found, command):
    """`info` has the key "kind" for what the file holds."""
    return found["parameters" if command == "info" else "kind"], found["impedance"]


def names(found):
    return found["input_names"], found["output_names"]


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.slow
def test_a_saved_model(facts, command, suffix):
    levels = dict(delay=0.25, u0=[2.0], y0=[7.0])
    model = jaxmm.StateSpace(
        np.diag([-1.0, -3.0]),
        [1, 1],
        [0.3, 0.3],
        input_names=["a"],
        output_names=["b"],
        kind="scattering",
        impedance=75,
        **levels,
    )
    jaxmm.save(f"model.{suffix}", model)
    found = facts(f"{command} model.{suffix}")
    assert {name: found[name] for name in levels} == levels
    assert ports(found, command) == ("scattering", [75])
    assert names(found) == (["a"], ["b"])


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize("levels", [{}, {"y0": [7.0]}])
@pytest.mark.slow
def test_only_the_levels_that_a_model_has_are_given(facts, command, levels):
    jaxmm.save("model.npz", jaxmm.StateSpace(-1.0, 1.0, 1.0, **levels))
    found = facts(f"{command} model.npz")
    assert {name: found[name] for name in ("u0", "y0") if name in found} == levels
    assert found["delay"] == 0
    assert ports(found, command) == names(found) == (None, None)


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.slow
def test_frequency_samples(facts, command):
    hertz = np.linspace(0.01, 2, 60)
    values = 0.5 / (2j * np.pi * hertz + 1)
    columns = np.column_stack([hertz, values.real, values.imag])
    np.savetxt("port.s1p", columns, header="Hz S RI R 75")
    assert ports(facts(f"{command} port.s1p"), command) == ("scattering", [75])
    np.savetxt("gain.csv", columns, delimiter=",", header="f (Hz),Re tip,Im tip")
    assert names(facts(f"{command} gain.csv")) == (None, ["tip"])


@pytest.mark.slow
@pytest.mark.parametrize("command", COMMANDS[1:])
def test_a_record(facts, command):
    u = np.append(np.zeros(40), np.random.default_rng(0).normal(size=400))
    y = scipy.signal.lfilter([0, 0.2], [1, -0.8], u)
    columns = np.column_stack([0.1 * np.arange(len(u)), u + 3, y + 20])
    np.savetxt("log.csv", columns, delimiter=",", header="time,heat,temperature")
    found = facts(f"{command} log.csv")
    assert [*found["u0"], *found["y0"]] == pytest.approx([3, 20], rel=1e-3)
    assert names(found) == (["heat"], ["temperature"])


@pytest.mark.slow
def test_an_fmu_with_a_delay(facts, tmp_path):
    (tmp_path / "pipe_source.py").write_text(PIPE)
    fmu = FmuBuilder.build_FMU(tmp_path / "pipe_source.py", dest=tmp_path)
    reduced = facts("reduce --run --dt 0.1 --order 1 --delay --save model.npz", fmu)
    again = [facts(f"{command} model.npz") for command in COMMANDS]
    for found in (reduced, *again):
        assert found["delay"] == pytest.approx(1.0, rel=1e-3)
    swept = facts("sweep --run --dt 0.1 --order 1 --sets 8", fmu)
    for found in (reduced, *again, swept):
        assert [*found["u0"], *found["y0"]] == pytest.approx([3, 6])
        assert names(found) == (["valve"], ["level"])
