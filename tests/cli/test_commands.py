import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import oracles
import pytest
import scipy.io
from numpy.testing import assert_allclose

import jaxmm
from jaxmm._cli.main import run

COMMAND = str(Path(sys.executable).with_name("jaxmm"))
PLANT = oracles.random_plant(0)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.savemat(
        "plant.mat", dict(zip("ABC", oracles.matrices(PLANT), strict=True))
    )


@pytest.fixture
def facts(capsys):
    def call(line, *more):
        assert run([*line.split(), *map(str, more), "--json"]) == 0
        printed = capsys.readouterr()
        assert printed.err == ""
        return json.loads(printed.out)

    return call


def saved(path):
    with np.load(path) as stored:
        return jaxmm.StateSpace(*(stored[name] for name in ("A", "B", "C", "D", "dt")))


@pytest.mark.slow
def test_demo_reduces_from_data(facts):
    result = facts("demo --plot demo.png")
    assert result["stable"] and result["estimated"] and result["error"] < 0.03
    assert result["error"] == pytest.approx(result["exact_error"], rel=0.15)
    assert result["reduce_error"] <= result["sweep_error"] < result["descent_error"]
    assert result["descent_error"] < 0.9 * result["start_error"]
    assert result["repeats"]["unstable"] == 0
    assert Path("demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.parametrize(
    "method, bound", [("exact", 0.0459), ("experiment", 0.0463), ("two-sided", 0.05)]
)
def test_the_building(facts, building, method, bound):
    line = f"reduce --order 20 --method {method} --save model.npz"
    result = facts(line, oracles.data_file("slicot/build.mat"))
    error = oracles.h2_error(building, saved("model.npz"))
    assert error <= bound and result["error"] == pytest.approx(error, rel=1e-3)
    assert (result["order"], result["stable"], result["status"]) == (20, True, "ok")
    assert result["estimated"] == (method != "exact")
    if method == "two-sided":
        assert f"time={result['experiments']['time']:g} s" in result["notes"][0]


@pytest.mark.slow
def test_the_options_of_the_two_experiments_reach_the_method(facts):
    sets = jaxmm.random_points(PLANT, 2, 1, band=(1, 3), seed=4)
    np.savez("points.npz", direct=sets.direct[0], swapped=sets.swapped[0])
    line = "reduce plant.mat --points points.npz --save model.npz --method two-sided"
    times = "--impulse-time 50 --time 70 --snapshot-dt 0.3 --window 40"
    result = facts(f"{line} {times} --estimator least_squares --noise 60 --seed 3")
    options = dict(estimator="least_squares", noise=60, key=jax.random.key(3))
    expected = jaxmm.interpolate(
        PLANT, sets[0], jaxmm.Experiment(50, 70, 0.3, 40, **options)
    )
    assert_allclose(saved("model.npz").A, expected.A, rtol=1e-10)
    assert list(result["experiments"].values()) == [50, 70, 0.3, 40, 60]
    assert "relative error of about" in result["notes"][0]

    np.savez("points.npz", direct=[1 + 1j], swapped=[1 + 1j])
    result = facts(line)
    assert (
        "one recorded transient" in result["notes"][0] and "experiments" not in result
    )


def test_tolerance_report_and_plot(capsys, facts):
    line = "reduce plant.mat --tol 0.3 --plot a.svg --save a.mat"
    assert run(line.split()) == 0
    text = capsys.readouterr().out
    assert all(word in text for word in ("order", "error", "stable", "time", "a.svg"))
    assert oracles.h2_error(PLANT, jaxmm.load("a.mat")) <= 0.3
    assert facts("info a.mat")["stable"]


@pytest.mark.slow
def test_bench_round_trip(facts):
    facts(
        "signal play.csv --direct 1,5 --swapped 3,6.5 --dt 0.05 --settle 60 --save "
        "p.npz"
    )
    times, u = np.loadtxt("play.csv", delimiter=",", skiprows=1).T
    plant = jaxmm.reduce(PLANT, 4).model
    table = np.column_stack([times, u, plant.simulate(u, 0.05)])
    np.savetxt(
        "recorded.csv", table, delimiter=",", header="time,force,sway", comments=""
    )
    info = facts("info recorded.csv")
    assert (info["samples"], info["channels"]) == (len(u), ["force", "sway"])
    assert info["dt"] == pytest.approx(0.05)
    facts("reduce recorded.csv --points p.npz --save model.npz")
    assert oracles.h2_error(plant, saved("model.npz")) < 1e-3
    assert facts("reduce recorded.csv --order 4 --plot fit.png")["fit"][0] > 99


