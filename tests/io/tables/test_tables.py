"""One record, saved in many ways, reads as the same numbers."""

import datetime

import numpy as np
import openpyxl
import pytest
import scipy.io
from oracles import data_file

import jaxmm
from jaxmm._io import decoding
from jaxmm._io.load import read
from jaxmm._io.tables import text

N = 40
T = np.arange(N) / 100
U = np.round(1500 * np.sin(np.arange(N) ** 2), 2)
Y = np.round(np.cos(0.3 * np.arange(N)), 4)
START = datetime.datetime(2024, 3, 1, 23, 59, 59, 900000)
STAMPS = [START + datetime.timedelta(milliseconds=10 * k) for k in range(N)]


def rows(form="{t},{u},{y}"):
    return "".join(
        form.format(k=k, t=t, ms=10 * k, us=10_000 * k, u=u, y=y, at=at) + "\n"
        for k, (t, u, y, at) in enumerate(zip(T, U, Y, STAMPS, strict=True))
    )


def commas(table):
    return table.replace(".", ",")


def with_row(table, row, line):
    lines = table.split("\n")
    lines[row - 1 : row] = [] if line is None else [line]
    return "\n".join(lines)


def write(folder, content, name="record.csv"):
    (folder / name).write_bytes(
        content.encode() if isinstance(content, str) else content
    )
    return folder / name


def assert_is_the_record(record, dt=0.01):
    np.testing.assert_array_equal(np.hstack([record.u, record.y]), np.c_[U, Y])
    assert record.is_even and record.dt == (dt and pytest.approx(dt, rel=1e-12))


