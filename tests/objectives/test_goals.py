"""The value of an objective, on the host and under tracing, and what it refuses."""

import control
import equinox as eqx
import jax
import numpy as np
import oracles
import pytest
import scipy.integrate
import scipy.io
import scipy.linalg
import scipy.signal

import jaxmm
from experiments.panels import panel_error
from jaxmm import H2, Peak, StateSpace
from jaxmm._methods.method import bind
from jaxmm._objectives import nodes
from jaxmm._objectives.weighted import WeightedError

pytestmark = pytest.mark.filterwarnings("error")

LAG = StateSpace(-2, 2, 1, 0.1)


def pair(inputs=1, outputs=1, dt=None):
    plant = oracles.random_plant(3, 10, inputs, outputs)
    systems = plant, oracles.balanced_truncation(plant, 4)
    if dt is None:
        return systems
    return [StateSpace(scipy.linalg.expm(dt * x.A), x.B, x.C, dt=dt) for x in systems]


@pytest.mark.parametrize("norm", [H2, Peak])
@pytest.mark.parametrize("dt", [None, 0.2])
@pytest.mark.parametrize("channels", [(1, 1), (3, 2), (2, 3)])
@pytest.mark.parametrize(
    "options",
    [
        {},
        dict(focus=(1, 3)),
        dict(focus=[(4, np.inf), (0, 0.5)], equalize=True),
        dict(focus=(0.5, 6), relative=True),
        dict(focus=(0.5, 6), relative=True, equalize=True),
        dict(output_weight="lag", input_weight="gains"),
    ],
    ids=lambda options: "-".join(options),
)
def test_the_error_is_that_of_its_definition(norm, dt, channels, options):
    plant, model = pair(*channels, dt)
    if "output_weight" in options:
        lag = LAG if dt is None else StateSpace(0.6, 0.4, 1, dt=dt)
        options = dict(output_weight=lag, input_weight=np.arange(1.0, plant.inputs + 1))
    goal = norm(**options)
    expected = panel_error(goal, plant, model)
    assert goal(plant, model) == pytest.approx(
        expected, rel=2e-3 if norm is Peak else 1e-6
    )


def test_closed_forms():
    plant, nothing = StateSpace(-1, 1, 1), StateSpace(-1, 0, 0)
    # |1/(s + 1) − 1/(s + 2)|² is a third of the difference of the two squares.
    model, (low, high) = StateSpace(-2, 1, 1), (0.3, 7.0)
    first, second = (
        np.diff(np.arctan(np.array([low, high]) / a))[0] / a for a in (1, 2)
    )
    assert H2((low, high))(plant, model) == pytest.approx(
        np.sqrt((1 - second / first) / 3)
    )
    assert Peak()(plant, model) == pytest.approx(0.5)
    assert Peak(relative=True, focus=(2, 9))(plant, model) == pytest.approx(8**-0.5)
    assert H2((low, high))(plant, nothing) == pytest.approx(1)
    assert H2()(plant, model) == jaxmm.h2_error(plant, model)


def test_d_counts_wherever_the_norm_is_finite():
    plant, model = StateSpace(-1, 1, 1, 1.0), StateSpace(-1, 1, 1)
    assert Peak()(plant, model) == pytest.approx(0.5)
    assert H2((1e4, 1e5))(plant, model) == pytest.approx(1, rel=1e-6)
    assert H2(equalize=True)(plant, model) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("damping", [1e-3, 1e-9])
def test_a_sharp_resonance_of_the_model_is_seen(damping):
    plant, w = StateSpace(-1, 1, 1), 3.217
    A = scipy.linalg.block_diag(-1, [[-damping, w], [-w, -damping]])
    model = StateSpace(A, [1, 0, damping], [1, 1, 0])  # adds a peak of 1/2
    assert Peak()(plant, model) == pytest.approx(0.5, rel=1e-3)
    squared = np.pi * damping / 4 / (np.arctan(5) - np.arctan(1))
    assert H2((1, 5))(plant, model) == pytest.approx(np.sqrt(squared), rel=2e-3)


@pytest.mark.parametrize(
    "goal", [Peak(), Peak((1, 4), output_weight=LAG), Peak((0.5, 6), relative=True)]
)
def test_the_hamiltonian_test_finds_the_peak_without_a_grid(goal, monkeypatch):
    plant, model = pair(2, 2)
    measure = WeightedError(goal, bind(plant).reference).measure
    edges = lambda _, band: np.clip([1e-9, 1e9], *band)  # noqa: E731
    monkeypatch.setattr(nodes, "grid", edges)
    monkeypatch.setattr(nodes, "_ROUNDS", 0)
    found = measure.certified(model)
    assert found == pytest.approx(panel_error(goal, plant, model), rel=2e-3)


