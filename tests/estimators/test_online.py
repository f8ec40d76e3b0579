import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from two_sided_case import case

import jaxmm
from jaxmm import Status, estimators
from jaxmm.interconnections import Noise, Surrogate, Swapped, simulate

SAMPLES = 400
UNEVEN = np.cumsum(np.random.default_rng(0).uniform(0.1, 0.4, SAMPLES))


def algorithm(tolerance, **options):
    c = case()
    surrogate = Surrogate(c.swapped, *c.generators)
    return estimators.OnlineTwoSided(surrogate, tolerance, **options)


def run(tolerance, times=UNEVEN):
    found = algorithm(tolerance).run(times, *case().signals(times)[:3])
    return jax.tree.map(np.asarray, found)


@pytest.mark.slow
def test_it_stops_at_the_first_sample_that_meets_the_rule():
    c, (final, history), (_, endless) = case(), run(1e-6), run(0.0)
    assert final.status == Status.OK
    assert_allclose(final.direct, c.direct, atol=1e-4)
    assert_allclose(final.two_sided, c.two_sided, atol=1e-4)
    moves = [
        np.linalg.norm(np.diff(x, axis=0), axis=(1, 2)) / np.diff(UNEVEN)
        for x in (endless.direct, endless.two_sided)
    ]
    fresh = (endless.window[1:] > 0) & (endless.window[:-1] > 0)
    assert final.time == UNEVEN[1:][fresh & (np.maximum(*moves) <= 1e-6)][0]
    assert (history.direct[final.time <= UNEVEN] == final.direct).all()
    assert endless.status[-1] == Status.NOT_CONVERGED


def test_each_estimate_is_least_squares_on_a_window_grown_for_conditioning():
    times = 0.05 * np.arange(1, SAMPLES + 1)
    (omega, y, varpi, d), (final, _) = case().signals(times), run(0.0, times)
    window = int(final.window)
    assert np.linalg.cond(omega[-window:]) < 30 < np.linalg.cond(omega[1 - window :])
    fit = np.linalg.lstsq(omega[-window:], np.hstack([y, d - varpi])[-window:])[0].T
    assert_allclose(np.vstack([final.direct, final.two_sided]), fit, atol=1e-10)


def test_samples_that_alias_never_give_an_estimate():
    final, _ = run(1.0, np.pi / 0.9 * np.arange(1, SAMPLES + 1))
    assert final.status == Status.ILL_CONDITIONED


def test_a_live_loop_gives_the_same_with_a_state_of_fixed_size():
    online = algorithm(1e-3)
    state = online.init()
    shapes = jax.tree.map(np.shape, state)
    for sample in zip(UNEVEN, *case().signals(UNEVEN)[:3], strict=True):
        state = online.step(state, *sample)
        if state.done:
            break
    assert jax.tree.map(np.shape, state) == shapes
    for live, scanned in zip(state.estimate, run(1e-3)[0], strict=True):
        assert_allclose(live, scanned, atol=1e-12)


@pytest.mark.slow
def test_a_bad_sample_in_a_batch_spoils_only_its_own_run_and_gradient():
    omega, y, varpi, _ = case().signals(UNEVEN)
    spoilt, online = np.stack([y, y]), algorithm(0.0)
    spoilt[1, 50] = np.nan

    def total(scale, outputs):
        final, _ = online.run(UNEVEN, omega, scale * outputs, varpi)
        return final.direct.sum(), final

    slopes, finals = jax.jit(jax.vmap(jax.grad(total, has_aux=True), (None, 0)))(
        1.0, spoilt
    )
    assert finals.status.tolist() == [Status.NOT_CONVERGED, Status.INVALID]
    assert np.asarray(finals.time)[1] == UNEVEN[49]
    assert np.asarray(slopes)[0] == pytest.approx(case().direct.sum())


def test_the_swapped_estimate_stops():
    c = case()
    online = estimators.OnlineSwapped(c.generators[1], 1e-6, inputs=2, patience=5)
    final, _ = online.run(UNEVEN, c.impulse_states(UNEVEN))
    assert final.status == Status.OK and final.time < UNEVEN[-1]
    assert_allclose(final.swapped, c.swapped, atol=1e-5)


@pytest.mark.slow
def test_under_noise_the_rule_fires_at_least_as_often_as_promised():
    plant, generator = (
        jaxmm.StateSpace(-2.0, 1.0, 1.0),
        jaxmm.Points(1j).generators()[1],
    )
    times, noise = np.array([9.9, 10.0]), Noise(z=20, hold=0.01)
    # The mean square of e^(−2t) over the run, less the 2% that sampling it misses.
    density = 0.01 * np.mean(np.exp(-4 * 0.01 * np.arange(1, 1001))) * noise.hold

    def stops(key):
        found = simulate(Swapped(plant, generator), times, noise=noise, key=key)

        def status(probability):
            rate = estimators.stopping_tolerance(
                generator, density, 0.1, probability, 1e-8
            )
            return (
                estimators.OnlineSwapped(generator, rate)
                .run(times, found.filter_states)[0]
                .status
            )

        return jax.vmap(status)(promised) == Status.OK

    promised, count = np.array([0.5, 0.8, 0.95]), 400
    fired = np.mean(
        jax.jit(jax.vmap(stops))(jax.random.split(jax.random.key(0), count)), axis=0
    )
    # The promise is tight for one slow pair, so the count is held to it within 3 sigma.
    assert (fired >= promised - 3 * np.sqrt(promised * (1 - promised) / count)).all()
    assert fired[1] < 0.9


def test_bad_requests():
    for message, call in {
        "4 or more": lambda: algorithm(1e-3, window=3),
        "rate of 0 or more": lambda: algorithm(-1.0),
        "Give shapes": lambda: algorithm(1e-3).run(UNEVEN, UNEVEN, UNEVEN, UNEVEN),
    }.items():
        with pytest.raises(jaxmm.InputError, match=message):
            call()
