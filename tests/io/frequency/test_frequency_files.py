"""Frequency samples as people save them."""

import json
import sys

import numpy as np
import oracles
import pytest
import pyuff
import scipy.io
import skrf
from numpy.testing import assert_allclose

import jaxmm
from jaxmm._cli.main import run

pytestmark = pytest.mark.filterwarnings("error", "ignore:UFF.*is deprecated")

HERTZ = np.geomspace(10, 1e4, 12)
W = (1 / (1 + 1j * HERTZ / 300)) ** 3
TWO_PORT = W[:, None, None] * np.array([[0.1, 0.2j], [0.3, -0.4]])
DB, DEGREES = 20 * np.log10(abs(W)), np.degrees(np.angle(W))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rows(*columns, separator=" "):
    return [
        separator.join(f"{x:.12e}" for x in row) for row in np.column_stack(columns)
    ]


def loaded(name, lines, encoding="utf-8", **options):
    with open(name, "w", encoding=encoding) as file:
        file.write("\n".join(lines) + "\n")
    return jaxmm.load(name, **options)


def check(plant, values):
    assert_allclose(plant.frequencies, 2 * np.pi * HERTZ)
    assert_allclose(plant.values, np.reshape(values, plant.values.shape), rtol=1e-9)


def parts(values):
    return np.ascontiguousarray(values).reshape(len(HERTZ), -1).view(float)


VERSION_1 = rows(HERTZ / 1e3, parts(TWO_PORT.swapaxes(1, 2)))


@pytest.mark.parametrize(
    "name, lines, encoding",
    [
        ("a.s2p", ["! é", "# kHz S RI R 75", *VERSION_1], "cp1252"),
        ("a.S2P", ["#\tR 75 ri KHZ ! any order", *VERSION_1], "utf-16"),
        ("a.txt", ["# kHz S RI R 75", *VERSION_1], "utf-8-sig"),
        ("a.s2p", ["# kHz S RI R 75", *VERSION_1[::-1]], "utf-8"),
        ("a.s2p", ["# kHz S RI R 75", *VERSION_1, VERSION_1[-1]], "utf-8"),
        (
            "a.s2p",
            ["# kHz S RI R 75", *VERSION_1, "1 2 0.5 30 0.4", "2 2 0.5 30 0.4"],
            "utf-8",
        ),
        (
            "a.s2p",
            ["# kHz S RI R 75", *(x.replace(".", ",") for x in VERSION_1)],
            "utf-8",
        ),
        (
            "a.s2p",
            ["# kHz S RI R 75", *(x.replace(" ", ", ") for x in VERSION_1)],
            "utf-8",
        ),
    ],
)
def test_touchstone_1(name, lines, encoding):
    plant = loaded(name, lines, encoding)
    check(plant, TWO_PORT)
    assert (plant.kind, plant.impedance) == ("scattering", (75, 75))


@pytest.mark.parametrize(
    "letter, kind, factor", [("Z", "impedance", 75), ("Y", "admittance", 1 / 75)]
)
def test_version_1_normalizes_impedances_and_admittances(letter, kind, factor):
    plant = loaded("a.s2p", [f"# kHz {letter} RI R 75", *VERSION_1])
    check(plant, factor * TWO_PORT)
    assert plant.kind == kind


def test_touchstone_2():
    head = [
        "[Version] 2.0",
        "# Hz S RI R 50",
        "[Number of Ports] 2",
        "[Two-Port Data Order] 21_12",
    ]
    head += [
        "[Number of Frequencies] 12",
        "[Reference] 50",
        "25",
        "[Matrix Format] Lower",
        "[Network Data]",
    ]
    lines = [
        *head,
        *rows(HERTZ, parts(TWO_PORT[:, [0, 1, 1], [0, 0, 1]])),
        "[Noise Data]",
        "1 2 3 4 5",
        "[End]",
    ]
    plant = loaded("a.ts", lines)
    check(plant, W[:, None, None] * np.array([[0.1, 0.3], [0.3, -0.4]]))
    assert plant.impedance == (50, 25) and "noise" in plant.notes[0]
    assert jaxmm.load("a.ts", inputs=2, outputs=2).impedance == (25,)
    through = jaxmm.load("a.ts", inputs=1, outputs=2)
    check(through, 0.3 * W)
    assert through.kind is None


