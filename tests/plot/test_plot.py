import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import oracles
import pytest
import scipy.signal
from numpy.testing import assert_allclose

import jaxmm


@pytest.fixture
def ax():
    figure, axes = plt.subplots()
    yield axes
    figure.canvas.draw()
    assert axes.get_legend() is not None and axes.get_xlabel() and axes.get_ylabel()
    plt.close(figure)


@pytest.mark.parametrize("channels, dt", [((1, 1), None), ((2, 3), 0.2)])
def test_bode_draws_the_singular_values_and_the_error(ax, line, channels, dt):
    plant = oracles.random_plant(0, 8, *channels, dt)
    result = jaxmm.reduce(plant, 5)
    assert jaxmm.plot.bode(plant, result.model, result.points, ax=ax) is ax
    frequencies = line(ax, "plant").get_xdata()
    s = 1j * frequencies if dt is None else np.exp(1j * frequencies * dt)
    full, small = oracles.transfer(plant, s), oracles.transfer(result.model, s)
    for label, values in (("plant", full), ("model", small), ("error", full - small)):
        expected = 20 * np.log10(np.linalg.norm(values, 2, axis=(1, 2)))
        assert_allclose(line(ax, label).get_ydata(), expected, atol=1e-8)
    assert len(line(ax, "direct").get_xdata()) == len(result.points.direct)


def test_channel_names_are_not_parsed_as_mathematics(ax):
    system = jaxmm.StateSpace(-1, 1, 1, input_names=[r"$\bad{$"], output_names=["_y"])
    jaxmm.plot.bode(system, jaxmm.StateSpace(-2, 1, 1), ax=ax)
    jaxmm.plot.bode(system, system, ax=ax)
    assert r"$\bad{$" in ax.get_ylabel()


def test_poles_and_points(ax, line):
    jaxmm.plot.poles(jaxmm.StateSpace(-2, 1, 1), jaxmm.Points([1 + 3j]), ax=ax)
    assert_allclose(line(ax, "model").get_xydata(), [[-2, 0]])
    assert_allclose(line(ax, "direct").get_xydata(), [[1, 3], [1, -3]])


def test_validation(ax, line):
    plant, u = oracles.random_plant(0), np.random.default_rng(0).normal(size=200)
    y = np.asarray(plant.simulate(u, 0.1))[:, 0]
    jaxmm.plot.validation(jaxmm.validate(plant, jaxmm.Record(u, y, 0.1)), ax=ax)
    assert_allclose(line(ax, "simulated, fit 100.0%").get_ydata(), y, atol=1e-8)


def test_convergence(ax, line):
    result = jaxmm.reduce(oracles.random_plant(0), 3)
    jaxmm.plot.convergence(result, ax=ax)
    assert line(ax, "each").get_ydata()[-1] == pytest.approx(result.error)
    assert np.all(np.diff(line(ax, "best").get_ydata()) <= 0)


def test_error_against_order(ax, line):
    result = jaxmm.reduce(oracles.random_plant(0), tol=0.3)
    jaxmm.plot.error_against_order(result, 0.3, ax=ax)
    orders, errors = line(ax, "best").get_data()
    assert min(np.array(orders)[np.array(errors) <= 0.3]) == result.model.order


def test_sweep_errors_counts_the_stable_sets(ax):
    errors = np.array([0.1, np.inf, 0.5, 0.2])
    jaxmm.plot.sweep_errors(jaxmm.Sweep(errors, errors < 1, errors > 1), ax=ax)
    assert sum(bar.get_height() for bar in ax.patches) == 3


@pytest.mark.parametrize("dt", [None, 0.2])
def test_bode_shades_the_bands_and_draws_the_weighted_error(ax, line, dt):
    plant, model = (oracles.random_plant(0, states, dt=dt) for states in (8, 2))
    goal = jaxmm.H2([(1, 2), (4, 9)], output_weight=3.0, relative=True)
    jaxmm.plot.bode(plant, model, objective=goal, ax=ax)
    spans = [(x.get_x(), x.get_x() + x.get_width()) for x in ax.patches]
    assert_allclose(spans, goal.focus)
    frequencies, drawn = line(ax, "weighted").get_data()
    s = 1j * frequencies if dt is None else np.exp(1j * frequencies * dt)
    ratios = 1 - oracles.transfer(model, s).ravel() / oracles.transfer(plant, s).ravel()
    inside = ~np.isnan(drawn)
    assert_allclose(drawn[inside], 20 * np.log10(3 * abs(ratios[inside])), atol=1e-5)
    assert not inside[(frequencies > 2.001) & (frequencies < 3.999)].any()
    assert inside.sum() > 400


def test_poles_in_discrete_time_beside_those_of_an_estimate(ax, line):
    box = jaxmm.BlackBox(
        lambda u: scipy.signal.lfilter([0, 1], [1, -0.8], u, axis=0), 0.1, discrete=True
    )
    jaxmm.plot.poles(jaxmm.StateSpace(0.5, 1, 1, dt=0.1), plant=box, ax=ax)
    assert_allclose(line(ax, "plant (estimate)").get_xydata(), [[0.8, 0]], atol=1e-6)
    assert_allclose(np.hypot(*ax.lines[-1].get_data()), 1)


def test_convergence_marks_unstable_steps(ax, line):
    result = jaxmm.reduce(oracles.random_plant(0), 3)
    result = dataclasses.replace(result, history=np.array([0.5, np.inf, 0.2]))
    jaxmm.plot.convergence(result, ax=ax)
    assert list(line(ax, "unstable").get_xdata()) == [1]
    assert list(line(ax, "best").get_ydata()) == [0.5, 0.5, 0.2]


def test_a_result_from_matrices_has_no_validation_to_draw():
    with pytest.raises(jaxmm.InputError, match="no validation"):
        jaxmm.plot.validation(None)
