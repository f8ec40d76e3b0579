"""A step response with no input column."""

import json

import numpy as np
import pytest

import jaxmm
from jaxmm._cli.main import run


def write(path, times, header="time,level"):
    """The response of 3 / (2 s + 1) to a step of 2 at time 0, from a level of 20."""
    y = 20 - 6 * np.expm1(-np.maximum(times, 0) / 2)
    np.savetxt(path, np.c_[times, y], "%.17g", ",", header=header, comments="")
    return y


@pytest.mark.parametrize("header", ["time,level", ""])
@pytest.mark.parametrize(
    ("times", "before", "when"),
    [
        (np.arange(60) / 4, 0, "at time 0"),
        (np.arange(-0.7, 9, 0.1), 7, "at time 0"),
        (np.geomspace(1e-4, 20, 60), 0, "at the first sample"),
    ],
)
def test_the_step_comes_at_time_zero_or_the_first_sample(
    tmp_path, header, times, before, when
):
    y = write(tmp_path / "step.csv", times, header)
    record = jaxmm.load(tmp_path / "step.csv", step_height=-2)
    assert record.u[:, 0].tolist() == [0] * before + [-2] * (len(y) - before)
    assert record.y[:, 0].tolist() == y.tolist() and record.u0.tolist() == [0]
    assert any(when in note for note in record.notes)


@pytest.mark.parametrize(
    ("header", "options", "message"),
    [
        ("time,level", {}, "give --step-height"),
        ("time,level", dict(step_height=0), "other than 0"),
        ("time,level", dict(step_height=np.nan), "height"),
        ("time,level", dict(step_height=1, inputs="level"), "stands in for the input"),
        ("time,u", dict(step_height=1), "seems to hold an input"),
    ],
)
def test_refusals(tmp_path, header, options, message):
    write(tmp_path / "step.csv", np.arange(60) / 4, header)
    with pytest.raises(jaxmm.InputError, match=message):
        jaxmm.load(tmp_path / "step.csv", **options)


def test_a_lone_column_is_the_response_unless_it_runs_like_time(tmp_path):
    path, times = tmp_path / "step.csv", np.arange(60) / 4
    np.savetxt(path, -np.expm1(-times))
    assert jaxmm.load(path, step_height=1, dt=0.25).samples == 60
    np.savetxt(path, times)
    with pytest.raises(jaxmm.InputError, match="time but no signal"):
        jaxmm.load(path, step_height=1)


@pytest.mark.slow
def test_the_command_steps_from_u0(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write("step.csv", np.arange(-5, 80) / 4)
    line = "reduce step.csv --step-height 2 --u0 7 --order 1 --save model.npz --json"
    assert run(line.split()) == 0
    facts = json.loads(capsys.readouterr().out)
    assert [*facts["u0"], *facts["y0"]] == pytest.approx([7, 20])
    s = np.array([0, 1j])
    found = jaxmm.load("model.npz").transfer(s).ravel()
    np.testing.assert_allclose(found, 3 / (2 * s + 1), rtol=1e-5)
    assert run(["info", "model.npz", "--step-height", "2"]) == 2
