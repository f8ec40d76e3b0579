"""What a logger got wrong is mended, what a file leaves open is guessed, with notes."""

import json

import numpy as np
import pytest
import scipy.signal

import jaxmm
from jaxmm._cli.main import run

N = 200
T = np.arange(N, dtype=float)
U = np.round(np.random.default_rng(0).normal(size=N), 3)
Y = np.round(scipy.signal.lfilter([0, 0.2], [1, -0.8], U), 4)
STEP = 50.0 * (T >= 20)
RISE = np.round(scipy.signal.lfilter([0, 0.02], [1, -0.97], STEP) / 0.32) * 0.32 + 21
JITTER = np.round(np.random.default_rng(1).uniform(0, 0.04, N), 2)


@pytest.fixture
def load(tmp_path):
    def load(header, *columns, **options):
        rows = (",".join(map(str, row)) for row in zip(*columns, strict=True))
        (tmp_path / "log.csv").write_text("\n".join([header, *rows]))
        return jaxmm.load(tmp_path / "log.csv", **options)

    return load


def said(record):
    return " ".join(record.notes)


def with_cells(values, where, cell):
    cells = values.astype(object)
    cells[where] = cell
    return cells


def test_an_ordinary_file_gets_no_note(load):
    assert load("Bench 3\ntime (s),u,y", T, U, Y).notes == ()


@pytest.mark.parametrize("times", [T, T + JITTER * (T > 0)])
def test_step_test_with_the_first_time_twice(load, times):
    columns = np.r_[0, times], np.r_[21, RISE], np.r_[10, np.full(N, 50)]
    record = load("Time,T1,Q1", *columns)
    assert (record.samples, record.dt, record.is_even) == (N, 1, True)
    assert record.u0 == 10 and (record.u == 50).all()
    assert "logged again in row 3" in said(record)


@pytest.mark.parametrize(("every", "lag"), [(70, 0), (10, 0), (1, 0), (70, 1e-9)])
def test_events_keep_their_last_row(load, every, lag):
    at = np.arange(1, N, every)
    columns = (
        np.insert(T, at, T[at] - lag),
        np.insert(U, at, 9),
        np.insert(Y, at, Y[at]),
    )
    record = load("time,u,y", *columns)
    np.testing.assert_array_equal(np.c_[record.u, record.y], np.c_[U, Y])
    assert record.dt == 1 and record.is_even and record.u0 is None


def test_an_event_between_samples_keeps_its_time(load):
    times, u, y = (np.insert(x, [21, 21], v) for x, v in ((T, 20.5), (U, 1), (Y, 0)))
    np.testing.assert_array_equal(
        load("time,u,y", times, u, y).runs[0].times, np.unique(times)
    )


@pytest.mark.parametrize("name", ["time", "sample"])
@pytest.mark.parametrize("u", [U, STEP])
def test_missed_samples_keep_their_place(load, name, u):
    missed = [20, 90, 91, 92]
    times = T + JITTER * (name == "time")
    record = load(f"{name},u,y", *(np.delete(x, missed) for x in (times, u, Y)))
    if name == "time":
        (_, y, times), *_ = record.runs
        np.testing.assert_array_equal(y[:, 0], np.delete(Y, missed))
        np.testing.assert_allclose(times, np.delete(T, missed), atol=1e-9)
        assert record.dt == pytest.approx(1)
    else:  # with no time step there are no times either, so the rows are put back
        expected = np.where(np.isin(T, missed), np.nan, Y)
        np.testing.assert_array_equal(record.y[:, 0], expected)
        assert record.u[20] == pytest.approx((U[19] + U[21]) / 2 if u is U else 0)
    assert "4 missed samples" in said(record)


def test_a_long_gap_splits_and_is_told_in_dates(load):
    seconds = (T + 3600 * (T >= 120) + 900 * (T >= N - 2)).astype("m8[s]")
    record = load("when,u,y", np.datetime64("2024-03-14T08:00:00") + seconds, U, Y)
    assert [len(run.u) for run in record.runs] == [120, 78] and record.dt == 1
    assert "from 2024-03-14 08:01:59 to 2024-03-14 09:02:00 at row 122" in said(record)
    assert "left out: 2 of the samples" in said(record)


def test_a_new_header_may_restart_time(load):
    pairs = zip("tuy", (T, U, Y), strict=True)
    record = load("t,u,y", *([*x, name, *x[:50]] for name, x in pairs))
    assert [len(run.u) for run in record.runs] == [N, 50] and record.dt == 1