@pytest.mark.parametrize(
    "name", ["cst_dc.s4p", "e5071b.s4p", "lfcn2352_filter.s2p", "powersi_package.s8p"]
)
def test_public_touchstone_files_are_read_as_scikit_rf_does(name):
    path = oracles.data_file(f"frequency/{name}")
    plant, network = jaxmm.load(path), skrf.Network(str(path))
    assert np.array_equal(plant.values, network.s)
    assert_allclose(plant.frequencies, 2 * np.pi * network.f)


@pytest.mark.parametrize(
    "header, columns, options",
    [
        ("f_hz,re1,im1", (HERTZ, W.real, W.imag), {}),
        ("Frequency (kHz),Gain (dB),Phase (°)", (HERTZ / 1e3, DB, DEGREES), {}),
        (
            "omega [rad/s],phase [rad],magnitude",
            (2 * np.pi * HERTZ, np.unwrap(np.angle(W)), abs(W)),
            {},
        ),
        (
            "freq/Hz,Re(Z)/Ohm,-Im(Z)/Ohm,|Z|/Ohm,time/s",
            (HERTZ, W.real, -W.imag, abs(W), np.arange(12) / 7),
            {},
        ),
        ("Freq(MHz),Z',Z''", (HERTZ[::-1] / 1e6, W.real[::-1], W.imag[::-1]), {}),
        ("frequency,gain,phase", (HERTZ, DB, DEGREES), {}),
        ("a,b,c", (HERTZ, DB, DEGREES), dict(form="Hz,dB,deg")),
        ("", (HERTZ / 1e9, W.real, -W.imag), dict(form="GHz,re,-im")),
    ],
)
def test_tables(header, columns, options):
    lines = [header, *rows(*columns, separator=",")]
    check(loaded("a.csv", lines, **options), W)
    european = [line.replace(",", ";").replace(".", ",") for line in lines]
    check(loaded("b.csv", european, "utf-16", **options), W)


def test_a_table_of_named_parameters_is_a_matrix():
    names = [f"{part}(S{k})" for k in (11, 21, 12, 22) for part in ("re", "im")]
    plant = loaded("a.txt", [" ".join(["f(kHz)", *names]), *VERSION_1])
    check(plant, TWO_PORT)
    assert plant.kind == "scattering" and "50 ohms" in plant.notes[0]


@pytest.mark.parametrize(
    "cell",
    ["({0:.12e}dB,{1:.12e}°)", "{2.real:.12e},{2.imag:.12e}", "({2:.12e})"],
    ids=["polar", "cartesian", "python"],
)
def test_cells_of_two_numbers_as_ltspice_writes(cell):
    lines = [
        f"{f:.12e}\t" + cell.format(*x)
        for f, *x in zip(HERTZ, DB, DEGREES, W, strict=True)
    ]
    plant = loaded(
        "a.txt", ["Freq.\tV(out)", "Step Information: R=1K", *lines], "cp1252"
    )
    check(plant, W)
    assert plant.output_names == ("V(out)",)


def test_the_frequency_may_follow_cells_of_two_numbers():
    lines = [f"({x:.12e})\t{f:.12e}" for f, x in zip(HERTZ, W, strict=True)]
    check(loaded("a.txt", ["V(out)\tFreq.", *lines]), W)


def test_arrays():
    np.savez("a.npz", w=2 * np.pi * HERTZ, H=W)
    scipy.io.savemat("a.mat", dict(freq=HERTZ, S=np.moveaxis(TWO_PORT, 0, -1)))
    check(jaxmm.load("a.npz"), W)
    check(jaxmm.load("a.mat"), TWO_PORT)


