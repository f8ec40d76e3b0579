"""Sweeps and descents over draws of the noise, and experiments designed for it."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import jaxmm
from jaxmm import Experiment

pytestmark = pytest.mark.filterwarnings("ignore::jaxmm.ModelWarning")

KEY = jax.random.key(0)
# Two resonances, of which noise all but hides the second, and a third that is left out.
PLANT = jaxmm.second_order(
    np.eye(3), np.diag([0.4, 0.4, 2]), np.diag([1.0, 16, 81]), [1, 0.6, 0.3], [1, 1, 1]
)
POOR = jaxmm.Points([0.8j, 2.8j], [1.2j, 3.2j])
GOOD = jaxmm.Points([0.8j, 3.7j], [1.2j, 4.1j])


def noisy(key=KEY, **options):
    return Experiment(40.0, 60.0, 0.2, 60, noise=10.0, key=key, **options)


@jax.jit
def models_for(points, keys):
    return jax.vmap(lambda key: jaxmm.interpolate(PLANT, points, noisy(key)))(keys)


def errors_for(points, keys):
    """One run for each key, with SciPy's H2 error."""
    ones = np.ones((2, 1), complex)
    if points.direct_directions is None:  # so that all calls share one program
        points = jaxmm.Points(points.direct, points.swapped, ones)
    models = models_for(points, keys)
    return np.array([oracles.h2_error(PLANT, models[k]) for k in range(len(keys))])


@pytest.mark.slow
def test_a_sweep_gives_the_median_draw_and_the_share_that_is_unstable():
    sets = jax.tree.map(lambda *x: jnp.stack(x), POOR, GOOD)
    method, keys = noisy(exact_reference=True), jax.random.split(KEY, 101)
    expected = np.array([errors_for(points, keys) for points in (POOR, GOOD)])
    table = jaxmm.sweep(PLANT, sets, method, draws=101, keep=1)
    assert_allclose(table.unstable, np.isinf(expected).mean(axis=1))
    assert table.unstable[1] < 0.1 < 0.3 < table.unstable[0]
    assert_allclose(table.error, np.median(expected, axis=1), rtol=1e-6)
    assert table.best == (1,) and "median of its draws" in repr(table)
    error = oracles.h2_error(PLANT, table.models[0])
    assert error == pytest.approx(float(table.error[1]), rel=1e-6)
    traced = jax.jit(lambda p: jaxmm.sweep(PLANT, p, method, draws=101, keep=1))(sets)
    assert_allclose(traced.unstable, table.unstable)
    assert oracles.h2_error(PLANT, traced.models[0]) == pytest.approx(error, rel=1e-6)


@pytest.mark.slow
@pytest.mark.usual_compiler
def test_a_descent_leaves_a_start_where_half_of_the_draws_are_unstable():
    fresh = jax.random.split(jax.random.key(1), 101)
    assert 0.35 < np.isinf(errors_for(POOR, fresh)).mean() < 0.75
    result = jaxmm.optimize(PLANT, POOR, noisy(), draws=8, steps=150)
    errors = errors_for(result.points, fresh)
    assert np.isinf(errors).mean() <= 0.03
    assert np.median(errors) < np.median(errors_for(GOOD, fresh))
    assert np.median(result.repeats) == pytest.approx(np.median(errors), rel=0.25)
    amplitudes = np.abs(np.asarray(result.points.direct_directions))
    assert np.ptp(amplitudes) > 0.1 and np.sum(amplitudes**2) == pytest.approx(2.0)
    copy = pickle.loads(pickle.dumps(result))
    assert_allclose(copy.error_bars.covariance, result.error_bars.covariance)


def test_draws_are_refused_where_there_is_no_noise_to_draw():
    for method in (None, Experiment(time=60.0), Experiment(noise=20, key=KEY)):
        for search in (jaxmm.sweep, jaxmm.optimize):
            with pytest.raises(jaxmm.InputError, match="or leave draws out"):
                search(PLANT, GOOD, method, draws=4)
    with pytest.raises(jaxmm.InputError, match="1 or more"):
        jaxmm.sweep(PLANT, GOOD, noisy(), draws=0)
    with pytest.raises(jaxmm.InputError, match="Give time= and noise="):
        Experiment(time=60.0).error_bars(PLANT, GOOD)


