"""A user's own method chooses the points, and gives the model."""

import itertools

import combinations
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import scipy.optimize

import jaxmm
from jaxmm import estimators

RATES = np.array([0.5, 1.0, 3.0, 8.0])
PLANT = jaxmm.StateSpace(-np.diag(RATES), np.ones(4), np.ones(4))
AXIS = 1j * np.geomspace(0.05, 30, 12)


class Usual(jaxmm.AbstractMethod):
    def moments(self, plant, points):
        return jaxmm.moments(plant, points)


def scaled(moments, gain):
    """The moments of a plant that is `gain` times as strong."""
    parts = lambda m: (m.direct, m.two_sided, m.swapped)  # noqa: E731
    return eqx.tree_at(parts, moments, replace_fn=lambda x: gain * x)


class TooStrong(jaxmm.AbstractMethod):
    gain: float = 1.25

    def moments(self, plant, points):
        return scaled(jaxmm.moments(plant, points), self.gain)


def response(model):
    points = AXIS if model.dt is None else np.exp(AXIS * model.dt)
    return np.asarray(model.transfer(points))


def assert_is_the_methods(result, plant, method):
    own = jaxmm.interpolate(plant, result.points, method)
    np.testing.assert_allclose(response(result.model), response(own), rtol=1e-7)


@pytest.mark.slow
def test_the_points_are_those_of_least_error_for_the_method():
    """At order 1 a point is one number, so a scalar search gives the best."""

    def error(log_point):
        s = np.exp(log_point)
        value, slope = np.sum(1 / (s + RATES)), -np.sum(1 / (s + RATES) ** 2)
        model = jaxmm.StateSpace(s + value / slope, 1, -1.25 * value**2 / slope)
        return oracles.h2_error(PLANT, model)

    least = scipy.optimize.minimize_scalar(error, bounds=(-5, 3)).fun
    result = jaxmm.reduce(PLANT, 1, method=TooStrong())
    assert_is_the_methods(result, PLANT, TooStrong())
    assert result.error == pytest.approx(oracles.h2_error(PLANT, result.model))
    assert 1.05 * jaxmm.reduce(PLANT, 1).error < result.error < 1.001 * least
    for_exact_moments = -jaxmm.reduce(PLANT, 1).model.A.item()
    assert error(np.log(for_exact_moments)) > 1.03 * least


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "objective"),
    [
        *((kind, "H2") for kind in combinations.PLANTS if kind != "unstable"),
        *(("dense", name) for name in ("band", "peak", "loss")),
        ("record", "band"),
        ("samples", "peak"),
    ],
)
def test_the_model_is_that_of_the_moments(kind, objective):
    plant, objective = (
        combinations.plant_of(kind, 0),
        combinations.OBJECTIVES[objective],
    )
    result = jaxmm.reduce(plant, 2, objective=objective(), method=TooStrong(2.0))
    assert_is_the_methods(result, plant, TooStrong(2.0))
    assert result.error > 1.02 * jaxmm.reduce(plant, 2, objective=objective()).error


@pytest.mark.parametrize("kind", ["dense", "record", "black box", "simulator"])
@pytest.mark.slow
def test_the_usual_moments_give_the_usual_error(kind):
    plant = combinations.plant_of(kind, 0)
    own, usual = (jaxmm.reduce(plant, 4, method=x) for x in (Usual(), None))
    assert own.error == pytest.approx(usual.error, rel=0.02)
    assert own.objective == usual.objective


@pytest.mark.slow
def test_the_error_counts_the_noise_of_a_record():
    plant = jaxmm.StateSpace([[0, 1], [-30, -2]], [0, 30], [1, 0])
    rng = np.random.default_rng(0)
    u = rng.normal(size=600)
    y = np.ravel(plant.simulate(u, 0.02))
    record = jaxmm.Record(u, y + 0.01 * rng.normal(size=600), 0.02)
    result = jaxmm.reduce(record, 2, method=Usual())
    assert result.objective == "held-out error" and result.validation is not None
    assert result.error == pytest.approx(0.01 / y[450:].std(), rel=0.2)
    descended = jaxmm.optimize(record, result.points, steps=2)
    true = oracles.h2_error(plant, descended.model)
    assert descended.objective == "H2 error" and true / 4 < descended.error < 4 * true


def delayed(s):
    return 1 / (s + 1 + 0.8 * jnp.exp(-2 * s))


class FromFormula(jaxmm.AbstractMethod):
    """For pairs of points. The Loewner identity fails where the two sides meet."""

    def moments(self, plant, points):
        generators = points.generators()
        parts = lambda v: jnp.stack([v.real, v.imag], -1).ravel()  # noqa: E731
        direct = parts(delayed(points.direct))[None]
        swapped = parts(delayed(points.swapped))[:, None]
        both = estimators.loewner(direct, swapped, *generators)
        return jaxmm.Moments(direct, swapped, both, *generators)