@pytest.mark.parametrize(
    "line, status, message",
    [
        ("reduce absent.mat --order 2", 2, "no such file"),
        ("reduce cut.mat --order 2", 2, "truncated"),
        ("reduce plant.mat --order 0", 2, "1 or more"),
        ("reduce plant.mat", 2, "--order"),
        ("reduce plant.mat --order 2 --inputs 3", 2, "3"),
        ("reduce plant.mat --order 2 --plot no/where.png", 2, "Create it"),
        ("reduce plant.mat --order 2 --plot a.doc", 2, ".png"),
        ("reduce plant.mat --order 2 --discrete", 2, "--dt"),
        ("reduce samples.csv --order 1 --inputs forse", 2, "force"),
        ("reduce plant.mat --tol 1e-30", 1, "No model meets"),
        ("reduce plant.mat --order 2 --window 9", 2, "--method two-sided"),
        ("reduce plant.mat --order 2 --method two-sided --time -1", 2, "above 0"),
        ("reduce plant.mat --order 2 --method two-sided --noise nan", 2, "NaN"),
        ("reduce samples.csv --order 1 --method two-sided", 2, "holds samples"),
        ("reduce plant.mat --order 2 --rank 0", 2, "--coordinator"),
        ("reduce plant.mat --order 2 --coordinator 127.0.0.1", 2, "HOST:PORT"),
        ("sweep plant.mat --order 4 --sets 9000000000", 2, "several parts"),
        ("sweep plant.mat --order 4", 2, "--sets"),
        ("sweep plant.mat --order 4 --sets 9 --band 5,1", 2, "lower frequency"),
        ("sweep plant.mat --order 12 --sets 9", 1, "No set"),
        ("sweep plant.mat --order 4 --sets 9 --table samples.csv", 2, "cannot resume"),
    ],
)
def test_failures_give_one_line_and_leave_files_alone(capsys, line, status, message):
    Path("cut.mat").write_bytes(Path("plant.mat").read_bytes()[:300])
    Path("samples.csv").write_text("force,sway\n1,2\n3,4\n5,7\n")
    Path("model.npz").write_text("precious")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert run([*line.split(), "--save", "model.npz"]) == status
    printed = capsys.readouterr()
    assert printed.out == "" and printed.err.count("\n") == 1 and message in printed.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.slow
def test_own_sets_and_the_best_model(facts):
    sets = jaxmm.random_points(PLANT, 4, 50)
    np.savez("sets.npz", direct=sets.direct, swapped=sets.swapped)
    result = facts(
        "sweep plant.mat --points sets.npz --save best.npz --table t.csv --plot e.png"
    )
    models = [
        oracles.projection(PLANT, sets[k].direct, sets[k].swapped)[0] for k in range(50)
    ]
    expected = [oracles.h2_error(PLANT, model) for model in models]
    assert_allclose(
        np.loadtxt("t.csv", delimiter=",", skiprows=2, usecols=1), expected, rtol=1e-4
    )
    assert result["best"][0]["set"] == np.argmin(expected) + 1
    assert oracles.h2_error(PLANT, saved("best.npz")) == pytest.approx(min(expected))


@pytest.mark.slow
@pytest.mark.parametrize("how, status", [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
@pytest.mark.usual_compiler
def test_a_stopped_sweep_resumes_to_the_same_table(facts, capsys, how, status):
    line, table = "sweep plant.mat --order 4 --sets 400001 --table", Path("broken.csv")
    # A background job ignores SIGINT, and would pass that on to its children.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    process = subprocess.Popen(
        [COMMAND, *line.split(), table],
        stderr=subprocess.PIPE,
    )
    while process.poll() is None and not (
        table.exists() and table.stat().st_size > 2_000_000
    ):
        time.sleep(0.002)
    process.send_signal(how)
    assert b"Traceback" not in process.communicate()[1] and process.returncode == status
    table.write_bytes(table.read_bytes()[:-7])
    assert 0 < facts(line, table)["resumed"] < 400001
    facts(line, "whole.csv")
    assert table.read_bytes() == Path("whole.csv").read_bytes()
    assert run([*line.split(), str(table), "--seed", "1"]) == 2
    assert "other sets or settings" in capsys.readouterr().err


def test_help_and_version_load_nothing_heavy():
    for option, expected in (("--help", "examples:"), ("--version", "jaxmm 0.")):
        environment = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
        done = subprocess.run(
            [COMMAND, option], capture_output=True, text=True, env=environment
        )
        assert done.returncode == 0 and expected in done.stdout
        assert " numpy" not in done.stderr and " jax\n" not in done.stderr


@pytest.mark.slow
def test_reducing_matrices_loads_no_solver_optimizer_or_figure():
    environment = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    line = [COMMAND, "reduce", "plant.mat", "--order", "2"]
    done = subprocess.run(line, capture_output=True, text=True, env=environment)
    loaded = {row.rpartition("|")[2].strip() for row in done.stderr.splitlines()}
    assert done.returncode == 0 and "jax" in loaded
    assert not loaded & {"diffrax", "optax", "matplotlib"}


@pytest.mark.slow
def test_a_closed_pipe_is_quiet():
    process = subprocess.Popen([COMMAND, "info", "plant.mat"], stdout=-1, stderr=-1)
    process.stdout.close()
    assert process.stderr.read() == b"" and process.wait() == 141
