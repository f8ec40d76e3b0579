import jax
import numpy as np
import oracles
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import jaxmm
from jaxmm import Points, Status
from jaxmm._core.factored import factor
from jaxmm._search.sweep.by_polynomials import polynomial_scorer


def check_against_projection(plant, points, table):
    conditions = []
    points = jax.tree.map(np.asarray, points)
    columns = np.asarray(table.error), np.asarray(table.status)
    for index, (error, status) in enumerate(zip(*columns, strict=True)):
        one = jax.tree.leaves(jax.tree.map(lambda x, k=index: x[k], points))
        model, condition = oracles.projection(plant, *one)
        conditions.append(condition)
        if status == Status.ILL_CONDITIONED:
            assert condition > 1e9 and error == np.inf
        else:
            assert error == pytest.approx(oracles.h2_error(plant, model), rel=1e-3)
    assert_array_equal(table.stable, np.isfinite(table.error))
    return np.array(conditions)


@pytest.mark.slow
@pytest.mark.usual_compiler
def test_errors_agree_with_projection_ill_conditioned_sets_included(building):
    points = jaxmm.random_points(building, 20, 1500, band=(3, 90))
    table = jaxmm.sweep(building, points, keep=2)
    conditions = check_against_projection(building, points, table)
    assert np.sum(conditions > 1e12) > 10 and 0.15 < np.mean(table.stable) < 0.35
    errors = [oracles.h2_error(building, model) for model in table.models]
    assert_allclose(errors, np.sort(table.error)[:2], rtol=1e-4)
    assert table.best[0] == np.argmin(table.error)


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("dt, modal", [(None, True), (0.2, True), (None, False)])
def test_polynomials_settle_the_unstable_sets_of_several_channels(dt, modal):
    """With directions, a real point, and a point that both sides have."""
    plant, rng = oracles.random_plant(2, 14, 3, 2, dt=dt), np.random.default_rng(0)
    if not modal:
        A, B, C = oracles.matrices(plant)
        A = np.block([[A, np.eye(14)], [0 * A, A]])
        plant = jaxmm.StateSpace(A, np.vstack([B, B]), np.hstack([C, C]))
    s = rng.uniform(0, 1, (2, 64, 3)) + 1j * rng.uniform(0.3, 9, (2, 64, 3)) * [1, 0, 1]
    s[1, :, 2] = s[0, :, 2]
    lines = [rng.normal(size=(64, 3, count, 2)) @ [1, 1j] for count in (3, 2)]
    points = Points(*(s if dt is None else np.exp(s * dt)), *lines)
    score = jax.jit(lambda p: polynomial_scorer(factor(plant), p)(p))(points)
    leaves = zip(*map(np.asarray, jax.tree.leaves(points)), strict=True)
    models = [oracles.projection(plant, *one)[0] for one in leaves]
    stable = np.isfinite([oracles.h2_error(plant, model) for model in models])
    assert 5 < stable.sum() < 59
    assert_array_equal(score.uncertain, stable)
    assert_array_equal(score.status[~stable], Status.UNSTABLE)


@pytest.mark.slow
def test_one_channel_in_discrete_time():
    plant = oracles.random_plant(0, 12, dt=0.2)
    points = jaxmm.random_points(plant, 5, 60)
    table = jaxmm.sweep(plant, points)
    check_against_projection(plant, points, table)
    assert table.stable.any()


@pytest.mark.slow
def test_small_errors_beside_a_sharp_resonance():
    """The model takes the resonance, so its error is known from the rest alone."""
    A, B, C = oracles.matrices(oracles.random_plant(0, 6))
    peak = np.array([[-1e-4, 20], [-20, -1e-4]]), np.ones((2, 1)), np.ones((1, 2))
    plant = jaxmm.StateSpace(
        scipy.linalg.block_diag(A, peak[0]),
        np.vstack([1e-3 * B, peak[1]]),
        np.hstack([C, peak[2]]),
    )
    values = np.random.default_rng(0).uniform(0.5, 4, (40, 2)) * (0.3 + 1j)
    points = Points(np.column_stack([values, np.full(40, 1e-4 + 20j)]))
    errors = np.asarray(jaxmm.sweep(plant, points).error)
    assert np.sum(errors < 1e-5) > 10
    angles = (np.arange(4000) + 0.5) * np.pi / 8000
    s, weights = 3j * np.tan(angles), 3 / np.cos(angles) ** 2 / 8000
    full = oracles.transfer(plant, s).ravel()
    for index in np.argsort(errors)[:5]:
        row = np.asarray(points.direct[index])
        miss = (
            full - oracles.transfer(oracles.projection(plant, row, row)[0], s).ravel()
        )
        expected = np.sqrt(weights @ np.abs(miss) ** 2)
        norm = oracles.h2_norm(*oracles.matrices(plant))
        assert errors[index] == pytest.approx(expected / norm, rel=1e-4)


@pytest.mark.slow
def test_the_best_are_kept_under_jit():
    plant = oracles.random_plant(0)
    sets = jaxmm.random_points(plant, 4, 6, seed=1)
    eager = jaxmm.sweep(plant, sets, keep=6)
    traced = jax.jit(lambda p: jaxmm.sweep(plant, p, keep=6))(sets)
    stable = len(eager.best)
    assert 0 < stable < 6 and "least relative H2 error" in repr(traced)
    assert_array_equal(traced.best[:stable], eager.best)
    for model, index in zip(traced.models[:stable], eager.best, strict=True):
        error = oracles.h2_error(plant, model)
        assert error == pytest.approx(float(eager.error[index]), rel=1e-6)
    assert np.isnan(traced.models[-1].A).all()
    assert jax.jit(lambda t: t.error[np.array(t.best)])(eager).shape == (stable,)


@pytest.mark.slow
def test_a_family_of_plants_in_bad_units_with_an_unstable_one():
    A, B, C = oracles.matrices(oracles.random_plant(0))
    units = 10.0 ** np.arange(-8, 8, 2)[:, None]
    sets = jaxmm.random_points(oracles.random_plant(0), 4, 12)

    def member(shift, units=1.0):
        moved = (A + shift * np.eye(8)) * units / np.transpose(units)
        return jaxmm.StateSpace(moved, B * units, C / np.transpose(units))

    shifts = np.array([0.0, -0.5, 1.0])
    tables = jax.vmap(lambda shift: jaxmm.sweep(member(shift, units), sets))(shifts)
    for k in range(2):
        table = jax.tree.map(lambda x, k=k: x[k], tables)
        check_against_projection(member(shifts[k]), sets, table)
    assert_array_equal(tables.status[2], Status.INVALID)
    assert "Sweep of 36 set(s)" in repr(tables)
