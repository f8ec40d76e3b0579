"""`sweep` and `optimize` for an objective or a loss."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest

import jaxmm
from experiments.panels import panel_error, peak_gain

PLANT = oracles.random_plant(3, 12)
SETS = jaxmm.random_points(PLANT, 4, 40, band=(0.5, 6))


def models():
    return [
        oracles.projection(PLANT, x, y)[0]
        for x, y in zip(SETS.direct, SETS.swapped, strict=True)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("goal", [jaxmm.H2((2, 5)), jaxmm.Peak()])
def test_a_sweep_scores_each_stable_set_in_the_objective(goal):
    table = jaxmm.sweep(PLANT, SETS, objective=goal)
    stable = [np.linalg.eigvals(x.A).real.max() < 0 for x in models()]
    expected = [
        panel_error(goal, PLANT, x) if ok else np.inf
        for x, ok in zip(models(), stable, strict=True)
    ]
    assert 3 < sum(stable) < 37 and np.array_equal(table.stable, stable)
    assert table.error == pytest.approx(np.array(expected), rel=2e-3)


@pytest.mark.slow
def test_a_loss_is_compiled_once_unless_it_changes(compilations):
    point = [1.0]

    def loss(plant, model):
        return jnp.abs(plant.transfer(point[0]) - model.transfer(point[0]))

    def check():
        table = jaxmm.sweep(PLANT, SETS, objective=loss)
        values = [oracles.transfer(x, point[0]).item() for x in (PLANT, *models())]
        expected = np.abs(np.array(values[1:]) - values[0])
        assert table.error[table.stable] == pytest.approx(
            expected[table.stable], rel=1e-6
        )

    check()
    compilations.clear()
    check()
    assert len(compilations) <= 1  # the loss alone is lowered, to compare it
    point[0] = 2.0
    check()


@pytest.mark.slow
def test_optimize_lowers_the_objective_and_keeps_the_gain_sane():
    goal = jaxmm.H2((3, 4))
    start = SETS[int(np.argmin(jaxmm.sweep(PLANT, SETS).error))]
    result = jaxmm.optimize(PLANT, start, objective=goal, steps=300)
    assert result.error == pytest.approx(
        panel_error(goal, PLANT, result.model), rel=1e-4
    )
    assert result.error < 0.5 * panel_error(
        goal, PLANT, jaxmm.interpolate(PLANT, start)
    )
    assert peak_gain(result.model) <= 2 * peak_gain(PLANT)
    assert result.overall_error == pytest.approx(oracles.h2_error(PLANT, result.model))


@pytest.mark.slow
def test_an_objective_lowers_for_a_gpu():
    goal = jaxmm.Peak((1, 4), relative=True)
    traced = jax.jit(lambda x: jaxmm.sweep(PLANT, x, objective=goal).error).trace(SETS)
    assert "lapack" not in traced.lower(lowering_platforms=("cuda",)).as_text()