def test_the_reported_peak_and_its_bound(building):
    result = jaxmm.reduce(building, 10)
    error = building.to_control() - result.model.to_control()
    gains = [
        control.norm(x, "inf", tol=1e-8, method="scipy")
        for x in (error, building.to_control())
    ]
    assert result.peak_error == pytest.approx(gains[0] / gains[1], rel=1e-4)
    published = scipy.io.loadmat(oracles.data_file("slicot/build.mat"))["hsv"].ravel()
    assert result.peak_bound == pytest.approx(published[10] / gains[1], rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "norm, options",
    [(H2, dict(focus=(0.5, 6), relative=True)), (Peak, dict(focus=(1, np.inf)))],
)
def test_derivatives_in_plant_model_and_weight(norm, options):
    plant, model = pair(2, 2)

    def error(x):
        moved = eqx.tree_at(lambda s: s.A, plant, x[0] * plant.A)
        small = eqx.tree_at(lambda s: s.A, model, x[1] * model.A)
        goal = norm(output_weight=StateSpace(-x[2], 2, 1, 0.1), **options)
        return goal(moved, small)

    x = np.array([1.0, 1.0, 2.0])
    value, slope = jax.jit(jax.value_and_grad(error))(x)
    goal = norm(output_weight=LAG, **options)
    assert value == pytest.approx(panel_error(goal, plant, model), rel=1e-3)
    expected = oracles.finite_differences(lambda x: float(error(x)), x, 1e-4)
    assert slope == pytest.approx(expected, rel=5e-3, abs=2e-5)


@pytest.mark.slow
def test_an_unstable_model_spoils_no_batch():
    (plant, model), goal = pair(), H2((1, 3))

    def error(shift):
        return goal(plant, StateSpace(model.A + shift * np.eye(4), model.B, model.C))

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(error)))(
        np.array([0, 9, np.nan])
    )
    assert values[0] == pytest.approx(panel_error(goal, plant, model), rel=1e-6)
    assert np.isposinf(values[1:]).all() and np.isfinite(slopes).all()
    assert error(9.0) == np.inf


def test_equalize_does_not_see_units():
    plant, model = pair(2, 2)
    rescaled = [
        StateSpace(x.A, x.B * np.array([1e-6, 1]), x.C * np.array([[1], [1e9]]))
        for x in (plant, model)
    ]
    for goal in (H2(equalize=True), Peak(equalize=True)):
        assert goal(*rescaled) == pytest.approx(float(goal(plant, model)), rel=1e-6)


def test_overlapping_bands_count_once():
    assert H2([(3, 5), (1, 4), (7, 8)]).focus == ((1, 5), (7, 8))


def test_a_weight_may_have_an_undamped_pole_outside_the_band():
    goal, systems = H2((1, 3), input_weight=scipy.signal.lti([1], [1, 0])), pair()
    assert goal(*systems) == pytest.approx(panel_error(goal, *systems), rel=1e-6)


@pytest.mark.parametrize(
    "options, dt, message",
    [
        (dict(focus=(3, 1)), None, r"reversed. Give it as \(1, 3\)"),
        (dict(focus=(3, 3)), None, r"empty.*match=\[3\]"),
        (dict(focus=[]), None, "Give a band"),
        (dict(focus=(-1, 3)), None, "0 ≤ low < high"),
        (dict(focus=(1, np.nan)), None, "0 ≤ low < high"),
        (dict(focus=(1, 20)), 0.2, "above the Nyquist frequency, 15.708"),
        (dict(focus=(np.pi / 0.2, np.inf)), 0.2, "starts at the Nyquist"),
        (dict(focus=(1, np.inf), relative=True), None, "End the band"),
        (dict(relative="yes"), None, "True or False"),
        (dict(output_weight=np.eye(3)), None, "weight is 3×3.*2 inputs"),
        (dict(input_weight=[[1], [2]], relative=True, focus=(1, 2)), None, "2×2"),
        (dict(input_weight=0), None, "is zero"),
        (dict(input_weight=LAG), 0.2, "plant's time step"),
        (dict(input_weight=StateSpace(0, 1, 1)), None, "undamped pole at 0 rad/s"),
        (dict(input_weight=StateSpace(1, 1, 1, dt=0.2)), 0.2, "undamped pole at 0 "),
        (dict(input_weight=control.tf(1, [1, 0, 9])), None, "undamped pole at 3 "),
        (dict(input_weight=control.tf([1, 0], 1)), None, "as many poles as zeros"),
    ],
)
def test_a_bad_request_gets_its_remedy(options, dt, message):
    with pytest.raises(jaxmm.InputError, match=message):
        H2(**options)(*pair(2, 2, dt))


@pytest.mark.slow
def test_a_traced_band_error_on_a_plant_with_no_modal_form():
    plant = oracles.defective_plant()
    model, objective = oracles.random_plant(2, 3), H2(focus=(0.5, 3.0))
    w = np.linspace(0.5, 3.0, 4001)
    own, other = (oracles.transfer(x, 1j * w).ravel() for x in (plant, model))
    squares = [scipy.integrate.simpson(abs(x) ** 2, x=w) for x in (own - other, own)]
    found = jax.jit(lambda model: objective(plant, model))(model)
    assert found == pytest.approx(np.sqrt(squares[0] / squares[1]), rel=1e-5)
