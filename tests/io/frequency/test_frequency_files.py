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
        ("a.s2p", ["! Port Impedance 75", "# kHz S RI R (75+0j)", *VERSION_1], "utf-8"),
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


@pytest.mark.parametrize("version", ["1.0", "2.0"])
@pytest.mark.parametrize("letter", "SZYHG")
@pytest.mark.parametrize("waves", ["real", "power", "pseudo", "traveling"])
def test_references_that_change_with_frequency(version, letter, waves):
    truth = skrf.Network(f=HERTZ, f_unit="Hz", s=TWO_PORT, z0=50)
    ohms = np.linspace([60, 20], [40, 30], 12) + (waves != "real") * np.array(
        [12j, -5j]
    )
    other = truth.copy()
    other.renormalize(ohms, s_def="power" if waves == "real" else waves)
    text = other.write_touchstone(
        "a", return_string=True, write_z0=True, parameter=letter, version=version
    )
    expected = {"Z": truth.z, "Y": truth.y}.get(letter, truth.s)
    plant = loaded("a.s2p", [text])
    assert_allclose(plant.values, expected, atol=1e-9 * abs(expected).max())


def test_the_comments_of_a_field_solver_may_run_over_lines():
    comments = ["! Gamma ! 0 1", "!  0 1", "! Port Impedance60 0", "!  2.5e1 0", ""]
    lines = [x for sample in VERSION_1 for x in (sample, *comments)]
    check(plant := loaded("a.s2p", ["! Gamma sweep", "# kHz S RI", *lines]), TWO_PORT)
    assert plant.impedance == (60, 25)


def test_mixed_modes_keep_the_order_of_the_file():
    values = W[:, None, None] * np.arange(1, 10).reshape(3, 3)
    head = ["[Version] 2.0", "# Hz S RI", "[Number of Ports] 3", "[Reference] 40 75 40"]
    head += ["[Mixed-Mode Order] C3,1 S2", "D3,1", "[Network Data]"]
    check(plant := loaded("a.ts", [*head, *rows(HERTZ, parts(values))]), values)
    assert plant.impedance == (20, 75, 80)
    assert plant.input_names == plant.output_names == ("C3,1", "S2", "D3,1")
    check(jaxmm.load("a.ts", inputs="d3,1", outputs="S2"), 6 * W)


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


Z = 30 + 50 / (1 + 1j * HERTZ / 300)
TIME, ONES = np.sqrt(np.arange(12.0)), np.ones(12)
ANGLE = np.degrees(np.angle(Z))


@pytest.mark.parametrize(
    "head, columns, separator",
    [
        (
            ["Freq(Hz)\tAmpl\tTime(Sec)\tZ'(a)\tZ''(b)\tErr", "End Comments"],
            (HERTZ, ONES, TIME, Z.real, Z.imag, 0 * ONES),
            "\t",
        ),
        (
            ["0,2,0.1", "12", "\"  Freq (Hz)    Ampl   Z'(a)    Z''(b)\""],
            (HERTZ, ONES, Z.real, Z.imag),
            ",",
        ),
        (["Frequency\t Zre\t Zimg", "Points: 12"], (HERTZ, Z.real, Z.imag), "\t"),
        (
            ["Time (s);Frequency (Hz);Z' (Ω);-Z'' (Ω);Error Z' (%);Error Z'' (%)"],
            (TIME, HERTZ, Z.real, -Z.imag, ONES, ONES),
            ";",
        ),
        (["Frequency (Hz);Z (Ω);-Phase (°)"], (HERTZ, abs(Z), -ANGLE), ";"),
        (["Freq (Hz),Cell Z',Cell -Z''"], (HERTZ, Z.real, -Z.imag), ","),
        (
            ["log(Freq/Hz),log(|Z|/ohm),Phase/deg"],
            (np.log10(HERTZ), np.log10(abs(Z)), ANGLE),
            ",",
        ),
        (["Frequency (rpm),re,im"], (60 * HERTZ, Z.real, Z.imag), ","),
        (
            ["freq/Hz\tRe(Z)/Ohm\t-Im(Z)/Ohm\tRe(Y)/Ohm-1\tIm(Y)/Ohm-1"],
            (HERTZ, Z.real, -Z.imag, (1 / Z).real, (1 / Z).imag),
            "\t",
        ),
        (
            ["Time (s),Frequency (Hz),Zre (ohms),Zim (ohms)", "-2,0,0,0", "-1,0,0,0"],
            (TIME, HERTZ, Z.real, Z.imag),
            ",",
        ),
    ],
)
def test_the_headers_of_impedance_analysers(head, columns, separator):
    check(loaded("a.txt", [*head, *rows(*columns, separator=separator)]), Z)


