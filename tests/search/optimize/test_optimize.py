import jax
import jax.numpy as jnp
import numpy as np
import optax
import oracles
import pytest
from numpy.testing import assert_array_equal

import jaxmm
from jaxmm import Points

PAPER = dict(impulse_time=25.0, time=40.0, dt=0.1, window=60)


@pytest.fixture(scope="module")
def best_of_many(building):
    points = jaxmm.random_points(building, 20, 8192, band=(3, 90))
    return points[np.argmin(jaxmm.sweep(building, points).error)]


@pytest.mark.slow
def test_adam_from_the_best_random_set(building, best_of_many, compilations):
    result = jaxmm.optimize(
        building, best_of_many, optimizer=optax.adam(1e-2), steps=300
    )
    assert result.history[0] == pytest.approx(0.064, abs=0.002)
    assert oracles.h2_error(building, result.model) <= 0.052
    assert result.error == pytest.approx(float(result.history.min()), rel=1e-6)
    assert len(result.history) == 301 and np.min(result.points.direct.real) > -1e-12

    moved = Points(1.001 * np.asarray(best_of_many.direct), best_of_many.swapped)
    compilations.clear()
    jaxmm.optimize(building, moved, optimizer=optax.adam(1e-2), steps=70)
    assert not compilations


def test_an_unstable_start_is_left_and_said(building):
    points = Points(1j * oracles.PAPER_DIRECT, 1j * oracles.PAPER_SWAPPED)
    result = jaxmm.optimize(building, points)
    assert oracles.h2_error(building, result.model) < 0.2
    assert "no stable model" in result.notes[0]


@pytest.mark.slow
def test_wild_steps_are_survived_on_the_axis():
    plant = oracles.random_plant(0)
    sets = jaxmm.random_points(plant, 4, 64)
    start = sets[np.argmin(jaxmm.sweep(plant, sets).error)]
    result = jaxmm.optimize(
        plant, start, optimizer=optax.sgd(50.0), steps=80, on_axis=True
    )
    assert np.isinf(result.history).any()
    assert oracles.h2_error(plant, result.model) < result.history[0]
    assert_array_equal(result.points.direct.real, 0)


@pytest.mark.slow
def test_directions_are_optimized_by_a_line_search_optimizer():
    plant = oracles.random_plant(0, 8, 2, 3)
    best = jaxmm.reduce(plant, 3)
    start = jax.tree.map(lambda x: 1.1 * x + 0.1, best.points)
    result = jaxmm.optimize(plant, start, optimizer=optax.lbfgs(), steps=60)
    assert result.history[0] > 1.001 * best.error
    assert oracles.h2_error(plant, result.model) == pytest.approx(best.error, rel=1e-5)


def test_points_off_the_axis_cannot_be_held_on_it():
    with pytest.raises(jaxmm.InputError, match="do not start there"):
        jaxmm.optimize(oracles.random_plant(0), Points([1 + 1j]), on_axis=True)


@pytest.mark.slow
def test_reduce_on_the_axis(building):
    result = jaxmm.reduce(building, 20, on_axis=True)
    assert oracles.h2_error(building, result.model) <= 0.050
    assert not np.append(result.points.direct, result.points.swapped).real.any()


@pytest.mark.slow
def test_reduce_by_the_two_experiments(building):
    method = jaxmm.Experiment(**PAPER)
    result = jaxmm.reduce(building, 20, method=method)
    assert oracles.h2_error(building, result.model) <= 0.066 and result.estimated
    values = np.append(result.points.direct, result.points.swapped)
    assert not values.real.any() and np.diff(np.sort(values.imag)).min() > 0.1
    again = jaxmm.interpolate(building, result.points, method)
    assert_array_equal(again.A, result.model.A)


def scaled_by(table):
    """A rule whose only setting is an array that a jitted function closes over."""
    schedule = jax.jit(lambda step: -jnp.asarray(table)[step % len(table)])
    return optax.scale_by_schedule(schedule)


@pytest.mark.slow
def test_optimizers_share_a_program_only_if_they_compute_the_same(compilations):
    plant = oracles.random_plant(0)
    sets = jaxmm.random_points(plant, 2, 64)
    start = sets[np.argmin(jaxmm.sweep(plant, sets).error)]

    def history(optimizer):
        return jaxmm.optimize(plant, start, optimizer=optimizer, steps=3).history

    still, moving = np.zeros(50), np.full(50, 1e-3)
    assert np.ptp(history(scaled_by(still))) == 0
    expected = history(optax.sgd(1e-3))
    assert np.ptp(expected) > 0
    np.testing.assert_allclose(history(scaled_by(moving)), expected, rtol=1e-12)
    compilations.clear()
    history(scaled_by(moving.copy()))
    assert not compilations
    assert not np.array_equal(history(optax.sgd(1e-3 * (1 + 1e-7))), expected)
