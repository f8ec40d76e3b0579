import io

import matplotlib.pyplot as plt
import numpy as np
import oracles
import pytest
import scipy.signal
from numpy.testing import assert_allclose

import jaxmm
from jaxmm import Points, StateSpace
from jaxmm.plot import bode


def decibels(values):
    return 20 * np.log10(np.abs(values))


def pair(inputs=1, outputs=1, dt=None):
    return [oracles.random_plant(0, n, inputs, outputs, dt) for n in (8, 2)]


@pytest.mark.parametrize("inputs, outputs", [(3, 2), (1, 5)])
def test_each_channel_has_a_small_plot(line, inputs, outputs):
    plant, model = pair(inputs, outputs)
    ax = bode(plant, model, hertz=True)
    ax.figure.savefig(io.BytesIO(), dpi=20)
    panels = {panel.get_title(): panel for panel in ax.figure.axes[1:]}
    assert len(panels) == inputs * outputs and len(ax.lines) == 3
    assert ax.get_xlabel() == "frequency (Hz)"
    s = 2j * np.pi * line(ax, "plant").get_xdata()
    full, small = oracles.transfer(plant, s), oracles.transfer(model, s)
    for row, column in np.ndindex(outputs, inputs):
        panel = panels[f"input {column + 1} → output {row + 1}"]
        for label, x in (("plant", full), ("model", small), ("error", full - small)):
            drawn = line(panel, label).get_ydata()
            assert_allclose(drawn, decibels(x[:, row, column]), atol=1e-8)


def test_many_channels_have_a_map_of_their_errors():
    gains = np.arange(1.0, 21).reshape(4, 5)
    gains[0, 1] = 0
    plant, model = (StateSpace(-np.eye(5), np.eye(5), C) for C in (gains, gains + 1))
    [image] = bode(plant, model).figure.axes[1].images
    assert_allclose(
        image.get_array().filled(np.nan), 1 / np.where(gains, gains, np.nan)
    )


def test_scattering_parameters_are_named_and_the_worst_is_enlarged(line):
    model, frequencies = pair(2, 2)[1], np.linspace(0, 9e3, 50)
    values = oracles.transfer(model, 1j * frequencies) + [[0, 0], [0.5, 0]]
    ax = bode(jaxmm.FrequencyResponse(frequencies, values, kind="scattering"), model)
    assert [x.get_title() for x in ax.figure.axes[1:]] == ["S11", "S12", "S21", "S22"]
    assert "S21" in ax.get_ylabel() and ax.get_xlabel() == "frequency (krad/s)"
    assert ax.xaxis.get_major_formatter()(4000.0) == "4"
    assert_allclose(line(ax, "error").get_ydata(), decibels(0.5))


@pytest.mark.parametrize("dt", [None, 0.1])
def test_only_points_on_the_axis_stand_on_the_curve(line, dt):
    plant, model = pair(dt=dt)
    s = np.array([2j, 0.6 + 0.8j, 0])
    ax = bode(plant, model, Points(s if dt is None else np.exp(s * dt)), hertz=True)
    gain = oracles.transfer(plant, 2j if dt is None else np.exp(2j * dt))
    on_curve = [[1 / np.pi, decibels(gain).item()]]
    assert_allclose(line(ax, "direct points").get_xydata(), on_curve)
    above = line(ax, "direct points (off axis)")
    assert_allclose(above.get_xdata(), [0.5 / np.pi])
    height = above.get_transform().transform(above.get_xydata())[0, 1]
    curves = (ax.transData.transform(x.get_xydata())[:, 1] for x in ax.lines[:3])
    assert height > max(map(np.nanmax, curves))
    assert_allclose(line(ax, "direct points (at 0)").get_xdata(), ax.get_xlim()[0])


def test_a_tangential_point_is_not_drawn_as_a_match(line):
    ax = bode(*pair(2, 2), Points([2j]), ax=plt.subplots()[1])
    assert line(ax, "direct").get_transform() is ax.get_xaxis_transform()
    assert len(ax.figure.axes) == 1


@pytest.mark.parametrize("zero, delay, step", [(1.1, 0, 90), (9, 0, 90), (9, 2, 180)])
def test_phase_ticks_are_at_right_angles(line, zero, delay, step):
    lag, grid = StateSpace(-1, 1, zero - 1, 1), np.geomspace(0.01, 6, 200)
    phase = bode(lag, lag, delay=delay, frequencies=grid).figure.axes[1]
    low, high = phase.get_ylim()
    ticks = [tick for tick in phase.get_yticks() if low <= tick <= high]
    assert 2 <= len(ticks) <= 6 and set(np.diff(ticks)) == {step}
    assert ticks[0] % step == 0
    expected = np.arctan(grid / zero) - np.arctan(grid) - delay * grid
    assert_allclose(line(phase, "model").get_ydata(), np.degrees(expected))


def test_a_narrow_mode_that_the_model_lacks_is_drawn_to_its_peak(line):
    plant = StateSpace([[0, 1], [-9, -6e-5]], [0, 1], [1, 0])
    ax = bode(plant, StateSpace(-1, 1, 1))
    assert line(ax, "plant").get_ydata().max() == pytest.approx(decibels(1 / 18e-5))


def test_the_estimate_of_a_black_box_has_its_dead_time(line):
    decay = np.exp(-0.1)
    numerator = [0] * 11 + [1 - decay]
    box = jaxmm.BlackBox(
        lambda u: scipy.signal.lfilter(numerator, [1, -decay], u, 0), 0.1
    )
    ax = bode(box, StateSpace(-1, 1, 1), delay=1.0)
    grid, phase = line(ax.figure.axes[1], "plant (estimate)").get_data()
    assert_allclose(phase, -np.degrees(np.arctan(grid) + grid), atol=1)
    assert line(ax, "error").get_ydata().max() < -40


def test_a_map_counts_only_the_focus():
    # Each channel's error is 1 / (s + 100), and the plant is 1 / (s + 1).
    B, C = np.ones((1, 11)), np.ones((2, 1))
    plant = StateSpace(-1, B, C)
    model = StateSpace(np.diag([-1, -100]), np.vstack([B, B]), np.hstack([C, C]))
    ax = bode(plant, model, objective=jaxmm.H2((3, 4))).figure.axes[1]
    assert "in the focus" in ax.get_title() and not ax.texts
    assert_allclose(ax.images[0].get_array(), abs((3j + 1) / (3j + 100)))


def test_frequencies_outside_the_focus_have_no_weighted_error(line):
    ax = bode(*pair(), objective=jaxmm.H2((3, 4)), frequencies=[1, 2])
    assert np.isnan(line(ax, "weighted").get_ydata()).all()


def test_long_names_take_two_lines_and_a_silent_channel_is_drawn():
    names = dict(input_names=["a" * 40, "b"], output_names=["c" * 10])
    system = StateSpace(-1, [[1, 0]], 1, **names)
    titles = [ax.get_title() for ax in bode(system, system).figure.axes[1:]]
    assert titles == [f"{'a' * 40}\n→ {'c' * 10}", f"b → {'c' * 10}"]