def test_form_chooses_among_named_columns_and_settles_a_doubtful_sign():
    head = "freq / Hz,neg. Phase / °,Idc / uA,Z / Ohm,Z' / Ohm,Z'' / Ohm"
    table = rows(HERTZ, -ANGLE, ONES, abs(Z), Z.real, -Z.imag, separator=",")
    assert "disagree in sign" in loaded("a.csv", [head, *table]).notes[-1]
    for form in ("Hz,re,-im", "Hz,gain,deg"):
        check(plant := jaxmm.load("a.csv", form=form), Z)
        assert "disagree" not in plant.notes[-1]


def test_public_impedance_files():
    # The last rows of the files, which have the lowest frequencies.
    for name, samples in ("zplot.z", 21), ("autolab.txt", 41):
        path = oracles.data_file(f"frequency/{name}")
        row = path.read_text().split("\n")[-2].replace(",", " ").split()
        plant, last = jaxmm.load(path), np.array(row, float)
        assert plant.values.shape == (samples, 1, 1)
        assert plant.values[0].item() == complex(*last[4:6])
        assert plant.frequencies[0] == pytest.approx(2 * np.pi * last[0])
    path = oracles.data_file("frequency/gamry.DTA")
    with pytest.raises(jaxmm.InputError, match="Gamry.*ZCURVE"):
        jaxmm.load(path)
    table = path.read_text("cp1252").partition("ZCURVE")[2].splitlines()
    plant = loaded("a.txt", table)
    assert plant.values[-1].item() == 825.8584 - 1367.239j
    assert not any("no unit" in note for note in plant.notes)


def test_an_even_grid_with_no_names_gets_a_note_unless_it_has_an_input():
    axis, noise = np.linspace(1, 9, 200), np.random.default_rng(0).normal(size=200)
    response, lag = 1 / (2 + 1j * axis), np.convolve(noise, 0.9 ** np.arange(30))[:200]
    for columns, noted in [
        ((response.real, response.imag), True),
        ((response.real + noise / 10, response.imag + noise[::-1] / 10), True),
        ((noise, lag), False),
        ((axis > 2, 1 - np.exp(-np.maximum(axis - 2, 0))), False),
    ]:
        record = loaded("a.txt", rows(axis, *columns))
        assert any("form=" in note for note in record.notes) == noted


SPREAD = np.linspace(0.5, 0.9, 12)
BY_COHERENCE = SPREAD / (1 - SPREAD) / abs(W) ** 2


@pytest.mark.parametrize(
    "names, columns, form, weights",
    [
        ("f_hz re im coherence", [SPREAD], "coherence", BY_COHERENCE),
        ("f_hz re im Variance", [SPREAD], "variance", 1 / SPREAD),
        ("f_hz re im std_re std_im", [SPREAD, 2 * SPREAD], "std", 0.2 / SPREAD**2),
        ("", [SPREAD], "Hz,re,im,weight", SPREAD),
    ],
)
def test_weights_from_a_table(names, columns, form, weights):
    lines = [names, *rows(HERTZ, W.real, W.imag, *columns)]
    check(plant := loaded("a.txt", lines, form=form), W)
    assert_allclose(plant.weights.ravel(), weights)
    if names:
        check(plant := jaxmm.load("a.txt"), W)
        assert plant.weights is None and f"--form {form}" in plant.notes[-1]


def test_weights_from_arrays_follow_the_chosen_channels():
    variance = SPREAD[:, None, None] * np.array([[1, 2], [3, 4]])
    np.savez("a.npz", f=HERTZ, H=TWO_PORT, variance=variance)
    plant = jaxmm.load("a.npz", form="variance", inputs=1, outputs=2)
    assert_allclose(plant.weights.ravel(), 1 / (3 * SPREAD))


