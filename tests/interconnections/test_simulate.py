import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from two_sided_case import case

import jaxmm
from jaxmm.interconnections import (
    Direct,
    ExactStep,
    Noise,
    Surrogate,
    Swapped,
    TwoSided,
    simulate,
)

UNEVEN = np.array([0.0, 0.3, 0.6, 0.9, 2.0, 2.05, 7.0])


@pytest.mark.parametrize("solver", [None, diffrax.Dopri8()], ids=["exact", "dopri8"])
@pytest.mark.slow
def test_two_sided_signals(solver):
    c = case()
    found = simulate(TwoSided(c.plant, *c.generators), UNEVEN, solver=solver)
    omega, y, varpi, _ = c.signals(UNEVEN)
    for signal, exact in zip(found, (omega, omega @ c.L.T, y, varpi), strict=True):
        assert_allclose(signal, exact, atol=1e-12 if solver is None else 1e-7)


def test_surrogate_with_the_exact_moment_is_the_true_d():
    c = case()
    found = simulate(Surrogate(c.swapped, *c.generators), UNEVEN)
    assert_allclose(found.filter_states, c.signals(UNEVEN)[3], atol=1e-12)


@pytest.mark.slow
def test_diffeqsolve_takes_a_system_and_exact_step_agrees_with_dopri8():
    c = case()
    system = Direct(c.plant, c.generators[0])

    def outputs(solver, step):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(system),
            solver,
            0.0,
            7.0,
            step,
            system.initial_state(),
            saveat=diffrax.SaveAt(ts=UNEVEN, fn=system.signals),
        ).ys.outputs

    # Most of the samples fall inside the long steps.
    exact = outputs(ExactStep(), 3.5)
    assert_allclose(exact, outputs(diffrax.Dopri8(), 0.01), atol=1e-11)
    assert_allclose(exact, c.signals(UNEVEN)[1], atol=1e-12)


def test_exact_step_on_a_stiff_forced_system_and_backwards():
    def solve(rates, t0, t1):
        term = diffrax.ODETerm(lambda t, y, args: args * y + 1.0)
        step = (t1 - t0) / 4
        return diffrax.diffeqsolve(
            term, ExactStep(), t0, t1, step, jnp.ones(2), rates
        ).ys[-1]

    solve = jax.jit(solve)
    for rates, span in ((np.array([-1e9, -0.5]), 2.0), (np.array([-1.0, 0.5]), -2.0)):
        exact = (1 + 1 / rates) * np.exp(rates * span) - 1 / rates
        assert_allclose(solve(rates, 1.0, 1.0 + span), exact, rtol=1e-12)


@pytest.mark.slow
def test_injected_noise_has_its_ratio_and_does_not_depend_on_the_solver():
    # With Q = 0 the filter sums what it takes in, so each hold's z can be read off.
    plant = jaxmm.StateSpace(-2.0, 2.0, 1.0)
    generators = jaxmm.Points(0.0).generators()
    system, hold = TwoSided(plant, *generators), 0.05
    times, key = hold * np.arange(1, 2001), jax.random.key(0)

    def run(v, z, **options):
        noise = Noise(v=v, z=z, hold=hold)
        found = simulate(system, times, noise=noise, key=key, **options)
        return np.ravel(found.outputs), np.ravel(found.filter_states)

    (y, varpi), (_, with_z) = run(400, 400), run(400, 20)
    z = np.diff(with_z - varpi) / hold
    assert z.var() / np.mean(y**2) == pytest.approx(0.01, rel=0.1)

    moved, decay = run(10, 400)[0] - y, np.exp(-2 * hold)
    v = (moved[1:] - decay * moved[:-1]) / (1 - decay)
    assert v.var() == pytest.approx(0.1, rel=0.1)
    assert abs(np.corrcoef(v, z)[0, 1]) < 0.1
    assert_allclose(run(10, 20, solver=diffrax.Tsit5()), run(10, 20), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["two-sided", "swapped"])
def test_superposed_noise_is_what_a_solver_integrates_hold_by_hold(kind):
    c, key = case(), jax.random.key(2)
    simulator = jaxmm.Simulator(
        lambda t, x, u: c.A @ x + c.B @ u, lambda t, x, u: c.C @ x, np.zeros(6)
    )
    # The simulator's swapped run has no y of an impulse, and takes the slopes' power.
    noise, close = Noise(v=10, z=5, hold=0.013), 1e-7 if kind == "two-sided" else 2e-2

    def added(plant):
        system = TwoSided(plant, *c.generators)
        if kind == "swapped":
            system = Swapped(plant, c.generators[1], [1.0, -0.5])
        noisy = simulate(system, UNEVEN, noise=noise, key=key).filter_states
        return noisy - simulate(system, UNEVEN).filter_states

    found = added(c.plant)
    assert np.abs(found).max() > 0.01
    assert_allclose(found, added(simulator), atol=close * np.abs(found).max())


