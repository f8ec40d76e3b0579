"""The table of modes, against closed forms and python-control."""

import json

import control
import jax
import numpy as np
import oracles
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxmm
from jaxmm import StateSpace
from jaxmm._cli.main import run
from jaxmm._numerics.compilation import small_program

INF, NAN = np.inf, np.nan


@pytest.mark.parametrize("dt", [None, 0.2])
def test_a_mode_for_each_real_pole_or_pair(dt):
    G = oracles.random_plant(0, 5, 2, 3, dt)
    (A, B, C), modes = oracles.matrices(G), G.modes()
    frequency, damping, poles = control.damp(G.to_control(), doprint=False)
    order = [k for k in np.argsort(frequency) if poles[k].imag >= 0]
    assert len(modes) == len(order) == 3
    assert_allclose(modes.pole, poles[order])
    assert_allclose(
        [modes.frequency, modes.damping], [frequency[order], damping[order]]
    )
    assert_allclose(modes.time_constant, 1 / (frequency * damping)[order])
    assert_allclose(A @ modes.shape.T, modes.shape.T * modes.pole, atol=1e-12)
    assert_allclose(abs(modes.shape).max(axis=1), 1)
    beside = np.asarray(modes.pole) + 1e-8
    assert_allclose(modes.residue, 1e-8 * oracles.transfer(G, beside), atol=1e-5)
    # The inner product of the first mode with the whole, from three norms.
    poles, vectors = np.linalg.eig(A)
    first = np.isclose(poles.real, modes.pole[0].real)
    part = (vectors[:, first] @ np.linalg.solve(vectors, B)[first]).real
    whole, own, rest = (oracles.h2_norm(A, b, C, dt) ** 2 for b in (B, part, B - part))
    assert_allclose(modes.share[0], (whole + own - rest) / (2 * whole))
    assert_allclose(modes.share.sum(), 1)


def turned(*blocks, dt=None):
    A = scipy.linalg.block_diag(*blocks)
    T = np.random.default_rng(0).normal(size=A.shape)
    ones = np.ones(len(A))
    return StateSpace(
        np.linalg.solve(T, A @ T), np.linalg.solve(T, ones), ones @ T, dt=dt
    )


# Each system, with its frequencies, damping ratios, time constants and shares.
AWKWARD = {
    "integrator and unstable": (
        turned(0, 2, -3, -4),
        [
            [0, 2, 3, 4],
            [0, -1, 1, 1],
            [INF, -1 / 2, 1 / 3, 1 / 4],
            [NAN, NAN, 52 / 97, 45 / 97],
        ],
    ),
    "rigid and undamped": (
        turned([[0, 1], [0, 0]], [[0, 3], [-3, 0]]),
        [[0, 0, 3], [0, 0, 0], [INF] * 3, [NAN] * 3],
    ),
    # 2/(s + 1) + 1/(s + 1)², and twice 1/(s + 3)
    "repeated": (
        turned([[-1, 1], [0, -1]], -3, -3),
        [
            [1, 1, 3, 3],
            [1] * 4,
            [1, 1, 1 / 3, 1 / 3],
            np.array([105, 105, 43, 43]) / 296,
        ],
    ),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_poles(name):
    G, expected = AWKWARD[name]
    modes = G.modes()
    found = modes.frequency, modes.damping, modes.time_constant, modes.share
    assert_allclose(found, expected, rtol=1e-9)


def test_a_delay_line():
    modes = StateSpace(np.eye(2, k=1), [0, 1], [3, 4], dt=0.1).modes()
    found = modes.frequency, modes.damping, modes.time_constant, modes.residue[:, 0, 0]
    assert_allclose(found, [[INF] * 2, [1, 1], [0, 0], [2, 2]])


@pytest.mark.slow
def test_a_batch_has_the_same_modes_and_then_nan():
    systems = [G for G, _ in AWKWARD.values()] + [oracles.random_plant(0, 4)]
    batch = jax.tree.map(lambda *x: np.stack(x), *systems)
    found = small_program(StateSpace.modes)(batch)
    for k, G in enumerate(systems):
        padded = np.append(G.modes().damping, [NAN] * 4)[:4]
        assert_allclose(found.damping[k], padded, atol=1e-12)
    for name in ("share", "residue", "shape"):
        assert_allclose(getattr(found, name)[3, :2], getattr(G.modes(), name))


@pytest.mark.slow
def test_the_slope_of_an_undamped_mode_beside_a_rigid_one():
    def damping(damper):
        link = np.array([[1.0, -1], [-1, 1]])
        G = jaxmm.second_order(np.eye(2), damper * link, 2 * link, [1, 0], [1, 0])
        return G.modes().damping[2]

    assert_allclose(small_program(jax.grad(damping))(np.zeros(())), 1 / 2)


def test_the_table_and_the_command(tmp_path, capsys):
    G = jaxmm.second_order(1, 0.4, 4, 1, 1)
    assert str(G.modes()).splitlines()[1].split() == [
        *("1", "2", "0.31831", "0.1", "5", "0.2513", "100.00%")
    ]
    assert "<td>0.31831</td>" in G.modes()._repr_html_()
    jaxmm.save(path := tmp_path / "plant.npz", jaxmm.examples.heat_rod(25))
    assert run(["info", str(path)]) == 0
    assert "20 of 25 modes" in capsys.readouterr().out
    assert run(["info", str(path), "--modes"]) == 0
    assert capsys.readouterr().out.splitlines()[-1].split()[0] == "25"
    assert run(["info", str(path), "--json"]) == 0
    slowest = json.loads(capsys.readouterr().out)["modes"][0]
    assert slowest["frequency"] == pytest.approx((50 * np.sin(np.pi / 102)) ** 2)
