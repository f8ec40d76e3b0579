"""Exported subcircuits, run by ngspice."""

import dataclasses
import shutil
import subprocess

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import jaxmm
from jaxmm._cli.main import run

needs_ngspice = pytest.mark.skipif(
    not shutil.which("ngspice"), reason="ngspice is not installed"
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def ngspice(elements, analysis, nodes):
    """The axis and each node's voltage."""
    probes = " ".join(f"v({node})" for node in nodes)
    control = [
        ".control",
        "set wr_singlescale",
        "set numdgt=15",
        analysis,
        f"wrdata out.txt {probes}",
        "quit",
        ".endc",
    ]
    with open("deck.sp", "w") as deck:
        deck.write(
            "\n".join(["test", ".include model.cir", *elements, *control, ".end\n"])
        )
    done = subprocess.run(
        ["ngspice", "-b", "deck.sp"], capture_output=True, text=True, timeout=60
    )
    assert not done.returncode and "rror" not in done.stdout + done.stderr
    assert "singular" not in done.stdout + done.stderr
    table = np.loadtxt("out.txt")
    values = table[:, 1:].copy()
    return table[:, 0], values.view(complex) if analysis.startswith("ac") else values


def port_voltages(ohms, sweep):
    """With 1 V behind the resistance of each port in turn: (frequency, port,
    driven)."""
    ports, elements = range(len(ohms)), []
    for j in ports:
        elements.append(f"X{j} {' '.join(f'n{i}_{j}' for i in ports)} model")
        for i in ports:
            elements += [
                f"R{i}_{j} n{i}_{j} s{i}_{j} {ohms[i]}",
                f"V{i}_{j} s{i}_{j} 0 DC 0 AC {int(i == j)}",
            ]
    hertz, values = ngspice(
        elements, sweep, [f"n{i}_{j}" for i in ports for j in ports]
    )
    return 2j * np.pi * hertz, values.reshape(-1, len(ohms), len(ohms))


def fast(system, D=0.1):
    return jaxmm.StateSpace(
        1e10 * system.A, 1e9 * system.B, system.C, np.full(system.D.shape, D)
    )


@needs_ngspice
@pytest.mark.parametrize("kind", ["scattering", "impedance", "admittance"])
def test_the_ac_sweep_is_the_model(kind):
    model, ohms = fast(oracles.random_plant(0, 9, 3, 3)), np.array([50.0, 75, 10])
    jaxmm.save("model.cir", model, kind=kind, impedance=ohms)
    s, voltages = port_voltages(ohms, "ac dec 10 1e5 1e12")
    currents = (np.eye(3) - voltages) / ohms[:, None]
    found = {
        "scattering": (2 * voltages - np.eye(3)) * np.sqrt(ohms / ohms[:, None]),
        "impedance": voltages @ np.linalg.inv(currents),
        "admittance": currents @ np.linalg.inv(voltages),
    }
    assert_allclose(found[kind], oracles.transfer(model, s), rtol=1e-6, atol=1e-9)


@needs_ngspice
@pytest.mark.parametrize("delay", [0.0, 3e-9])
def test_a_transfer_function_with_repeated_poles_and_a_delay(delay):
    model = fast(oracles.defective_plant())
    result = jaxmm.Result(
        model, None, 0.0, jaxmm.Status.OK, False, np.zeros(0), delay=delay
    )
    jaxmm.save("model.cir", result)
    hertz, values = ngspice(
        ["X a b model", "V a 0 DC 0 AC 1", "R b 0 1"], "ac dec 10 1e6 1e11", ["b"]
    )
    s = 2j * np.pi * hertz
    assert_allclose(
        values.ravel(),
        oracles.transfer(model, s).ravel() * np.exp(-s * delay),
        rtol=1e-6,
    )


@pytest.mark.slow
@needs_ngspice
def test_from_a_file_to_a_transient_that_stays_bounded():
    file = oracles.data_file("frequency/ring_slot.s2p")
    assert (
        run(
            f"reduce {file} --order 8 --passive --save model.cir --plot fit.png".split()
        )
        == 0
    )
    s, voltages = port_voltages([50, 50], "ac lin 201 75e9 110e9")
    assert_allclose(2 * voltages - np.eye(2), jaxmm.load(file).values, atol=2e-5)
    # Both ports end in the load, so that nothing but the model can damp it.
    loads = "R{} {} 0 1e12", "R{} {} 0 1e-6", "C{} {} 0 30f", "L{} {} 0 80p"
    elements = []
    for k, load in enumerate(loads):
        elements += [
            f"X{k} a{k} b{k} model",
            *(load.format(x, x) for x in (f"a{k}", f"b{k}")),
        ]
        elements.append(f"I{k} 0 a{k} PULSE(0 1m 0 1p 1p 2p 1)")
    times, values = ngspice(
        elements, "tran 0.2p 3n", [f"{x}{k}" for k in range(4) for x in "ab"]
    )
    early, late = (np.abs(values[part]).max() for part in (times < 3e-10, times > 2e-9))
    assert times[-1] == pytest.approx(3e-9) and 1e-3 < early < 1 and late <= early


@needs_ngspice
@pytest.mark.parametrize("kind", ["scattering", "impedance", "admittance"])
def test_the_subcircuit_adds_no_noise(kind):
    model = dataclasses.replace(fast(oracles.random_plant(0, 3, 1, 1)), delay=1e-9)
    jaxmm.save("model.cir", model, kind=kind)
    elements = ["X a model", "R a s 50", "V s 0 DC 0 AC 1"]
    analysis = "noise v(a) V dec 2 1e6 1e10\nsetplot noise1\nlet a = inoise_spectrum"
    _, noise = ngspice(elements, analysis, ["a"])
    # Referred to the source, it is that of the one resistor at 27 °C.
    assert_allclose(noise, np.sqrt(4 * 1.380649e-23 * 300.15 * 50), rtol=1e-4)


def test_the_size_is_linear_in_the_order():
    sizes = []
    for states in (20, 80):
        jaxmm.save(
            "model.cir", oracles.random_plant(0, states, 2, 2), kind="scattering"
        )
        with open("model.cir") as stream:
            elements = [line for line in stream if line[0] not in "*."]
        assert {line[0] for line in elements} == set("RCG")
        sizes.append(len(elements))
    assert sizes[1] - sizes[0] <= 60 * (2 + 2 + 2 + 2)  # B, C, A, and R and C


def test_poles_and_residues():
    model = oracles.random_plant(0, 7, 2, 3)
    poles, residues = map(np.asarray, model.partial_fractions())
    assert_allclose(
        np.tensordot(1 / (2j - poles), residues, 1), oracles.transfer(model, 2j)[0]
    )
    with pytest.raises(jaxmm.InputError, match="repeated poles"):
        jaxmm.StateSpace([[-1, 1], [0, -1]], [0, 1], [1, 0]).partial_fractions()


def test_a_discrete_model_is_refused_and_nothing_is_written(tmp_path):
    with pytest.raises(jaxmm.InputError, match="continuous time"):
        jaxmm.save("model.cir", oracles.random_plant(0, dt=0.1))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["model.npz", "model.mat"])
def test_a_saved_delay_takes_a_new_version_and_is_not_overlooked(name):
    model = jaxmm.StateSpace(-1, 1, 1)
    jaxmm.save(
        name,
        jaxmm.Result(model, None, 0.0, jaxmm.Status.OK, False, np.zeros(0), delay=0.25),
    )
    with pytest.warns(jaxmm.ModelWarning, match="delay of 0.25 s"):
        assert jaxmm.load(name).A.item() == -1
    jaxmm.save("plain.npz", model)
    assert np.load("plain.npz")["format_version"] == 1
    assert name == "model.mat" or np.load(name)["format_version"] == 2