@pytest.mark.slow
@pytest.mark.usual_compiler
def test_the_designed_experiments_on_the_building(building):
    def experiments(key):
        return Experiment(25.0, 40.0, 0.1, 100, noise=20.0, key=key)

    result = jaxmm.reduce(building, 20, method=experiments(KEY))
    own = jaxmm.interpolate(building, result.points, experiments(KEY))
    assert_allclose(result.model.A, own.A)
    run = jax.vmap(lambda k: jaxmm.interpolate(building, result.points, experiments(k)))
    models = jax.jit(run)(jax.random.split(jax.random.key(7), 200))
    errors = np.sort([oracles.h2_error(building, models[k]) for k in range(200)])
    print(f"the designed experiments: {errors[100]:.4f} and {errors[180]:.4f}")
    assert errors[100] <= 0.063 and errors[180] <= 0.072 and np.isfinite(errors[197])
    said = np.sort(result.repeats)[[100, 180]]
    assert_allclose(said, errors[[100, 180]], rtol=0.08)
    assert f"a median of {said[0]:.3g}" in repr(result)


@pytest.mark.slow
@pytest.mark.usual_compiler
def test_the_covariance_is_that_of_runs_and_the_bands_cover_as_often_as_they_say():
    """Each run has its own error bars: its moments, with the covariance of all."""
    frequencies, count = np.array([0.3, 1.0, 2.5, 4.0, 8.0]), 1500

    def method(key, noise=20.0):
        return Experiment(40.0, 60.0, 0.2, 60, noise=noise, key=key)

    bars = method(KEY).error_bars(PLANT, GOOD)
    measure = jax.jit(jax.vmap(lambda key: jaxmm.moments(PLANT, GOOD, method(key))))
    runs = jax.device_get(measure(jax.random.split(jax.random.key(1), count)))
    entries = runs.direct, runs.swapped, runs.two_sided
    expected = np.cov(np.hstack([x.reshape(count, -1) for x in entries]).T)
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert_allclose(bars.covariance / scale, expected / scale, atol=0.17)

    truth = jaxmm.interpolate(PLANT, GOOD, method(KEY, np.inf))
    response = oracles.transfer(truth, 1j * frequencies)
    poles = np.linalg.eigvals(truth.A)
    poles = poles[np.lexsort((poles.imag, np.abs(poles).round(6)))]
    covered = []
    for k in range(400):
        own = type(bars)(jax.tree.map(lambda x, k=k: x[k], runs), bars._changes)
        corners = own.poles()
        bands = own.gain(frequencies), own.phase(frequencies)
        bands += np.real(corners), np.imag(corners)
        middle = sum(bands[1]) / 2
        phases = middle + np.angle(response * np.exp(-1j * middle))
        values = np.abs(response), phases, poles.real, poles.imag
        pairs = zip(bands, values, strict=True)
        covered.append(np.hstack([np.ravel((a < x) & (x < b)) for (a, b), x in pairs]))
    shares = np.mean(covered, axis=0)
    assert shares.min() > 0.84 and shares.max() < 0.96 and 0.88 < shares.mean() < 0.92
    narrow, wide = (np.subtract(*bars.gain(1.0, level)) for level in (0.5, 0.99))
    assert wide / narrow == pytest.approx(
        np.divide(*scipy.stats.norm.ppf([0.995, 0.75]))
    )

    ax = jaxmm.plot.bode(PLANT, jaxmm.realize(bars.moments), error_bars=bars)
    labels = ax.get_legend_handles_labels()[1]
    assert {"90% band", "poles, 90% band"} <= set(labels)
    with pytest.raises(jaxmm.InputError, match="not those of this model"):
        jaxmm.plot.bode(PLANT, truth, error_bars=bars)
