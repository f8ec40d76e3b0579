import io
import types

import jax
import matplotlib.image
import numpy as np
import oracles
import pytest
import scipy.io
from rich.console import Console

import jaxmm
from experiments import paper
from experiments.paper_study import Study

AT = 1j * np.append(oracles.PAPER_DIRECT, oracles.PAPER_SWAPPED)


def miss(plant, model):
    published = scipy.io.loadmat(oracles.data_file("slicot/build.mat"))["mag"]
    errors = oracles.transfer(plant, AT) - oracles.transfer(model, AT)
    return np.abs(errors).max() / published.max()


@pytest.mark.parametrize("estimator", [None, "least_squares"])
def test_the_two_experiments_match_at_the_papers_points(building, estimator):
    method = jaxmm.Experiment(25.0, 40.0, 0.1, 60, estimator=estimator)
    with pytest.warns(jaxmm.ModelWarning) as caught:
        model = jaxmm.interpolate(building, jaxmm.Points(AT[:10], AT[10:]), method)
    assert ["unstable" in str(warning.message) for warning in caught] == [True]
    assert miss(building, model) <= 2e-3


@pytest.mark.slow
def test_the_default_estimator_at_20_db(building):
    study = Study(building)
    default = jaxmm.Experiment(time=40.0, noise=20, key=jax.random.key(0))
    estimate = jax.jit(lambda record: jaxmm.realize(default.estimator(record)))
    misses = [miss(building, estimate(record)) for record in study.noisy_records()]
    assert len(set(misses)) == 10
    assert np.median(misses) <= 0.02


@pytest.mark.slow
def test_the_report_and_the_four_figures(building, tmp_path, monkeypatch):
    # The search has tests of its own, and would be most of the time of this one.
    def search(plant, order, on_axis):
        points, lag = jaxmm.Points(AT[10:], AT[:10]), jaxmm.StateSpace(-1, 1, 0.01)
        return types.SimpleNamespace(points=points, model=lag, error=0.25)

    monkeypatch.setattr(jaxmm, "reduce", search)
    text = io.StringIO()
    paper.reproduce(building, tmp_path / "new", Console(file=text, width=200))
    for phrase in ("7.7e-06", "off by 0.71", "4 unstable poles", "6.69", "0.2500"):
        assert phrase in text.getvalue()
    for name in ("errors", "surface", "bode", "points"):
        assert matplotlib.image.imread(tmp_path / "new" / f"{name}.png").std() > 0.05


def test_the_bode_figure_has_its_legend_apart_and_starts_at_one(building):
    study, lag = types.SimpleNamespace(plant=building), jaxmm.StateSpace(-1, 1, 0.01)
    study.points = jaxmm.Points(AT[:10], AT[10:])
    figure = paper.figures.bode(study, lag, lag)
    figure.draw_without_rendering()
    [legend] = figure.legends
    for axes in figure.axes:
        assert axes.get_xlim()[0] == 1 and axes.get_legend() is None
        assert not legend.get_window_extent().overlaps(axes.get_tightbbox())
    assert "0.01 rad/s" in legend.get_texts()[-1].get_text()


def test_a_missing_file_is_one_line(tmp_path, capsys):
    arguments = ["--data", str(tmp_path / "none.mat"), "--out", str(tmp_path / "out")]
    assert paper.main(arguments) == 2
    assert "none.mat" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