@pytest.mark.slow
def test_a_formula_is_judged_on_samples():
    w = np.linspace(0, 6, 40)
    values = np.asarray(delayed(1j * w))
    plant = jaxmm.FrequencyResponse(w, values)
    result = jaxmm.reduce(plant, 4, method=FromFormula())
    at = np.append(result.points.direct, result.points.swapped)
    np.testing.assert_allclose(np.ravel(result.model.transfer(at)), delayed(at), 1e-6)
    miss = np.ravel(result.model.frequency_response(w)) - values
    assert result.error == pytest.approx(np.linalg.norm(miss) / np.linalg.norm(values))
    others = jaxmm.sweep(plant, jaxmm.random_points(plant, 4, 200), FromFormula())
    assert result.error < others.error.min() < np.inf


class NaNOffTheAxis(Usual):
    def moments(self, plant, points):
        on_axis = abs(jnp.append(points.direct, points.swapped).real).max() == 0
        return scaled(super().moments(plant, points), jnp.where(on_axis, 1, jnp.nan))


class Apart(Usual):
    def separation_for(self, plant):
        return 1.5


@pytest.mark.slow
@pytest.mark.parametrize(("method", "gap"), [(NaNOffTheAxis(), 0), (Apart(), 1.5)])
def test_only_points_that_the_method_admits_are_used(method, gap):
    result = jaxmm.reduce(PLANT, 2, method=method)
    direct, swapped = result.points.direct.item(), result.points.swapped.item()
    assert direct.real == swapped.real == 0 and abs(direct - swapped) >= 0.999 * gap
    assert result.error == pytest.approx(oracles.h2_error(PLANT, result.model))
    grid = itertools.combinations(np.geomspace(max(gap, 0.05), 20, 25), 2)
    models = (
        oracles.projection(PLANT, [1j * low], [1j * high])[0]
        for low, high in grid
        if high - low >= gap
    )
    assert result.error < 1.01 * min(oracles.h2_error(PLANT, x) for x in models)


class InNumPy(jaxmm.AbstractMethod):
    def moments(self, plant, points):
        generators = points.generators()
        right, left = oracles.sylvester(plant, *generators)
        products = plant.C @ right, left @ plant.B, left @ right
        return scaled(jaxmm.Moments(*products, *generators), 1.25)


@pytest.mark.slow
def test_a_method_that_cannot_be_traced_is_run_set_by_set():
    result = jaxmm.reduce(PLANT, 2, method=InNumPy())
    assert_is_the_methods(result, PLANT, InNumPy())
    assert any("cannot trace" in note for note in result.notes)
    with pytest.raises(jaxmm.InputError, match="cannot trace InNumPy.moments"):
        jaxmm.sweep(PLANT, result.points, InNumPy())


@pytest.mark.slow
def test_a_tolerance_is_met_or_missed_by_the_methods_own_models():
    result = jaxmm.reduce(PLANT, tol=0.06, method=TooStrong(1.05))
    assert result.model.order == 2 and 0.03 < result.error < 0.06
    with pytest.raises(jaxmm.ReductionError, match="No model meets the tolerance"):
        jaxmm.reduce(PLANT, tol=1e-3, method=TooStrong(1.05))


class AgainstTwoModes(Usual):
    def reference_for(self, plant):
        return jaxmm.StateSpace(plant.A[:2, :2], plant.B[:2], plant.C[:, :2])


@pytest.mark.slow
def test_a_method_may_supply_the_reference():
    method = AgainstTwoModes()
    result = jaxmm.reduce(PLANT, 1, method=method)
    expected = oracles.h2_error(method.reference_for(PLANT), result.model)
    assert result.error == pytest.approx(expected)
    assert jaxmm.h2_error(PLANT, result.model, method) == pytest.approx(expected)
    assert result.estimated and "what the method supplies" in result.notes[0]


class ByExperiment(jaxmm.AbstractMethod):
    """A built-in method behind the public interface alone."""

    inner: jaxmm.AbstractMethod

    def moments(self, plant, points):
        return self.inner.moments(plant, points)

    def reference_for(self, plant):
        return self.inner.reference_for(plant)

    def separation_for(self, plant):
        return self.inner.separation_for(plant)


@pytest.mark.slow
@pytest.mark.parametrize("inner", [jaxmm.Experiment(), jaxmm.Experiment(time=40.0)])
def test_the_interface_is_all_that_an_experiment_needs(inner):
    own, usual = (
        jaxmm.reduce(PLANT, 2, method=x) for x in (ByExperiment(inner), inner)
    )
    assert own.error == pytest.approx(usual.error, rel=1e-3) and own.estimated