def test_a_universal_file():
    axis, file = np.arange(12) * 2.5, pyuff.UFF("a.uff")
    for i, j in np.ndindex(2, 2):
        places = dict(rsp_node=i + 1, rsp_dir=3, ref_node=j + 7, ref_dir=-1)
        kinds = dict(
            abscissa_spec_data_type=18,
            ordinate_spec_data_type=12,
            orddenom_spec_data_type=13,
        )
        function = pyuff.prepare_58(
            binary=0,
            func_type=4,
            abscissa_spacing=1,
            data=TWO_PORT[:, i, j],
            x=axis,
            **places,
            **kinds,
        )
        file.write_sets(function, "add")
    plant = jaxmm.load("a.uff", inputs="8:-X")
    assert_allclose(plant.frequencies, 2 * np.pi * axis)
    assert_allclose(plant.values, TWO_PORT[:, :, 1:], rtol=1e-5)
    assert plant.output_names == ("1:+Z", "2:+Z")


@pytest.mark.parametrize(
    "name, lines, message",
    [
        ("a.csv", rows(HERTZ, W.real, W.imag), "form= or --form"),
        ("a.csv", ["f(Hz) a b", *rows(HERTZ, W.real, W.imag)], "form= or --form"),
        (
            "a.csv",
            ["f(Hz) dB phase", *rows(HERTZ, DB, DEGREES / 4)],
            "degrees or radians",
        ),
        ("a.csv", ["f(Hz) gain(dB)", *rows(HERTZ, DB)], "gain without phase"),
        ("a.csv", ["f(Hz) re im", *rows(HERTZ, W.real, W.imag), "1e5 nan 0"], "Row 14"),
        ("a.s2p", ["# kHz S RI R 50", *VERSION_1, "20 1 2"], "cut short"),
        ("a.s3p", ["# kHz S RI R 50", *VERSION_1], "wrong suffix"),
        ("a.s2p", ["# kHz S RI R 50", *VERSION_1, "20" + " nan" * 8], "holds NaN"),
        ("a.s2p", ["# kHz H RI R 50", *VERSION_1], "hybrid"),
        ("a.s9999p", ["# kHz S RI R 50", *VERSION_1], "limit of 64"),
    ],
)
def test_what_is_refused(name, lines, message):
    with pytest.raises(jaxmm.InputError, match=message):
        loaded(name, lines)


@pytest.mark.parametrize(
    "header", ["F,x", "F (N),angle", "# y z", "time,freq,gain,phase"]
)
def test_records_that_only_look_like_spectra_stay_records(header):
    width = len(header.replace("# y z", "y,z").split(","))
    ramps = np.sqrt(np.arange(1.0, 40))[:, None] * np.arange(1, width + 1)
    ramps[:, 0] = np.arange(39) / 8 if width > 2 else ramps[:, 0]
    lines = [header, *rows(ramps, separator=" " if "#" in header else ",")]
    record = loaded("a.csv", lines, inputs=width - 1, outputs=width)
    assert_allclose(record.y.ravel(), ramps[:, -1])


def test_a_missing_library_gets_its_install_line(monkeypatch):
    monkeypatch.setitem(sys.modules, "skrf.io.touchstone", None)
    with pytest.raises(jaxmm.InputError, match="pip install scikit-rf"):
        loaded("a.s2p", ["# kHz S RI R 50", *VERSION_1])


def test_the_commands(capsys):
    def facts(line):
        assert run([*line.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    loaded("a.s2p", ["# kHz S RI R 50", *VERSION_1])
    info = facts("info a.s2p")
    assert (info["samples"], info["channels"]) == (12, ["S11", "S12", "S21", "S22"])
    delayed = np.exp(-2j * np.pi * HERTZ * 1e-5) / (1 + 1j * HERTZ / 300)
    loaded("a.csv", rows(HERTZ, delayed.real, delayed.imag), form="Hz,re,im")
    result = facts("reduce a.csv --form Hz,re,im --order 1 --delay --plot a.png")
    assert result["delay"] == pytest.approx(1e-5, rel=1e-4)
    assert_allclose(
        np.ravel([result["poles"], result["residues"][0][0]]),
        [-600 * np.pi, 0, 600 * np.pi, 0],
        rtol=1e-5,
    )
