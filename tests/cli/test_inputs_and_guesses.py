"""No command overwrites what it reads, and each says what it took from a file."""

import json
from pathlib import Path

import numpy as np
import oracles
import pytest
import scipy.signal

import jaxmm
from jaxmm._cli.arguments import make_parser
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


def write_samples(name, level=0.5):
    hertz = np.linspace(0.01, 2, 60)
    values = level / (2j * np.pi * hertz + 1)
    np.savetxt(name, np.c_[hertz, values.real, values.imag], header="Hz S RI R 50")


SIGNAL = "--direct 1 --swapped 2 --dt 0.1 --settle 5"


@pytest.mark.parametrize(
    "line, message",
    [
        ("reduce plant.npz --order 1 --timeout 5", "Add --run"),
        ("reduce plant.npz --order 1 --no-repair", "is for a record"),
        ("reduce plant.npz --order 1 --u0 1", "holds a linear system"),
        ("reduce plant.npz --order 1 --input-weight log.csv", "holds samples"),
        ("reduce plant.npz --points points.npz --passive", "--points fixes the model"),
        ("reduce plant.fmu --order 1 --run", "Give --dt"),
        ("reduce plant.fmu --order 1 --run --dt 1 --hold zero", "has no matrices"),
        ("reduce log.csv --order 1 --method exact", "Exact moments need matrices"),
        ("reduce log.csv --order 1 --u0 1,2", "u0 has 2 values for 1 inputs"),
        ("reduce port.s1p --order 1 --discrete", "holds frequency samples"),
        ("reduce port.s1p --order 1 --kind impedance", "no impedance parameters"),
        ("sweep plant.npz --points points.npz --sets 5", "draw random sets"),
        ("sweep plant.npz --points points.npz --order 2", "have order 1"),
        (f"signal new.csv {SIGNAL} --save points.mat", "End it with .npz"),
        (f"signal new.wav {SIGNAL}", "End it with .csv"),
        (f"signal new.csv {SIGNAL} --save text.npz", "may be a measurement"),
        ("info log.csv --inputs Heatre", "Heater"),
    ],
)
def test_an_option_that_cannot_be_obeyed_is_refused(line, message, capsys):
    write_samples("port.s1p")
    Path("text.npz").write_text("notes")
    assert run(line.split()) == 2 and message in capsys.readouterr().err


@pytest.mark.parametrize("option", ["--u0 1,x", "--match 1mhz", "--match 1THz"])
def test_a_malformed_list_is_refused(option, capsys):
    with pytest.raises(SystemExit, match="2"):
        run(f"reduce log.csv {option}".split())
    assert "is not a list of numbers" in capsys.readouterr().err


def test_each_unit_of_frequency():
    units = "1rad/s,1mHz,1Hz,1hz,1kHz,1khz,1MHz,1GHz"
    found = make_parser().parse_args(["reduce", "plant.npz", "--match", units]).match
    hertz = np.array([1e-3, 1, 1, 1e3, 1e3, 1e6, 1e9])
    assert found == pytest.approx([1, *(2 * np.pi * hertz)])


@pytest.mark.slow
def test_a_table_of_other_samples_or_another_norm_is_not_resumed():
    line = "sweep port.s1p --points points.npz --table errors.csv"
    write_samples("port.s1p")
    assert run(line.split()) == run(line.split()) == 0
    assert run([*line.split(), "--norm", "peak"]) == 2
    write_samples("port.s1p", level=0.4)
    assert run(line.split()) == 2


def test_info_tells_of_uneven_steps_and_of_a_column_left_out(capsys):
    rows = "0,1,2,\n1,0,3,1\n3,1,1,\n4,0,2,\n5,1,4,\n7,0,1,2\n"
    Path("uneven.csv").write_text("time,u,y,spare\n" + rows)
    assert run(["info", "uneven.csv", "--inputs", "u", "--outputs", "y"]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "1 s (the median of uneven steps)" in text and "left out" in text


def test_progress_is_shown_on_a_terminal(monkeypatch, capsys):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    assert run(["reduce", "plant.npz", "--order", "2", "--json"]) == 0
    printed = capsys.readouterr()
    assert "reducing" in printed.err and json.loads(printed.out)["order"] == 2