@pytest.mark.parametrize("cell", ["", "NaN", "#N/A", "inf", "Bad Input"])
def test_missing_cells(load, cell):
    u, y = with_cells(STEP, [0, 50], cell), with_cells(Y, [50, 60, 70], cell)
    record = load("t,u,y", T, u, y)
    np.testing.assert_array_equal(record.u[:, 0], STEP)
    assert np.flatnonzero(np.isnan(record.y)).tolist() == [50, 60, 70]
    assert "(y), 3 values are missing, the first in row 52" in said(record)


def test_a_long_stretch_with_no_input_is_cut_out(load):
    record = load("t,u,y", T, with_cells(U, slice(100, 130), ""), Y)
    np.testing.assert_array_equal(record.runs[1].u[:, 0], U[130:])
    assert len(record.runs[0].u) == 100 and "cut there" in said(record)


@pytest.mark.parametrize(
    ("header", "u", "y"),
    [
        ("Time,Temperature,Heater", np.sin(T / 9), np.sin(T / 9 - 1)),
        ("Time,a,b", STEP, RISE),
        ("Time,a,b", STEP, with_cells(RISE, [7, 90], -999)),
        ("Time,level,b", U, with_cells(Y, [7, 90], -999)),
    ],
)
def test_the_output_may_come_first(load, header, u, y):
    record = load(header, T, y, u)
    np.testing.assert_array_equal(record.u[:, 0], u)
    assert "The input is column 3" in said(record)


@pytest.mark.parametrize(
    ("header", "u", "y"),
    [
        ("t,position,force", np.sin(T / 9), np.sin(T / 9 + 1)),
        ("t,temperature,heater", U, Y),
        ("", Y, U),
        ("t,a,b", np.sin(T**2 / 500) + JITTER, np.cos(T**2 / 500)),
        ("t,a,b", Y, np.diff(Y, prepend=0)),
        ("t,a,b", np.sin(T / 30), np.round(4 * np.sin(T / 30 - 1))),
    ],
)
def test_weak_evidence_keeps_the_order(load, header, u, y):
    record = load(header, T, u, y)
    np.testing.assert_array_equal(record.u[:, 0], u)
    assert "guessed by their order" in said(record)


@pytest.mark.parametrize("words", [("False", "True"), ("OFF", "ON")])
def test_switches_are_signals(load, words):
    switch = np.array(words)[(U > 0).astype(int)]
    np.testing.assert_array_equal(load("t,a,b", T, switch, Y).u[:, 0], U > 0)
    with pytest.raises(jaxmm.InputError, match=r"Say which.*2 \(a\)"):
        load("t,a,ambient,b", T, switch, JITTER, Y)


@pytest.mark.parametrize(
    ("name", "times", "dt", "note"),
    [
        ("Time", np.round(45365.25 + T / 96, 8), 900, "count of days"),
        ("Date", np.round(45365.25 + T / 8640, 5), 10, "count of days"),
        ("t", 739325 + T / 1440, 60, "count of days"),
        ("Time", np.round(45365.25 + T / 100, 2), 0.01, "If it counts days"),
        ("Time", 3 + 50 * T, 50, "milliseconds"),
        ("Time (mm:ss)", [f"{k // 12}:{5 * k % 60:02}" for k in range(N)], 5, ""),
        ("Time", [f"{k // 12}:{5 * k % 60:02}" for k in range(N)], 300, "hours first"),
        ("", 100 + 10 * np.arange(N), None, "index of rows"),
    ],
)
def test_units_of_time(load, name, times, dt, note):
    record = load(f"{name},u,y", times, U, Y)
    assert record.dt == dt and note in said(record)


def test_days_with_an_unusual_step_are_ambiguous(load):
    with pytest.raises(jaxmm.InputError, match="count of days"):
        load("Time,u,y", 45365 + T / 240, U, Y)
    assert load("Time (d),u,y", 45365 + T / 240, U, Y).dt == pytest.approx(360)


def test_a_given_step_overrides_a_coarse_clock(load):
    coarse = np.floor(T / 10) + 5 * (T > 95)
    assert load("time,u,y", coarse, U, Y, dt=0.1).samples == N


def test_info_shows_the_guesses(load, tmp_path, capsys):
    record = load("Time,Temperature,Heater", T, with_cells(RISE, 9, ""), STEP)
    assert run(["info", str(tmp_path / "log.csv"), "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert facts["input_names"] == ["Heater"]
    assert set(record.notes) < set(facts["notes"]) and len(record.notes) == 3


def test_info_shows_the_notes_of_a_plant(tmp_path, capsys):
    np.savez(tmp_path / "a.npz", A=-np.eye(2), M=2 * np.eye(2), B=[1, 1], C=[1, 1])
    assert run(["info", str(tmp_path / "a.npz"), "--json"]) == 0
    assert "mass matrix" in " ".join(json.loads(capsys.readouterr().out)["notes"])
