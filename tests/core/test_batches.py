import equinox as eqx
import jax
import numpy as np
import oracles
import pytest
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal

import jaxmm
from jaxmm import InputError, Points, StateSpace

MEMBERS = [oracles.random_plant(seed, 4, 2, 3) for seed in range(6)]
MEMBERS[4] = StateSpace(-MEMBERS[4].A, MEMBERS[4].B, MEMBERS[4].C)
GRID = jax.tree.map(lambda *x: np.reshape(x, (2, 3, *x[0].shape)), *MEMBERS)


@pytest.mark.slow
def test_a_batch_answers_for_each_member():
    assert (GRID.order, GRID.inputs, GRID.outputs) == (4, 2, 3)
    assert "[2,3,4,4]" in repr(GRID)
    assert_array_equal(GRID.is_stable(), [[True, True, True], [True, False, True]])
    u, w = np.random.default_rng(0).normal(size=(9, 2)), np.array([0.5, 2.0])
    found = GRID.poles(), GRID.frequency_response(w), GRID.simulate(u, dt=0.1)
    for index, member in zip(np.ndindex(2, 3), MEMBERS, strict=True):
        poles, response, y = (np.asarray(x)[index] for x in found)
        assert_allclose(np.poly(poles), np.poly(member.A))
        assert_allclose(response, oracles.transfer(member, 1j * w))
        sampled = scipy.signal.cont2discrete((*oracles.matrices(member), member.D), 0.1)
        assert_allclose(y, scipy.signal.dlsim(sampled, u)[1], atol=1e-12)
        assert_array_equal(GRID[index].A, member.A)


def test_picking():
    assert_array_equal(GRID[1][(2, 0)].B, [MEMBERS[5].B, MEMBERS[3].B])
    assert_array_equal(jax.jit(lambda i: GRID[i, -1].C)(1), MEMBERS[5].C)
    assert jax.jit(lambda row: len(list(row)))(GRID[0]) == 3
    shared = eqx.tree_at(lambda system: system.A, MEMBERS[0], GRID.A[1])
    assert_array_equal(shared[2].A, MEMBERS[5].A)
    assert_array_equal(shared[2].B, MEMBERS[0].B)
    with pytest.raises(InputError, match="only a batch"):
        MEMBERS[0][0]


def test_a_failed_member_is_nan_and_not_stable():
    A = np.where(np.array([True, False, True])[:, None, None], GRID.A[0], np.nan)
    batch = eqx.tree_at(lambda system: system.A, GRID[0], A)
    assert list(batch.is_stable()) == [True, False, True] and not batch[1].is_stable()
    assert np.isnan(batch[1].transfer(1j)).all()


@pytest.mark.parametrize(
    "call",
    [
        lambda batch: jaxmm.h2_error(MEMBERS[0], batch),
        lambda batch: jaxmm.reduce(batch, 2),
        lambda batch: jaxmm.interpolate(batch, Points([1j])),
        lambda batch: jaxmm.random_points(batch, 2, 3),
        lambda batch: jaxmm.save("batch.npz", batch),
        lambda batch: jaxmm.plot.bode(MEMBERS[0], batch),
        StateSpace.to_control,
        StateSpace.to_scipy,
        StateSpace.to_pymor,
    ],
)
def test_what_takes_one_system_says_so(call, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=r"batch of 3 systems.*system\[0\]"):
        call(GRID[0])


def test_points_and_moments_from_nested_maps():
    plant, w = oracles.random_plant(0), np.arange(1.0, 7).reshape(2, 3)
    points = jax.jit(jax.vmap(jax.vmap(lambda w: Points(1j * w, 1 + 1j * w))))(w)
    assert points.order == 2 and points[1, 2].direct == points[1][2].direct == 6j
    with pytest.raises(InputError, match="2×3 sets"):
        jaxmm.sweep(plant, points)
    moments = jax.vmap(jax.vmap(lambda p: jaxmm.moments(plant, p)))(points)
    models = jaxmm.realize(moments)
    for index in np.ndindex(2, 3):
        s = [1j * w[index], 1 + 1j * w[index]]
        assert_allclose(oracles.transfer(models[index], s), oracles.transfer(plant, s))


def test_poles_have_second_derivatives():
    def real_part(k):  # the slower root of s² + 5s + k
        return StateSpace([[0, 1], [-k, -5]], [0, 1], [1, 0]).poles().real.max()

    assert jax.jit(jax.hessian(real_part))(4.0) == pytest.approx(-2 / 27)
