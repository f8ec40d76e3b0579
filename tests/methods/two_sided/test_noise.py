"""Noisy experiments, and studies over their lengths, noise levels and keys."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from two_sided_case import case

import jaxmm
from jaxmm import Experiment
from jaxmm.interconnections import ExactStep, Noise

pytestmark = pytest.mark.filterwarnings("ignore::jaxmm.ModelWarning")

KEY = jax.random.key(0)
LAG = jaxmm.StateSpace([[-1.0, 2], [-2, -1]], [1, 0], [1, 1])
POINTS = jaxmm.Points([1j], [2.5j])


@pytest.mark.slow
@pytest.mark.parametrize(
    "noise",
    [
        # The hold does not divide the times, and a run takes several pages of noise.
        Noise(v=10, z=5, generator=30, filter=25, output=20, hold=0.0023),
        Noise(v=[0.1, 0.0], z=[1e-3, 0.2], output=0.01, unit="variance"),
    ],
)
def test_the_closed_form_meets_the_noise_that_diffrax_does(noise):
    c, times = case(), (4.1, 10.0, 0.3, 30)
    clean = Experiment(*times).snapshots(c.plant, c.points)
    closed, solved = (
        Experiment(*times, noise=noise, key=KEY, solver=solver).snapshots(
            c.plant, c.points
        )
        for solver in (None, ExactStep())
    )
    for name in ("impulse_states", "outputs", "filter_states"):
        assert np.abs(getattr(closed, name) - getattr(clean, name)).max() > 0.01
    for pair in zip(*map(jax.tree.leaves, (closed, solved)), strict=True):
        assert_allclose(*pair, atol=1e-9)


@pytest.mark.slow
@pytest.mark.usual_compiler
def test_a_sensors_variance_gives_the_errors_of_the_closed_form():
    """ΥB integrates z, and CΠ is the amplitude of a tone in white noise."""
    noise = Noise(z=0.04, output=0.09, hold=0.05, unit="variance")
    points = jaxmm.Points([np.pi * 1j], [0.8j * np.pi])

    def estimates(key):
        method = Experiment(
            20.0, 40.0, 0.1, 100, noise=noise, key=key, estimator="loewner"
        )
        moments = jaxmm.moments(LAG, points, method)
        return jnp.append(moments.swapped, moments.direct)

    found = jax.jit(jax.vmap(estimates))(jax.random.split(KEY, 4000))
    expected = [0.04 * 0.05 * 20 / 2] * 2 + [0.09 * 2 / 100] * 2
    assert_allclose(np.var(found, axis=0), expected, rtol=0.08)


def direct_moment(length, noise, key=KEY, plant=LAG, dt=0.1, **options):
    method = Experiment(length / 2, length, dt, 30, noise=noise, key=key, **options)
    return jaxmm.moments(plant, POINTS, method).two_sided[0, 1]


@pytest.mark.slow
def test_a_loop_over_lengths_levels_and_keys_compiles_once(compilations):
    first, keys = direct_moment(10.0, 20.0), list(jax.random.split(KEY, 3))
    method = Experiment(5.0, 10.0, 0.1, 30, noise=20.0, key=KEY)
    jaxmm.moments(LAG, POINTS, method)
    compilations.clear()
    cases = zip((12.5, 300.0, 40.0), (10.0, 30.0, np.inf), keys, strict=True)
    found = [direct_moment(*each) for each in cases]
    assert not compilations and len({float(x) for x in (first, *found)}) == 4
    right, left = oracles.sylvester(LAG, *POINTS.generators())
    assert found[-1] == pytest.approx((left @ right)[0, 1], rel=1e-7)


@pytest.mark.slow
def test_lengths_levels_and_keys_are_mapped_and_differentiated():
    lengths, levels = np.array([7.003, 61.237, 30.004]), np.array([10.0, 25.0, np.inf])
    keys = jax.random.split(KEY, 3)
    both = jax.jit(jax.vmap(jax.value_and_grad(direct_moment, (0, 1))))
    values, slopes = both(lengths, levels, keys)
    cases = list(zip(lengths, levels, keys, strict=True))
    assert_allclose(values, [direct_moment(*each) for each in cases], rtol=1e-9)
    step = 1e-5
    for slope, move in zip(slopes, step * np.eye(2), strict=True):
        ends = [
            [
                direct_moment(T + sign * move[0], x + sign * move[1], k)
                for T, x, k in cases
            ]
            for sign in (1, -1)
        ]
        assert_allclose(slope, np.subtract(*ends) / (2 * step), rtol=1e-4, atol=1e-8)


@pytest.mark.slow
def test_second_derivatives_in_a_point_under_noise():
    method = Experiment(10.0, 30.0, 0.1, 30, noise=10.0, key=KEY)

    def moment(x):
        points = jaxmm.Points([1j], 1j * x[None])
        return jaxmm.moments(LAG, points, method).swapped[0, 0]

    slope, x = jax.jit(jax.value_and_grad(jax.grad(moment))), 2.5
    difference = (slope(x + 1e-6)[0] - slope(x - 1e-6)[0]) / 2e-6
    assert slope(x)[1] == pytest.approx(float(difference), rel=1e-5)


@pytest.mark.slow
def test_a_simulator_takes_traced_lengths():
    A, B, C = oracles.matrices(LAG)
    plant = jaxmm.Simulator(
        lambda t, x, u: A @ x + B @ u, lambda t, x, u: C @ x, [0, 0]
    )
    lengths = np.array([4.0, 9.0])
    found = jax.jit(jax.vmap(lambda T: direct_moment(T, None, plant=plant)))(lengths)
    assert_allclose(found, [direct_moment(T, None) for T in lengths], atol=1e-7)
    with pytest.raises(jaxmm.InputError, match="Give the lengths as numbers"):
        jax.jit(lambda T: direct_moment(T, 20.0, plant=plant))(4.0)


@pytest.mark.slow
def test_traced_times_that_would_be_refused_give_nan():
    lengths, steps = np.array([10.0, 2.0, 10.0, 10.0]), np.array([0.1, 0.1, -0.1, 0.2])
    found = jax.jit(jax.vmap(lambda T, dt: direct_moment(T, None, dt=dt)))(
        lengths, steps
    )
    assert np.isnan(found).tolist() == [False, True, True, False]
    assert found[3] == pytest.approx(direct_moment(10.0, None, dt=0.2))


def test_an_experiment_keeps_its_plain_times_inside_jit():
    method, seen = Experiment(5.0, "auto", 0.1), []
    jax.jit(lambda m: seen.extend([m.impulse_time, m.time, m.dt]))(method)
    assert seen == [5.0, "auto", 0.1]


def test_bad_requests():
    two = Noise(z=[1.0, 2.0], unit="variance")
    for message, call in {
        "Give it as window=": lambda: jax.jit(lambda T: Experiment(time=T, dt=0.1))(
            9.0
        ),
        "only in the two experiments": lambda: jax.jit(lambda T: Experiment(T))(9.0),
        "is an array": lambda: jax.jit(lambda T: Experiment(time=T))(np.ones(2)),
        "NaN or infinity": lambda: Noise(z=-np.inf),
        "0 or more": lambda: Noise(z=-1.0, unit="variance"),
        "for v, z and output": lambda: Noise(filter=[1.0, 2.0], unit="variance"),
        '"dB" or "variance"': lambda: Noise(z=1.0, unit="volt"),
        "2 variances for z": lambda: direct_moment(10.0, two),
        "draws of noise": lambda: direct_moment(1e5, 20.0),
    }.items():
        with pytest.raises(jaxmm.InputError, match=message):
            call()
