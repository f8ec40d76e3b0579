"""Properties over random stable plants. Shapes are fixed, so each compiles once."""

import numpy as np
import oracles
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxmm

pytestmark = pytest.mark.filterwarnings("ignore::jaxmm.ModelWarning")
quick = settings(
    max_examples=15,
    deadline=None,
    derandomize=True,
    database=None,
    phases=[Phase.generate],
)
seeds = st.integers(0, 2**31)
plants = seeds.map(oracles.random_plant)


def random_values(seed, *shape):
    rng = np.random.default_rng(seed)
    return rng.uniform(0, 2, shape) + 1j * rng.uniform(0.2, 6, shape)


@pytest.mark.slow
@quick
@given(plants, seeds)
def test_the_model_interpolates(plant, seed):
    values = random_values(seed, 2, 2)
    model = jaxmm.interpolate(plant, jaxmm.Points(*values))
    s = np.append(values, values.conj())
    assert_allclose(oracles.transfer(model, s), oracles.transfer(plant, s), rtol=1e-8)


@pytest.mark.slow
@quick
@given(plants, seeds, st.integers(-9, 9), st.integers(-12, 12))
def test_coordinates_and_units_do_not_matter(plant, seed, speed, gain):
    A, B, C = oracles.matrices(plant)
    rng = np.random.default_rng(seed)
    T = 10 ** rng.uniform(-4, 4, (8, 1)) * np.linalg.qr(rng.normal(size=(8, 8)))[0]
    inverse = np.linalg.inv(T)
    other = jaxmm.StateSpace(
        10.0**speed * T @ A @ inverse, 10.0**gain * T @ B, C @ inverse
    )
    assert jaxmm.reduce(other, 3).error == pytest.approx(jaxmm.reduce(plant, 3).error)


@pytest.mark.slow
@quick
@given(plants, seeds)
def test_batch_equals_loop(plant, seed):
    points = jaxmm.Points(*random_values(seed, 2, 5, 2))
    loop = [
        oracles.h2_error(plant, jaxmm.interpolate(plant, points[k])) for k in range(5)
    ]
    assert_allclose(jaxmm.sweep(plant, points).error, loop, rtol=1e-4)


@pytest.mark.slow
@quick
@given(plants, st.sampled_from([2, 3, 5]))
def test_reduce_is_stable_and_no_worse_than_balanced_truncation(plant, order):
    truncated = oracles.h2_error(plant, oracles.balanced_truncation(plant, order))
    assert oracles.h2_error(plant, jaxmm.reduce(plant, order).model) <= truncated


@quick
@given(
    seeds,
    st.sampled_from([None, 0.1]),
    st.sampled_from([".npz", ".mat"]),
    st.integers(1, 3),
)
@pytest.mark.slow
def test_save_then_load_is_the_identity(tmp_path_factory, seed, dt, suffix, states):
    model = oracles.random_plant(seed, states, 1 + seed % 2, 1 + seed % 3, dt)
    points = jaxmm.Points(*random_values(seed, 2, states))
    path = tmp_path_factory.mktemp("saved") / f"model{suffix}"
    jaxmm.save(path, model, points)
    loaded = jaxmm.load(path)
    assert loaded.dt == dt
    for name in "ABCD":
        assert_array_equal(getattr(loaded, name), getattr(model, name))
    assert_array_equal(jaxmm.load_points(path).swapped, points.swapped)
