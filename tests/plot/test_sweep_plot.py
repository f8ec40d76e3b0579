import matplotlib.pyplot as plt
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import jaxmm
from jaxmm._cli.main import run
from jaxmm.plot import sweep_points


def table_of(errors):
    return jaxmm.Sweep(errors, np.isfinite(errors), np.zeros(len(errors), int))


def histogram(ax, label):
    return next(x for x in ax.patches if x.get_label().startswith(label)).get_data()


@pytest.mark.parametrize("dt", [None, 0.01])
def test_the_best_sets_stand_out_from_all(line, dt):
    plant, frequencies = oracles.random_plant(0, dt=dt), np.geomspace(1, 100, 4001)
    s = 1j * frequencies[:, None]
    sets = jaxmm.Points(s if dt is None else np.exp(s * dt))
    errors = 0.1 + np.abs(np.log10(frequencies) - 1)
    ax = sweep_points(plant, sets, table_of(errors), hertz=True)
    heights, edges, _ = histogram(ax, "the best 200 sets")
    best = frequencies[np.argsort(errors)[:200]] / (2 * np.pi)
    assert_allclose(heights, 2 * np.histogram(best, edges)[0] / 200)
    everywhere = histogram(ax, "all 4,001 sets").values
    assert_allclose(everywhere[5:-5], np.log10(edges[1] / edges[0]), rtol=0.05)
    gain = abs(oracles.transfer(plant, 10j if dt is None else np.exp(10j * dt)).item())
    marked = line(ax.figure.axes[0], "best set's direct").get_xydata()
    assert_allclose(marked, [[5 / np.pi, 20 * np.log10(gain)]])


@pytest.mark.parametrize(
    "errors, message", [([0.1], "these 2 sets"), ([np.inf, np.inf], "No set")]
)
def test_a_table_that_cannot_be_drawn(errors, message):
    sets = jaxmm.Points([[1j], [2j]])
    with pytest.raises(jaxmm.InputError, match=message):
        sweep_points(oracles.random_plant(0), sets, table_of(np.array(errors)))


@pytest.mark.slow
def test_the_command_draws_the_same_after_it_resumes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plant = oracles.random_plant(0)
    jaxmm.save("plant.npz", plant)
    command = "sweep plant.npz --order 2 --sets 3000 --table t.csv"
    assert run(command.split()) == 0
    assert run(f"{command} --plot a.png --hertz".split()) == 0
    ax = next(x for x in plt.gcf().axes if x.get_ylabel() == "points per set")
    errors = np.asarray(
        jaxmm.sweep(plant, sets := jaxmm.random_points(plant, 2, 3000)).error
    )
    best = np.argsort(errors)[: np.isfinite(errors).sum() // 20]
    hertz = np.abs(np.hstack([sets.direct, sets.swapped])[best]) / (2 * np.pi)
    heights, edges, _ = histogram(ax, f"the best {len(best)} sets")
    assert_allclose(heights, np.histogram(hertz, edges)[0] / len(best))
