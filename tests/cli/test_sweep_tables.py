"""A table resumes wherever it holds this very sweep, whichever release wrote it."""

import json
import shutil
from pathlib import Path

import numpy as np
import oracles
import pytest
import scipy.io
import scipy.signal

import jaxmm
from jaxmm._cli import sweep
from jaxmm._cli.main import run

FIXTURES = Path(__file__).parents[1] / "fixtures" / "version_1"
LINE = "sweep bench.csv --order 2 --sets 40 --dt 0.1 --table table.csv --json"


def write_record():
    steps = np.arange(400)
    u = np.sign(np.sin(0.37 * steps**2 + 1))
    y = scipy.signal.lfilter([0, 1, 0.5, 0.2], [1, -1.4, 0.9, -0.3], u)
    y += 0.05 * np.sin(0.91 * steps**2)
    np.savetxt("bench.csv", np.c_[u, y], "%.6f", ",", header="u,y", comments="")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sweep, "_BLOCK", 16)
    write_record()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [("record_sweep.csv", []), ("band_sweep.csv", ["--band", "1,8"])],
)
def test_a_table_of_version_1_resumes(name, options, capsys):
    saved = Path(shutil.copy(FIXTURES / name, "table.csv")).read_bytes()
    for other in (["--seed", "1"], ["--sets", "20"], ["--hold", "linear"]):
        assert run([*LINE.split(), *options, *other]) == 2
        assert Path("table.csv").read_bytes() == saved
    assert run([*LINE.split(), *options]) == 0
    assert json.loads(capsys.readouterr().out)["resumed"] == 32
    lines = Path("table.csv").read_bytes().splitlines()
    assert len(lines) == 42 and lines[:34] == saved.splitlines()[:34]


@pytest.mark.slow
def test_a_new_table_is_for_one_request_and_its_own_errors():
    assert run(LINE.split()) == 0
    assert run([*LINE.split(), "--sets", "41"]) == 2
    assert run(LINE.split()) == 0
    head, columns, *rows = Path("table.csv").read_text().splitlines()
    cells = (row.split(",") for row in rows)
    rows = (f"{k},{1.001 * float(error)},{status}" for k, error, status in cells)
    Path("table.csv").write_text("\n".join([head, columns, *rows, ""]))
    assert run(LINE.split()) == 2


@pytest.mark.slow
def test_a_table_that_another_sweep_is_writing_is_refused(monkeypatch, capsys):
    statuses, score = [], sweep._score

    def score_beside_a_second_sweep(*arguments):
        statuses.append(run([*LINE.split(), "--seed", "1"]))
        return score(*arguments)

    monkeypatch.setattr(sweep, "_score", score_beside_a_second_sweep)
    assert run(LINE.split()) == 0 and statuses == [2]
    assert "Another process is writing table.csv" in capsys.readouterr().err
    assert len(Path("table.csv").read_text().splitlines()) == 42


def test_a_sweep_that_is_refused_leaves_no_table():
    assert run([*LINE.split(), "--inputs", "absent"]) == 2
    assert not Path("table.csv").exists()


PLANT = oracles.random_plant(0)
ON_PLANT = "sweep plant.mat --order 2 --sets 40 --seed 5 --table table.csv --json"


def write_plant():
    matrices = dict(zip("ABC", oracles.matrices(PLANT), strict=True))
    scipy.io.savemat("plant.mat", matrices)


@pytest.mark.parametrize("guided", [False, True])
def test_blocks_are_drawn_as_random_points_draws_the_whole(guided):
    write_plant()
    assert run([*ON_PLANT.split(), *["--guided"] * guided]) == 0
    sets = jaxmm.random_points(PLANT, 2, 40, seed=5, guided=guided)
    errors = np.loadtxt("table.csv", delimiter=",", skiprows=2, usecols=1)
    np.testing.assert_allclose(errors, jaxmm.sweep(PLANT, sets).error, rtol=1e-9)
    assert run([*ON_PLANT.split(), *["--guided"] * (not guided)]) == 2


@pytest.mark.slow
def test_a_table_is_for_one_experiment(capsys):
    write_plant()
    line = [*ON_PLANT.split(), "--method", "two-sided", "--window", "30"]
    assert run(line) == 0 == run(line)
    result = json.loads(capsys.readouterr().out.splitlines()[1])
    assert (result["resumed"], result["experiments"]["window"]) == (32, 30)
    for other in (
        "--window 31",
        "--time 900",
        "--impulse-time 900",
        "--snapshot-dt 1",
        "--estimator joint",
        "--noise 200",
    ):
        assert run([*line, *other.split()]) == 2
    assert run(ON_PLANT.split()) == 2
    assert capsys.readouterr().err.count("other sets or settings") == 7


@pytest.mark.slow
def test_only_the_release_s_own_noisy_table_resumes_with_other_errors(capsys):
    A, C = -np.diag([1.0, 2, 4, 8]), [[1.0, -2, 3, 1]]
    scipy.io.savemat("plant.mat", dict(A=A, B=np.ones((4, 1)), C=C))
    line = f"{ON_PLANT} --method two-sided --window 30 --noise 60".split()
    table = Path(shutil.copy(FIXTURES / "noisy_sweep.csv", "table.csv"))
    old = table.read_text().splitlines()
    assert run([*line, "--seed", "6"]) == 2
    assert run(line) == 0
    # Two lines of heading, and the two whole blocks.
    assert table.read_text().splitlines()[:34] == old[:34]
    printed = capsys.readouterr()
    assert "other draws" in printed.err and json.loads(printed.out)["resumed"] == 32
    table.unlink()
    assert run(line) == 0 == run(line)
    assert "other draws" not in capsys.readouterr().err
    head = table.read_text().splitlines()[0]
    table.write_text("\n".join([head, *old[1:], ""]))
    assert run(line) == 2
