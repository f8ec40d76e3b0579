import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmm
from jaxmm.plot import validation

LAG = jaxmm.StateSpace(-1, 1, 1)


def evidence(measured, simulated, starts=(0,)):
    times = np.arange(len(measured), dtype=float)
    signals = measured[:, None], simulated[:, None]
    return jaxmm.Validation(np.array([90.0]), times, *signals, np.array(starts))


@pytest.mark.parametrize("step", [False, True])
def test_only_samples_that_were_held_out_are_called_so(line, step):
    rng = np.random.default_rng(0)
    u = np.arange(200.0) >= 20 if step else rng.normal(size=200)
    y = np.asarray(LAG.simulate(1.0 * u, 0.1))[:, 0] + 0.01 * rng.normal(size=200)
    ax = validation(jaxmm.reduce(jaxmm.Record(1.0 * u, y, 0.1), 1).validation)
    measured, first = line(ax, "measured"), 0 if step else 150
    assert_allclose(measured.get_xydata(), np.c_[0.1 * np.arange(200), y][first:])
    assert ("held out" in measured.get_label()) == (not step)
    assert ("frequencies held out" in line(ax, "simulated").get_label()) == step
    residual = line(ax.figure.axes[1], "residual").get_ydata()
    assert_allclose(residual, y[first:] - line(ax, "simulated").get_ydata())


def test_experiments_are_not_joined_and_a_lone_sample_shows(line):
    measured = np.array([1, 2, np.nan, 4, 5, 6])
    drawn = line(validation(evidence(measured, np.ones(6), [0, 4])), "measured")
    assert drawn.get_label() == "measured"
    assert_array_equal(drawn.get_ydata(), [1, 2, np.nan, 4, np.nan, 5, 6])
    assert np.flatnonzero(drawn.get_markevery()).tolist() == [3]


def test_a_long_record_keeps_its_extremes_and_gets_a_detail(line):
    wave = np.sin(0.3 * np.arange(50_000))
    wave[45_000] = 3
    measured = np.where(np.arange(50_000) == 49_000, -7, wave)
    measured[:100] = np.nan
    whole, residual, detail = validation(evidence(measured, wave)).figure.axes
    times, values = line(whole, "measured").get_data()
    assert len(times) <= 20_000 and times[np.nanargmin(values)] == 49_000
    assert np.nanmax(values) == 3
    assert np.nanmin(line(residual, "residual").get_ydata()) == -7 - wave[49_000]
    times = line(detail, "measured").get_xdata()
    assert 44_800 < times[0] < 45_000 < times[-1] < 45_200


def test_small_numbers_have_no_factor_under_the_legend():
    small = evidence(np.array([-2e-6, 2e-6]), np.zeros(2))
    ax = validation(dataclasses.replace(small, output_names=("tilt",)))
    ax.figure.canvas.draw()
    assert ax.get_ylabel() == "tilt" and not ax.yaxis.get_offset_text().get_text()
    assert "−2e−6" in [label.get_text() for label in ax.get_yticklabels()]


def test_an_output_that_is_not_there():
    with pytest.raises(jaxmm.InputError, match="from 0 to 0"):
        validation(evidence(np.ones(3), np.ones(3)), 1)


def test_a_linear_model_is_drawn_beside_a_nonlinear_one(line):
    measured = np.array([1.0, 4.0, 9.0])
    nonlinear, linear = (
        evidence(measured, measured - 0.1),
        evidence(measured, np.r_[1.0, 5, 8]),
    )
    ax, residual = validation(nonlinear, linear=linear).figure.axes
    assert_array_equal(line(ax, "linear, fit 90.0%").get_ydata(), [1, 5, 8])
    assert_allclose(line(ax, "nonlinear").get_ydata(), [0.9, 3.9, 8.9])
    assert_array_equal(line(residual, "linear").get_ydata(), [0, -1, 1])
    with pytest.raises(jaxmm.InputError, match="other data"):
        validation(nonlinear, linear=evidence(-measured, measured))