@pytest.mark.parametrize(
    "lines, form, message",
    [
        (["f_hz re im", *rows(HERTZ, parts(W))], "std", "needs a column of std"),
        (["f_hz dB deg std", *rows(HERTZ, DB, DEGREES, ONES)], "std", "not of dB"),
        (rows(HERTZ, parts(W), 0 * ONES), "Hz,re,im,std", "is zero"),
        (rows(HERTZ, parts(W), 99 * SPREAD), "Hz,re,im,coherence", "from 0 to 1"),
        (["# kHz S RI R 50", *VERSION_1], "coherence", "holds no coherence"),
    ],
)
def test_weights_that_cannot_be_taken(lines, form, message):
    with pytest.raises(jaxmm.InputError, match=message):
        loaded("a.txt", lines, form=form)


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


def add_function(data, axis=HERTZ, **fields):
    """Append a data set 58 to a.uff; by default, a frequency response."""
    usual = dict(func_type=4, rsp_node=1, rsp_dir=3, ref_node=1, ref_dir=3, binary=0)
    usual |= dict(abscissa_spec_data_type=18, abscissa_spacing=0)
    usual |= dict(ordinate_spec_data_type=12, orddenom_spec_data_type=13)
    function = pyuff.prepare_58(data=data, x=axis, **usual | fields)
    pyuff.UFF("a.uff").write_sets(function, "add")


@pytest.mark.parametrize(
    "code, unit, hertz",
    [
        (18, "kHz", 1e3),
        (18, "rad/s", 0.5 / np.pi),
        (0, "CPM", 1 / 60),
        (19, "", 1 / 60),
    ],
)
def test_the_unit_of_a_universal_file(code, unit, hertz):
    add_function(W, abscissa_spec_data_type=code, abscissa_axis_units_lab=unit)
    plant = jaxmm.load("a.uff")
    assert_allclose(plant.frequencies, 2 * np.pi * hertz * HERTZ, rtol=1e-5)
    assert not plant.notes


def test_orders_of_a_shaft_are_refused():
    add_function(W, abscissa_spec_data_type=20)
    with pytest.raises(jaxmm.InputError, match="orders"):
        jaxmm.load("a.uff")


def test_components_that_share_a_node_number_and_their_coherences():
    for gain, name in enumerate(["frame", "motor"], 1):
        add_function(gain * W, rsp_ent_name=name, ref_ent_name="frame")
    for name, coherence in ("motor", SPREAD), ("frame", 0.5 * ONES):
        add_function(coherence, func_type=6, rsp_ent_name=name, ref_ent_name="frame")
    plant = jaxmm.load("a.uff")
    assert plant.output_names == ("frame 1:+Z", "motor 1:+Z")
    assert plant.input_names == ("1:+Z",)
    assert plant.weights is None and "--form coherence" in plant.notes[-1]
    plant = jaxmm.load("a.uff", form="coherence", outputs="motor 1:+Z")
    assert_allclose(plant.weights.ravel(), BY_COHERENCE / 4, rtol=1e-4)


def test_a_universal_file():
    axis = np.arange(12) * 2.5
    for i, j in np.ndindex(2, 2):
        places = dict(rsp_node=i + 1, ref_node=j + 7, ref_dir=-1)
        add_function(TWO_PORT[:, i, j], axis, abscissa_spacing=1, **places)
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
        ("a.s1p", ["# kHz H RI R 50", *rows(HERTZ, parts(W))], "only a two-port"),
        ("a.s2p", ["# kHz S RI R 50 50 50", *VERSION_1], "one resistance"),
        ("a.s2p", ["[Mixed-Mode Order] D1,2 C1,3", *VERSION_1], "does not list 2"),
        ("a.s2p", ["# R 50 75", "[Mixed-Mode Order] D1,2 C1,2", *VERSION_1], "differ"),
        ("a.s2p", [*VERSION_1, "! Port Impedance 50 0 50 0"], "each of its 12"),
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
