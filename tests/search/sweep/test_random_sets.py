import jax
import numpy as np
import oracles
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import jaxmm
from jaxmm._methods.method import bind
from jaxmm._search.sweep.random_sets import sampler_of


def test_plain_draws_are_those_of_numpy():
    sets = jaxmm.random_points(oracles.random_plant(0), 4, 9, band=(2, 30), seed=5)
    logs = np.random.default_rng(5).uniform(np.log(2), np.log(30), (9, 4))
    expected = 1j * np.sort(np.exp(logs))
    assert_array_equal(sets.direct, expected[:, ::2])
    assert_array_equal(sets.swapped, expected[:, 1::2])


@pytest.mark.parametrize("guided", [False, True])
@pytest.mark.parametrize("order", [1, 4, 5])
def test_rows_are_those_of_the_whole_draw(order, guided):
    plant = oracles.random_plant(0)
    whole = jaxmm.random_points(plant, order, 50, seed=3, guided=guided)
    part = sampler_of(bind(plant, None), order, None, guided)(3, range(37, 50))
    jax.tree.map(assert_array_equal, jaxmm.Points(*part), whole[37:])


def test_a_key_gives_the_same_sets_traced_or_not():
    plant = oracles.random_plant(0, 8, 2, 3)
    for guided in (False, True):

        def draw(key, guided=guided):
            return jaxmm.random_points(plant, 3, 5, key=key, guided=guided)

        keys = jax.random.split(jax.random.key(1))
        both, one = jax.jit(jax.vmap(draw))(keys), draw(keys[1])
        jax.tree.map(lambda x, y: assert_allclose(x[1], y, atol=1e-15), both, one)
        assert not np.array_equal(both.direct[0], both.direct[1])
        raw = jax.random.key_data(keys[1])
        again = jaxmm.random_points(plant, 3, 5, seed=raw, guided=guided)
        jax.tree.map(assert_array_equal, again, one)


@pytest.mark.parametrize(
    ("keywords", "remedy"),
    [
        (dict(seed=1, key=jax.random.key(0)), "only one"),
        (dict(key=jax.random.split(jax.random.key(0))), "jax.vmap"),
        (dict(seed=np.ones(2)), "one key"),
        (dict(band=(20, 30), guided=True), "Nyquist"),
    ],
)
def test_bad_requests(keywords, remedy):
    with pytest.raises(jaxmm.InputError, match=remedy):
        jaxmm.random_points(oracles.random_plant(0, dt=0.2), 2, 3, **keywords)


@pytest.mark.parametrize("dt", [None, 0.05])
def test_modes_are_drawn_by_their_share_and_along_their_residues(dt):
    speeds, gains = np.array([1.0, 5.0, 20.0]), np.array([0.8, 3.0, 0.2])
    lines = np.array([[1, 0], [0.6, 0.8], [0, 1]])
    A = np.kron(np.diag(speeds), [[-0.01, 1], [-1, -0.01]])
    B = np.kron(gains[:, None] * lines, [[1], [0]])
    A = A if dt is None else scipy.linalg.expm(A * dt)
    plant = jaxmm.StateSpace(A, B, np.tile([1, 0], 3), dt=dt)
    sets = jaxmm.random_points(plant, 2, 1000, guided=True)
    s = np.ravel(sets.direct if dt is None else np.log(sets.direct) / dt)
    nearest = np.abs(s.imag[:, None] / speeds - 1).argmin(axis=1)
    assert_allclose(s.imag, speeds[nearest], rtol=0.03)
    assert np.median(s.real / s.imag) == pytest.approx(0.01, rel=0.1)
    first, second, third = np.bincount(nearest, minlength=3)
    assert second > first > third and first > 50 and len(np.unique(s)) == len(s)
    directions = np.asarray(sets.direct_directions)[:, 0]
    overlap = np.abs(np.sum(directions * lines[nearest], axis=1))
    assert np.median(overlap / np.linalg.norm(directions, axis=1)) > 0.99


@pytest.mark.parametrize("order", [1, 4, 5, 12])
@pytest.mark.parametrize("channels", [1, 2])
def test_guided_sets_keep_their_order_and_band(order, channels):
    plant = oracles.random_plant(0, 8, channels, channels)
    sets = jaxmm.random_points(plant, order, 200, guided=True, band=(2, 4))
    values = np.append(sets.direct, sets.swapped)
    assert sets.order == order and values.real.min() > 0
    assert np.abs(values).min() >= 2 and np.abs(values).max() <= 4


@pytest.mark.parametrize("order", [4, 5])
def test_guided_sets_for_the_two_experiments_lie_apart_on_the_axis(order):
    method = jaxmm.Experiment(time=40.0, dt=0.1, window=60)
    plant = oracles.random_plant(0, 8, 2, 1)
    sets = jaxmm.random_points(plant, order, 100, method, guided=True)
    values = np.hstack([sets.direct[:, :2], sets.swapped])
    assert sets.order == order and not values.real.any()
    assert np.diff(np.sort(values.imag)).min() > 0.999 * np.pi / 6
