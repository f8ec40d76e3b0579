import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmm
from jaxmm import Points, Status


def check_against_projection(plant, points, table):
    conditions = []
    columns = map(
        np.asarray, (points.direct, points.swapped, table.error, table.status)
    )
    for direct, swapped, error, status in zip(*columns, strict=True):
        model, condition = oracles.projection(plant, direct, swapped)
        conditions.append(condition)
        if status == Status.ILL_CONDITIONED:
            assert condition > 1e9 and error == np.inf
        else:
            assert error == pytest.approx(oracles.h2_error(plant, model), rel=1e-3)
    assert_array_equal(table.stable, np.isfinite(table.error))
    return np.array(conditions)


def test_errors_agree_with_projection_ill_conditioned_sets_included(building):
    points = jaxmm.random_points(building, 20, 1500, band=(3, 90))
    table = jaxmm.sweep(building, points, keep=2)
    conditions = check_against_projection(building, points, table)
    assert np.sum(conditions > 1e12) > 10 and 0.15 < np.mean(table.stable) < 0.35
    errors = [oracles.h2_error(building, model) for model in table.models]
    assert_allclose(errors, np.sort(table.error)[:2], rtol=1e-4)
    assert table.best[0] == np.argmin(table.error)


def test_new_values_and_counts_do_not_compile(building, compilations):
    jaxmm.sweep(building, jaxmm.random_points(building, 20, 1500, band=(3, 90)))
    other = jaxmm.StateSpace(2 * np.asarray(building.A), building.B, building.C)
    compilations.clear()
    seen = []
    for count in (7, 3001):
        points = jaxmm.random_points(other, 20, count, seed=count)
        table = jaxmm.sweep(other, points, progress=lambda *state: seen.append(state))
        assert table.error.shape == (count,) and seen[-1] == (count, count)
    assert not compilations


def test_a_bad_set_does_not_touch_its_neighbours(building):
    points = jaxmm.random_points(building, 20, 64, band=(3, 90))
    direct = np.array(points.direct)
    direct[3, 2], direct[5, 0] = np.nan, 0.0
    table = jaxmm.sweep(building, Points(direct, points.swapped))
    assert (
        table.status[3] == Status.INVALID and table.status[5] == Status.ILL_CONDITIONED
    )
    expected = np.array(jaxmm.sweep(building, points).error)
    expected[[3, 5]] = np.inf
    assert_array_equal(table.error, expected)


def test_real_and_common_points_off_the_axis():
    plant, rng = oracles.random_plant(0, 12), np.random.default_rng(0)
    values = rng.uniform(0.1, 2, (40, 3)) + 1j * rng.uniform(0.3, 6, (40, 3)) * [
        1,
        0,
        1,
    ]
    table = jaxmm.sweep(plant, Points(values))
    check_against_projection(plant, Points(values), table)
    assert table.stable.any()


def test_tiny_errors_on_a_plant_without_eigenvectors():
    plant = jaxmm.StateSpace(0.1 * np.eye(5, k=1) - np.eye(5), np.ones(5), np.ones(5))
    values = np.random.default_rng(0).uniform(0.3, 3, (6, 6))
    table = jaxmm.sweep(plant, Points(values[:, :3], values[:, 3:]))
    angles = (np.arange(400) + 0.5) * np.pi / 800
    s, weights = 1j * np.tan(angles), 1 / np.cos(angles)
    full = oracles.transfer(plant, s)[:, 0, 0] * weights
    for row, error in zip(values, table.error, strict=True):
        small = oracles.transfer(oracles.projection(plant, row[:3], row[3:])[0], s)
        expected = np.linalg.norm(full - small[:, 0, 0] * weights) / np.linalg.norm(
            full
        )
        assert error == pytest.approx(expected, rel=1e-3) and expected < 1e-5


@pytest.mark.filterwarnings("ignore::jaxmm.ModelWarning")
def test_several_channels_in_discrete_time_batch_equals_loop():
    plant = oracles.random_plant(0, 8, 2, 3, dt=0.2)
    points = jaxmm.random_points(plant, 3, 24)
    table = jaxmm.sweep(plant, points)
    expected = [
        oracles.h2_error(plant, jaxmm.interpolate(plant, points[k])) for k in range(24)
    ]
    assert_allclose(table.error, expected, rtol=1e-6)
    assert table.stable.any()
    assert_allclose(
        jax.jit(lambda p: jaxmm.sweep(plant, p).error)(points), expected, rtol=1e-6
    )


def test_more_points_than_states():
    table = jaxmm.sweep(oracles.random_plant(0, 3), Points([[1j, 2j]], [[3j, 4j]]))
    assert table.status[0] == Status.ILL_CONDITIONED and table.error[0] == np.inf
