"""Each result of the paper, against the Sylvester solution."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import scipy.linalg
import scipy.stats
from numpy.testing import assert_allclose
from two_sided_case import case, moments_of

import jaxmm
from jaxmm import estimators

WINDOW = 0.3 * np.arange(-29, 1)


def assert_converges(estimate, exact):
    errors = [np.abs(estimate(end + WINDOW) - exact).max() for end in (20, 50, 110)]
    assert errors[0] > 100 * errors[1] > 1e4 * errors[2]
    assert errors[2] < 1e-9


def without_output(signals):
    omega, _, varpi, d = signals
    return omega, d, varpi


def test_theorem_1_the_direct_estimate_converges():
    c = case()
    assert_converges(lambda t: estimators.estimate_direct(*c.signals(t)[:2]), c.direct)


def test_theorem_2_the_error_of_the_swapped_estimate_equals_its_formula():
    c, times = case(), np.array([0.5, 5.0, 20.0, 110.0])
    for t, state in zip(times, c.impulse_states(times), strict=True):
        error = c.swapped - estimators.estimate_swapped(c.Q, state, t)
        formula = (
            scipy.linalg.expm(-c.Q * t) @ c.left @ scipy.linalg.expm(c.A * t) @ c.B
        )
        assert_allclose(error, formula, atol=1e-11)
    assert np.abs(error).max() < 1e-10


def test_theorem_3_the_two_forms_agree_and_match_on_both_sides():
    c = case()
    moments = jaxmm.Moments(c.direct, c.swapped, c.two_sided, *c.generators)
    models = [jaxmm.realize(moments, form) for form in ("direct", "swapped")]
    assert_allclose(*(oracles.transfer(m, [0.2j, 5 + 1j]) for m in models), atol=1e-10)
    for model in models:
        direct, swapped, _ = moments_of(model, c.generators)
        assert_allclose(direct, c.direct, atol=1e-10)
        assert_allclose(swapped, c.swapped, atol=1e-10)


def test_lemma_4_the_estimate_from_the_true_d_converges():
    c = case()
    assert_converges(
        lambda t: estimators.estimate_two_sided(*without_output(c.signals(t))),
        c.two_sided,
    )


@pytest.mark.slow
def test_lemma_5_the_error_of_the_surrogate_stays_bounded():
    c = case()
    swapped = estimators.estimate_swapped(
        c.Q, c.impulse_states(np.array([8.0]))[0], 8.0
    )
    drift = scipy.linalg.solve_sylvester(c.Q, -c.S, (c.swapped - swapped) @ c.L)
    bound = 2 * np.linalg.norm(drift, 2) * np.linalg.norm(c.start)
    times = 10.0 * np.arange(1, 201)
    surrogate = jaxmm.interconnections.Surrogate(swapped, *c.generators)
    found = jaxmm.interconnections.simulate(surrogate, times).filter_states
    assert bound / 10 < np.abs(found - c.signals(times)[3]).max() <= bound


@pytest.mark.parametrize("impulse_time", [3.0, 10.0, 30.0])
def test_theorem_6_the_bound_holds(impulse_time):
    c, times = case(), 110 + WINDOW
    state = c.impulse_states(np.array([impulse_time]))[0]
    swapped = np.asarray(estimators.estimate_swapped(c.Q, state, impulse_time))
    omega, _, varpi, _ = c.signals(times)
    found = estimators.estimate_two_sided(omega, c.surrogate(swapped, times), varpi)
    size = np.linalg.norm(swapped - c.swapped)
    bound = estimators.error_bound(omega, size, *c.generators)
    assert bound / 100 < np.abs(found - c.two_sided).max() <= bound


def test_corollary_7_the_inverse_and_its_model_converge():
    c = case()

    def inverse(times):
        return estimators.estimate_inverse(*without_output(c.signals(times)))

    assert_converges(inverse, np.linalg.inv(c.two_sided))
    model = estimators.realize_inverse(
        c.direct, c.swapped, inverse(110 + WINDOW), c.generators[1], c.D
    )
    assert_allclose(moments_of(model, c.generators)[0], c.direct, atol=1e-8)
    assert np.array_equal(model.D, c.D)


def test_the_loewner_identity_also_with_repeated_points_off_the_axis():
    c = case()
    points = jaxmm.Points([1 + 1j, 1 + 1j], [0.5, 0.5, 3j])
    for generators in (c.generators, points.generators(2, 2)):
        direct, swapped, two_sided = moments_of(c.plant, generators)
        found = estimators.loewner(direct, swapped, *generators)
        assert_allclose(found, two_sided, atol=1e-11)
    with pytest.raises(jaxmm.InputError, match="common to both sides"):
        estimators.loewner(
            c.direct, c.swapped, *c.points_at([1, 2], [1, 3]).generators(2, 2)
        )


def test_total_least_squares_wins_when_omega_is_noisy_too():
    c, rng = case(), np.random.default_rng(0)
    omega, d, varpi = without_output(c.signals(60 + 0.3 * np.arange(400)))
    sizes = 0.3 * omega.std(), 0.3 * (d - varpi).std()
    noisy = [
        x + rng.normal(0, s, (50, *x.shape))
        for x, s in zip((omega, varpi), sizes, strict=True)
    ]

    def errors(ratio):
        found = jax.vmap(lambda w, p: estimators.estimate_two_sided(w, d, p, ratio))
        return np.linalg.norm(
            np.asarray(jax.jit(found)(*noisy)) - c.two_sided, axis=(1, 2)
        )

    total, ordinary = errors(sizes[0] / sizes[1]), errors(None)
    assert np.mean(total < ordinary) > 0.95
    assert np.median(total) < 0.7 * np.median(ordinary)


def test_total_least_squares_is_the_null_space_of_the_scaled_data():
    data = np.random.default_rng(1).normal(size=(30, 6))
    null = np.linalg.svd(data * [1, 1, 1, 1, 0.5, 0.5])[2][4:].T
    found = estimators.total_least_squares(data[:, :4], data[:, 4:], 0.5)
    assert_allclose(found, -null[:4] @ np.linalg.inv(null[4:]) / 0.5, atol=1e-10)


@pytest.mark.slow
def test_gradients_under_jit_and_vmap_at_equal_singular_values():
    c, rng = case(), np.random.default_rng(2)
    # Whole periods, over which the columns are orthogonal and of equal length.
    angles = 2 * np.pi * np.arange(30)[:, None] / 30 * np.array([1, 2])
    omega = np.hstack([np.cos(angles), np.sin(angles)])
    d = omega @ c.two_sided.T + 0.01 * rng.normal(size=omega.shape)
    push, turn = rng.normal(size=omega.shape), rng.normal(size=(4, 4))

    def values(x):
        w, p, Q = omega + x * push, x * push[::-1], c.Q + x * turn
        found = (
            estimators.estimate_direct(w, d),
            estimators.estimate_swapped(Q, c.swapped, 1 + x),
            estimators.estimate_two_sided(w, d, p, 0.5 + x),
            estimators.estimate_inverse(w, d, p),
            estimators.loewner(
                c.direct + x,
                c.swapped,
                jaxmm.DirectGenerator(c.S + x * turn.T, c.L),
                jaxmm.SwappedGenerator(Q, c.R),
            ),
        )
        return jnp.stack([jnp.sum(jnp.sin(matrix)) for matrix in found])

    both = jax.jit(jax.vmap(lambda x: (values(x), jax.jacrev(values)(x))))
    (_, ahead, behind), slopes = map(np.asarray, both(np.array([0, 1e-6, -1e-6])))
    assert_allclose(slopes[0], (ahead - behind) / 2e-6, rtol=1e-5)


def test_the_stopping_tolerance_covers_any_spread_of_the_noise():
    generator = jaxmm.SwappedGenerator(0.0, 1.0)
    for probability in (0.1, 0.5, 0.8, 0.99):
        length = float(estimators.stopping_tolerance(generator, 1.0, 1.0, probability))
        dimensions = np.arange(1, 200)
        reached = scipy.stats.chi2.cdf(length**2 * dimensions, dimensions)
        assert reached.min() >= probability - 1e-12


def test_bad_requests():
    c, off_axis = case(), jaxmm.Points(1 + 1j).generators()
    for message, call in {
        "Give 4 or more": lambda: estimators.estimate_direct(np.eye(3, 4), np.eye(3)),
        "one row for each time": lambda: estimators.estimate_direct(
            np.eye(4), np.eye(3)
        ),
        "imaginary axis": lambda: estimators.error_bound(np.eye(2), 1.0, *off_axis),
        "between 0 and 1": lambda: estimators.stopping_tolerance(
            c.generators[1], 1, 1, 1
        ),
    }.items():
        with pytest.raises(jaxmm.InputError, match=message):
            call()