class StrongExperiment(jaxmm.Experiment):
    def moments(self, plant, points):
        return scaled(super().moments(plant, points), 2.0)


class LoudSensor(jaxmm.Experiment):
    def snapshots(self, plant, points):
        signals = lambda x: (x.outputs, x.filter_states, x.impulse_states)  # noqa: E731
        found = super().snapshots(plant, points)
        return eqx.tree_at(signals, found, replace_fn=lambda x: 2 * x)


@pytest.mark.slow
@pytest.mark.parametrize("method", [StrongExperiment(), LoudSensor(time=40.0)])
def test_an_override_in_a_subclass_of_experiment_is_used(method):
    points = jaxmm.Points([0.5j], [2j])
    model = jaxmm.interpolate(PLANT, points, method)
    np.testing.assert_allclose(model.transfer(2j), 2 * np.sum(1 / (2j + RATES)), 1e-5)
    expected = oracles.h2_error(PLANT, model)
    assert jaxmm.sweep(PLANT, points, method).error[0] == pytest.approx(expected, 1e-4)


@pytest.mark.slow
def test_a_sweep_follows_what_a_method_reads_and_compiles_only_then(compilations):
    setting = {"gain": 1.0}

    class Global(jaxmm.AbstractMethod):
        factor: jax.Array

        def moments(self, plant, points):
            return scaled(jaxmm.moments(plant, points), setting["gain"] * self.factor)

    points = jaxmm.Points([0.5j], [2j])
    A, B, C = oracles.matrices(jaxmm.interpolate(PLANT, points))
    for gain, factor in ((1.0, 1.0), (2.0, 1.0), (2.0, 3.0)):
        setting["gain"], method = gain, Global(jnp.array(factor))
        before = len(compilations)
        error = jaxmm.sweep(PLANT, points, method).error[0]
        model = jaxmm.StateSpace(A, B, gain * factor * C)
        assert error == pytest.approx(oracles.h2_error(PLANT, model))
    # The method's own program is lowered to compare it, but the sweep's is not.
    assert len(compilations) - before == 1


class Returns(jaxmm.AbstractMethod):
    change: object = eqx.field(static=True)

    def moments(self, plant, points):
        return self.change(plant, points)


def without(field):
    def moments(plant, points):
        found = vars(jaxmm.moments(plant, points))
        return jaxmm.Moments(**{k: v for k, v in found.items() if k != field})

    return Returns(moments)


def test_a_wrong_feedthrough_gets_a_note():
    result = jaxmm.reduce(combinations.circuit(), 2, method=without("feedthrough"))
    assert any("D that is 0.1 from the plant's" in note for note in result.notes)


@pytest.mark.parametrize(
    ("kind", "method", "options", "message"),
    [
        ("dense", Usual(), dict(match=[0.0]), "met by a fit"),
        ("dense", Usual(), dict(passive=True), "met by a fit"),
        ("samples", Usual(), dict(reciprocal=True), "met by a fit"),
        ("record", Usual(), dict(delay=True), "method of your own"),
        ("unstable", Usual(), {}, "would not keep"),
        ("discrete", without("dt"), {}, "same time step"),
        ("dense", Returns(lambda *_: None), {}, "returned a NoneType"),
        (
            "dense",
            Returns(lambda plant, _: jaxmm.moments(plant, jaxmm.Points([1.0]))),
            {},
            "order 1 for points of order 2",
        ),
        ("samples", jaxmm.Fit(hold="linear"), {}, "for a Record"),
    ],
)
def test_what_cannot_be_honoured_is_refused(kind, method, options, message):
    with pytest.raises(jaxmm.InputError, match=message):
        jaxmm.reduce(combinations.plant_of(kind, 0), 2, method=method, **options)


@pytest.mark.slow
def test_a_method_with_no_usable_moments_is_refused():
    with pytest.raises(jaxmm.ReductionError, match="no stable model of order 2"):
        jaxmm.reduce(PLANT, 2, method=TooStrong(np.nan))


class WithoutGradient(jaxmm.AbstractMethod):
    def moments(self, plant, points):
        # JAX has no reverse derivative of a loop of unknown length.
        size = abs(points.direct[0])
        one = jax.lax.while_loop(lambda x: x < 0, lambda x: x + size, size) / size
        return scaled(jaxmm.moments(plant, points), 1.25 * one)


@pytest.mark.slow
def test_a_method_with_no_gradient_gets_the_best_of_the_sweep():
    result = jaxmm.reduce(PLANT, 2, method=WithoutGradient())
    assert_is_the_methods(result, PLANT, TooStrong())
    assert any("no finite gradient" in note for note in result.notes)