CLEAN = "time,force,position\n" + rows()
BESIDE = ["Record Length,40", "Sample Interval,1e-2", ",", "Source,CH1"] + [","] * N
SEGMENT = "\nChannels\t2\nSamples\t1\t1\nDelta_X\t0.01\t0.01\nX_Value\tf\tx\n"
LAYOUTS = {
    "clean": CLEAN,
    "no header": rows(),
    "semicolons": "Zeit;Kraft;Weg\n" + commas(rows("{t};{u};{y}")),
    "tabs": "t\tf\tx\n" + commas(rows("{t}\t{u}\t{y}")),
    "spaces": "Time (s)  Force (N) Position [m]\n" + rows("  {t:6}  {u:9} {y}"),
    "spaces and decimal commas": commas(rows("{t} {u} {y}")),
    "quoted decimal commas": "t,f,x\n"
    + commas(rows('"{t}"|"{u}"|"{y}"')).replace("|", ","),
    "two decimal marks": "t;f;x\n" + rows("{t};{u};{y:.4f}").replace(";0.", ";0,"),
    "thousands": "t,f,x\n" + rows('{t},"{u:,}",{y}'),
    "typographic minus": CLEAN.replace("-", "−"),
    "fortran": rows("{t:.6E} {u:.6E} {y:.6E}").replace("E", "D"),
    "units in cells": "time,f,x\n" + rows("{ms} ms,{u} N,{y}m"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "windows": ("t (µs),é,°C\r\n" + rows("{us},{u},{y}\r")).encode("cp1252"),
    "cyrillic": ("Время;Сила;Путь\n" + rows("{t};{u};{y}")).encode("cp1251"),
    "old mac": CLEAN.replace("\n", "\r"),
    "titles": "Bench 3, run 12\nDate,2024-03-01\nGain,10\n\n" + CLEAN,
    "lone numbers above": "40,3,1\n" + CLEAN,
    "comments": "# t u y\n" + with_row(rows("{t} {u} {y}"), 41, "# end") + "\n",
    "remarks": "t,f,x\n% more\n" + rows("{t},{u},{y} # ok"),
    "units row": "Time,A,B\n(ms),(V),(V)\n\n" + rows("{ms},{u},{y}"),
    "group names": "Clock,Bench,Bench\nt,V,F\n" + rows(),
    "unit in the name": "t_ms,f,x\n" + rows("{ms},{u},{y}"),
    "name on two lines": '"Time\n[ms]","F\n[N]",x\n' + rows("{ms},{u},{y}"),
    "empty rows": "t,f,x,\n" + rows("{t},{u},{y},\n,,,\n"),
    "totals": CLEAN + "Total,5.5,1.5\nEnd of file",
    "text column": "state,t,f,x\n" + rows("on,{t},{u},{y}") + "Mean,1,2,3\n",
    "time last": "f,x,time\n" + rows("{u},{y},{t}"),
    "output first": "t,Output,Input,spare\n" + rows("{t},{y},{u},{y}"),
    "data frame": ",t,f,x\n" + rows("{k},{t},{u},{y}"),
    "numbered columns": "0,1,2\n" + rows(),
    "markdown": "| t | f | x |\n|---|---|---|\n" + rows("| {t} | {u} | {y} |"),
    "newest first": "t,f,x\n" + "\n".join(rows().split()[::-1]),
    "iso stamps": "when,f,x\n" + rows("{at:%Y-%m-%dT%H:%M:%S.%f}Z,{u},{y}"),
    "day first": commas(rows("{at:%d/%m/%Y %H:%M:%S.%f};{u};{y}")),
    "month first": rows("{at:%m/%d/%Y %I:%M:%S.%f %p},{u},{y}"),
    "date and clock": "Date Time f x\n" + rows("{at:%d.%m.%Y %H:%M:%S.%f} {u} {y}"),
    "clock past midnight": rows("{at:%H:%M:%S.%f},{u},{y}"),
    "unix milliseconds": "timestamp,f,x\n" + rows("1700000000{ms:03},{u},{y}"),
    "step below a label": "X,CH1,CH2,Start,Increment\nSequence,Volt,Volt,-1,1e-2\n"
    + rows("{k},{u},{y},"),
    "step after a label": "Sample interval (ms);10\nf;x\n" + rows("{u};{y}"),
    "step and no names": "dt,0.01\n" + rows("{u},{y}"),
    "rate": "# Sampling rate: 0.1 kHz, 2 channels\n" + rows("{u},{y}"),
    "settings for each channel": "Samples\t40\t40\nGain\t2\t2\nUnit\tV\tV\n"
    "Delta_X\t0.01\t0.01\nX_Value\tf\tx\n" + rows("\t{u}\t{y}"),
    "padded ends": "t,f,x\n-0.02,,\n-0.01,,\n" + rows() + "0.4,,\n",
    "unit joined to the name": "timeMs,f,x\n" + rows("{ms},{u},{y}"),
    "unit of time alone": "t,f,x\nms,,\n" + rows("{ms},{u},{y}"),
    "comment below the names": "t,f,x\n# a, b, c\n" + rows(),
    "time beside each channel": "t1,f,t2,x\n" + rows("{t},{u},{t},{y}"),
    "durations": "t,f,x\n" + rows("0 days 00:00:{t:05.2f},{u},{y}"),
    "row names": '"t" "f" "x"\n' + rows('"{k}" {t} {u} {y}'),
    "header on each page": "n  time  f  x\n"
    + rows("{k}\t{t}\t{u}\t{y}\t").replace("\n20\t", "\n\f\nn  time  f  x\n---\n20\t"),
    "segments": SEGMENT + rows("\t{u}\t{y}").replace("\n", "\n" + SEGMENT, 30),
    "monitor stamps": "Ready\n" + rows("{at:%H:%M:%S.%f} -> {u},{y}"),
    "monitor stamps and names": "23:59:59.8 -> y,u\n" + rows("{at:%T.%f} -> {y},{u}"),
    "bracketed stamps": rows("[{at:%F %T.%f}] {u};{y}"),
    "labels": rows("time_ms:{ms},output:{y},input:{u}"),
    "labels with units": rows("{at:%T.%f} -> Force = {u} N, Tip position = {y} mm"),
    "labels in quotes": rows('"t:{t}","T:{u}","x:{y}",ok'),
    "labels after a time": rows("{t} f={u} x={y}"),
    "index saved twice": ",Unnamed: 0,Unnamed: 0.1,t,f,x\n"
    + rows("{k},{k},{ms},{t},{u},{y}"),
    "flag of status": "t,f,x,valid\n" + rows("{t},{u},{y},True"),
    "last line cut off": rows("{t} {u} {y}") + "0.4 12",
    "minutes past the hour": rows("{at:%M:%S.%f},{u},{y}"),
    "rate before decimation": "fs = 1000\n" + CLEAN,
    "settings beside": "\n".join(
        map(",,".join, zip(BESIDE, rows().split(), strict=False))
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(layout, tmp_path):
    assert_is_the_record(jaxmm.load(write(tmp_path, LAYOUTS[layout])))


def test_rows_are_counted_across_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "_BLOCK_CHARACTERS", 100)
    monkeypatch.setattr(text, "_HEAD_LINES", 12)
    assert_is_the_record(jaxmm.load(write(tmp_path, LAYOUTS["empty rows"])))
    record = jaxmm.load(write(tmp_path, with_row(CLEAN, 35, None)))
    assert "from 0.32 to 0.34 at row 35" in record.notes[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_row(CLEAN, 2, "0.0,about 5,1"), "Row 2, column 2 .* 'about 5'"),
        (with_row(CLEAN, 9, "paused"), "Row 9 lacks its values"),
        (with_row(CLEAN, 9, "#N/A,1,1"), "Row 9, column 1"),
        (with_row(CLEAN, 9, "0.07,1,5 mm"), "Row 9, column 3"),
        (with_row(CLEAN, 9, "0.07,1,234.5,1"), "Row 9 has 4 cells"),
        (with_row(rows("{t} {u} {y}"), 9, "0.08 1"), "Row 9 has 2 cells"),
        ("t,f,x\n0,1,1\n" + rows("1{k:02},,{y}"), r"Row 3, column 2 \(f\) is empty"),
        (
            "time,f,x\n" + rows("{t:.1f},{u},{y}").replace("\n0.4,", "\n0.9,"),
            "stands still",
        ),
        (CLEAN + rows(), "goes back at row 42"),
        (CLEAN + "time,f,z\n" + rows(), "Row 42 lacks its values"),
        ("t,f,x\n" + commas(rows()), "commas marked both"),
        ("f\tx\n" + "1,250\t3\n900\t4\n" * 9, "decimals or thousands"),
        ("time (ticks),f,x\n" + rows(), "'ticks', is not known"),
        ("Date,f,x\n" + rows("453{k:02},{u},{y}"), "count of days"),
        ("Frequency,gain,phase\n" + rows(), "spectrum"),
        ("time,f\n" + rows("{t},{u}"), "one signal"),
        ("t,a,b,c\n" + rows("{t},{u},{y},{y}"), r"--inputs.* 2 \(a\), 3 \(b\)"),
        ("time,f,x\n", "no rows of numbers"),
        ("", "empty"),
        (bytes(range(256)), "binary file"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else None,
)
def test_faults_are_named(content, message, tmp_path):
    with pytest.raises(jaxmm.InputError, match=f"record.csv: .*{message}"):
        jaxmm.load(write(tmp_path, content))


def test_choosing_columns(tmp_path):
    table = 'Time,"Force, left (N)",Spare,Position\n' + rows("{t},{u},{y},{y}")
    path = write(tmp_path, with_row(table, 3, f"0.01,{U[1]},see log,{Y[1]}"))
    for inputs, outputs in [(2, "4"), ("force, left", ["POSITION"]), ([2], " 4,")]:
        record = jaxmm.load(path, inputs=inputs, outputs=outputs)
        assert_is_the_record(record)
    assert record.input_names + record.output_names == ("Force, left (N)", "Position")
    for inputs, outputs, message in [
        (2, "postion", "Did you mean 'Position'"),
        (1, 2, "holds the time.*time included"),
        (2, 2, "chosen twice"),
        (2, 9, "no column 9"),
        (2, 3, "Row 3, column 3"),
        (2.5, 3, "numbers from 1"),
    ]:
        with pytest.raises(jaxmm.InputError, match=message):
            jaxmm.load(path, inputs=inputs, outputs=outputs)


def test_channels_named_by_numbers(tmp_path):
    path = write(tmp_path, "x-axis,1,2\nsecond,Volt,Volt\n" + rows())
    assert_is_the_record(jaxmm.load(path, inputs="1", outputs="2"))
    assert_is_the_record(jaxmm.load(path, inputs="2", outputs="3"))
    assert read(path).units == ["Volt", "Volt"]


def test_with_no_step_time_is_in_samples(tmp_path):
    path = write(tmp_path, "u,T\n" + rows("{u},{y}"))
    assert_is_the_record(jaxmm.load(path), dt=None)
    assert_is_the_record(jaxmm.load(path, dt=0.01))
    assert "time is in samples" in " ".join(read(path).notes)


def test_names_are_plain_text(tmp_path):
    path = write(tmp_path, "t,\x1b[31mred\x07,a\u202eb\n" + rows())
    assert read(path).channels == ["[31mred", "ab"]


@pytest.mark.parametrize("header", ["", "time,f,x"])
@pytest.mark.parametrize(
    ("rate", "form"), [(300, "%.3f"), (750, "%.3f"), (1280, "%.3f"), (44100, "%.5g")]
)
def test_rounded_times_are_even(rate, form, header, tmp_path):
    table = np.c_[np.arange(6000) / rate, np.random.default_rng(0).random((6000, 2))]
    np.savetxt(tmp_path / "a", table, [form, "%f", "%f"], ",", header=header)
    record = jaxmm.load(tmp_path / "a")
    assert record.is_even and record.dt == pytest.approx(1 / rate, rel=1e-12)


@pytest.mark.parametrize(
    "steps",
    [np.random.default_rng(0).uniform(0.8, 1.2, N), [0.1, 0.3] + [1] * (N - 2)]
    + [[1] * (N - 4) + [5] * 4],
)
def test_uneven_times_are_kept(steps, tmp_path):
    times = np.cumsum(steps)
    np.savetxt(tmp_path / "a", np.c_[times, U, Y], header="time[ms] f x")
    found = jaxmm.load(tmp_path / "a").runs[0].times
    np.testing.assert_allclose(found, (times - times[0]) / 1000)


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes", 1])
    page = book.create_sheet("Run")
    for row in [["A title"], [], [None, "When", "Force\n(N)", "Position"]]:
        page.append(row)
    for at, u, y in zip(STAMPS, U, Y, strict=True):
        page.append([None, at, u, commas(str(y))])
    book.save(tmp_path / "a.xlsx")
    assert_is_the_record(jaxmm.load(tmp_path / "a.xlsx", inputs="force", outputs=4))
    page["C7"] = "about 5"
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(jaxmm.InputError, match="Row 7, column 3"):
        jaxmm.load(tmp_path / "a.xlsx")


@pytest.mark.parametrize(
    "arrays",
    [
        {"t": T, "u": U, "y": Y},
        {"y": Y[:, None], "u": U, "fs": 100, "gains": np.ones(3)},
        {"data": np.c_[T, U, Y]},
        {"u": U, "ScopeData": np.c_[T, Y]},
        {"tout": T, "first": np.c_[T, U], "second": np.c_[T, Y]},
        {"A": U, "B": Y, "Tinterval": 0.01},
        {"time_ms": 1000 * T, "force": U, "position": Y, "spectrum": U[:20]},
    ],
)
def test_named_arrays(arrays, tmp_path):
    np.savez(tmp_path / "a.npz", **arrays)
    scipy.io.savemat(tmp_path / "a.mat", arrays)
    scipy.io.savemat(tmp_path / "b.mat", {"run": arrays})
    for name in ("a.npz", "a.mat", "b.mat"):
        assert_is_the_record(jaxmm.load(tmp_path / name))


def test_one_array(tmp_path):
    fields = np.rec.fromarrays([np.array(STAMPS, "M8[us]"), U, Y], names="at,f,x")
    for array in (np.c_[T, U, Y], np.array([T, U, Y]), fields):
        np.save(tmp_path / "a.npy", array)
        assert_is_the_record(jaxmm.load(tmp_path / "a.npy"))


def test_a_line_for_each_channel(tmp_path):
    np.savetxt(tmp_path / "a.txt", [np.tile(U, 2), np.tile(Y, 2)])
    np.testing.assert_array_equal(jaxmm.load(tmp_path / "a.txt").y[N:, 0], Y)


def test_outputs_from_a_second_file(tmp_path):
    inputs = write(tmp_path, rows("{t},{u}"), "ch1.csv")
    outputs = write(tmp_path, rows("{t},{y}"), "ch2.csv")
    assert_is_the_record(jaxmm.load(inputs, outputs=str(outputs)))
    with pytest.raises(jaxmm.InputError, match="different times"):
        jaxmm.load(inputs, outputs=write(tmp_path, rows("{ms},{y}"), "ch2.csv"))


def test_periodic_arrays(tmp_path):
    u, y = np.random.default_rng(0).normal(size=(2, 16, 2, 3, 2))
    np.save(tmp_path / "u.npy", u)
    np.save(tmp_path / "y.npy", y)
    record = jaxmm.load(tmp_path / "u.npy", inputs=2, outputs=tmp_path / "y.npy")
    assert (record.period, record.inputs, record.outputs) == (16, 1, 2)
    np.testing.assert_array_equal(record.runs[2].y[16:], y[:, :, 2, 1])


@pytest.mark.parametrize(
    ("name", "samples", "dt", "channels"),
    [
        ("instruments/rigol_NewFile1.csv", 1200, 2e-5, 2),
        ("instruments/keysight_scope_0.csv", 2000, 1e-9, 2),
        ("instruments/tektronix_F0000CH1.CSV", 2500, 4e-3, 1),
        ("measured/daisy/dryer.dat", 1000, None, 2),
        ("measured/daisy/exchanger.dat", 4000, 1, 2),
        ("measured/hammer.mat", 4096, 1 / 1280, 2),
    ],
)
def test_published_records(name, samples, dt, channels):
    table = read(data_file(name))
    assert (table.samples, table.dt, len(table.channels)) == (samples, dt, channels)
    assert table.is_even


def test_published_uneven_record():
    record = jaxmm.load(data_file("instruments/ltspice_tran_Draft1.txt"))
    assert (record.samples, record.runs[0].times[-1]) == (791, 1.8e-3)