@pytest.mark.slow
def test_measurement_noise_has_its_ratio():
    c, times = case(), 0.1 * np.arange(1, 1001)
    noise = Noise(generator=10, filter=20, output=30)
    system = TwoSided(c.plant, *c.generators)
    found = simulate(system, times, noise=noise, key=jax.random.key(1))
    signals = found.generator_states, found.outputs, found.filter_states
    for signal, exact, ratio in zip(
        signals, c.signals(times), (10, 30, 20), strict=False
    ):
        measured = 10 * np.log10(np.mean(exact**2) / np.mean((signal - exact) ** 2))
        assert measured == pytest.approx(ratio, abs=0.5)


def test_bad_requests():
    c = case()
    system = TwoSided(c.plant, *c.generators)
    discrete = oracles.random_plant(0, 4, 2, 2, dt=0.1)
    for message, call in {
        "must increase": lambda: simulate(system, [1.0, 0.5]),
        "without a key": lambda: simulate(system, [1.0], noise=Noise(v=20)),
        "Give dt0": lambda: simulate(system, [1.0], solver=diffrax.Euler()),
        "continuous time": lambda: Direct(discrete, c.generators[0]),
        "made for 1 inputs": lambda: Direct(c.plant, jaxmm.Points(1j).generators()[0]),
        "direction has shape": lambda: Swapped(c.plant, c.generators[1]),
        "NaN": lambda: Noise(z=np.nan),
    }.items():
        with pytest.raises(jaxmm.InputError, match=message):
            call()


def lag(pole):
    """The direct interconnection of 1 / (s − pole) with the constant input 2."""
    generator = jaxmm.Points([0.0], [1.0]).generators()[0]
    return Direct(jaxmm.StateSpace(pole, 1.0, 1.0), generator, start=[2.0])


@pytest.mark.slow
def test_fixed_and_adaptive_steps_from_a_given_start():
    by_euler = simulate(lag(-1.0), [1.0], solver=diffrax.Euler(), dt0=0.25)
    assert_allclose(by_euler.outputs, [[2 * (1 - 0.75**4)]])
    adaptive = simulate(lag(-1.0), [1.0], solver=diffrax.Tsit5())
    assert_allclose(adaptive.outputs, [[2 * (1 - np.exp(-1))]], rtol=1e-8)


@pytest.mark.slow
def test_a_run_that_diverges_is_an_error():
    with pytest.raises(jaxmm.ReductionError, match="diverged"):
        simulate(lag(1.0), [1e3])


def test_what_cannot_be_simulated_is_refused():
    direct, swapped = jaxmm.Points([0.0], [1.0]).generators()
    simulator = jaxmm.Simulator(lambda t, x, u: u - x, lambda t, x, u: x, 0.0, inputs=1)
    noisy = dict(noise=Noise(filter=20), key=jax.random.key(0))
    for message, call in {
        "times is traced": lambda: jax.jit(lambda t: simulate(lag(-1.0), t))(1.0),
        "cannot be driven": lambda: Direct(jaxmm.BlackBox(abs, 0.1), direct),
        "Drop noise": lambda: simulate(Surrogate([[1]], direct, swapped), 1, **noisy),
        "StateSpace only": lambda: simulate(
            Direct(simulator, direct), 1, solver=ExactStep()
        ),
    }.items():
        with pytest.raises(jaxmm.InputError, match=message):
            call()


@pytest.mark.slow
@pytest.mark.parametrize("small_signal", [False, True])
def test_a_simulator_gives_its_even_harmonics_unless_asked_not_to(small_signal):
    # About u0 = 1, which x0 has yet to reach, x moves by (cos t + sin t) / 2.
    plant = jaxmm.Simulator(lambda t, x, u: u - x, lambda t, x, u: x**2, 0.0, u0=1.0)
    times = 30 + np.arange(7.0)
    system = Direct(plant, jaxmm.Points(1j).generators()[0], small_signal=small_signal)
    x = (np.cos(times) + np.sin(times)) / 2
    expected = 2 * x if small_signal else 2 * x + x**2
    assert_allclose(simulate(system, times).outputs[:, 0], expected, atol=1e-5)
