"""Sums, products, loops and sampling, against python-control and SciPy."""

import operator

import control
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import scipy.signal
import scipy.sparse
from numpy.testing import assert_allclose

import jaxmm
from jaxmm import InputError, StateSpace

S = 0.3 + 1.1j
GAIN = np.array([[1.0, -2.0], [0.5, 0.3]])


def system(seed, outputs=2, inputs=2, dt=None, **fields):
    A, B, C = oracles.matrices(oracles.random_plant(seed, 3, inputs, outputs, dt))
    D = 0.3 * np.random.default_rng(seed).normal(size=(outputs, inputs))
    return StateSpace(A, B, C, D, dt, **fields)


def lag(**fields):
    return StateSpace(-1, 1, 2, **fields)


def with_mass(G):
    E = np.eye(G.order) + 0.3 * np.tri(G.order)
    return StateSpace(E @ G.A, E @ G.B, G.C, G.D, G.dt, E=E)


def loop(G, K):
    return G.feedback(K)


def positive_loop(G, K):
    return G.feedback(K, sign=1)


@pytest.mark.parametrize("dt", [None, 0.1])
@pytest.mark.parametrize(
    ("connect", "first", "second"),
    [
        (operator.add, (2, 3), (2, 3)),
        (operator.sub, (2, 3), (2, 3)),
        (operator.mul, (2, 3), (3, 1)),
        (operator.mul, (1, 1), (2, 3)),
        (operator.mul, (2, 3), (1, 1)),
        (loop, (2, 3), (3, 2)),
        (positive_loop, (1, 1), (1, 1)),
    ],
)
def test_two_systems_are_joined_as_by_python_control(connect, first, second, dt):
    G, H = system(0, *first, dt), system(1, *second, dt)
    ours, theirs = connect(G, H), connect(G.to_control(), H.to_control())
    assert ours.dt == dt
    for name in "ABCD":
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-13)
    for pair in ((with_mass(G), H), (G, with_mass(H))):
        assert_allclose(connect(*pair).transfer(S), theirs(S, squeeze=False))


@pytest.mark.parametrize(
    "call",
    [
        lambda G, K: K * G - G * K,
        lambda G, K: (K + G) * (K - G),
        lambda G, K: K[0, 1] * -G / 4 + 1,
        lambda G, K: 2 - G.feedback(K),
    ],
)
@pytest.mark.parametrize("array", [np.asarray, jnp.asarray])
def test_gains_on_either_side(call, array):
    G = system(0, dt=0.1)
    assert_allclose(call(G, array(GAIN)).transfer(S), call(G.to_control(), GAIN)(S))


def test_one_channel_meets_every_channel():
    G, h = system(0), lag().transfer(S)[0, 0]
    assert_allclose((G + lag()).transfer(S), G.transfer(S) + h)
    assert_allclose(G.feedback(2).transfer(S), G.feedback(2 * np.eye(2)).transfer(S))


@pytest.mark.parametrize("method", ["zoh", "foh", "bilinear"])
def test_sampling(method):
    G = system(0, delay=0.2, input_names=["a", "b"])
    expected = scipy.signal.cont2discrete((*oracles.matrices(G), G.D), 0.3, method)
    found = with_mass(G).sample(0.3, method)
    assert_allclose(found.transfer(S), control.ss(*expected)(S))
    assert found.dt == 0.3 and G.sample(0.3).delay == 0.2
    assert G.sample(0.3).input_names == G.input_names


def test_what_travels_with_a_model():
    G = lag(delay=0.5, u0=4.0, y0=10.0, input_names="valve", output_names="level")
    doubled, chain = 2 * G * 4, lag(delay=0.25, u0=10.0, y0=1.0, output_names="z") * G
    assert (doubled.delay, doubled.u0, doubled.y0) == (0.5, 1, 20)
    assert (doubled.input_names, doubled.output_names) == (("valve",), ("level",))
    assert (chain.delay, chain.u0, chain.y0) == (0.75, 4, 1)
    assert (chain.input_names, chain.output_names) == (("valve",), ("z",))
    assert ((G - doubled * 0.25).delay, (G - doubled * 0.25).y0) == (0.5, -10)
    # u = r − 3 y rests at u = 4 and y = 10 for r = 34.
    closed = lag(u0=4.0, y0=10.0).feedback(3)
    assert (closed.u0, closed.y0) == (34, 10)
    Z, Y = lag(kind="impedance"), lag(kind="admittance")
    assert (2 * Z + 50).kind == Z.feedback(Y).kind == "impedance"
    assert (Z * Y).kind is (lag(impedance=50) - lag(impedance=50)).kind is None


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: system(0, 2, 3) + system(1), "2×3 and 2×2"),
        (lambda: system(0, 2, 3) * GAIN, "an input of G for each output of H"),
        (lambda: system(0, 2, 3).feedback(), "In a loop"),
        (lambda: lag(dt=0.1) + lag(), "steps by 0.1, and the other is continuous"),
        (lambda: lag(dt=0.1).feedback(lag(dt=0.2)), "time steps differ"),
        (lambda: lag(D=1).feedback(sign=1), "ill-posed"),
        (lambda: lag(D=49).feedback(-1 / 49), "ill-posed"),
        (lambda: lag(delay=1) + 1, "delays of 1.0 s and 0.0 s"),
        (lambda: lag(delay=1).feedback(), "Padé"),
        (lambda: lag(u0=1) + lag(u0=2), "different inputs"),
        (lambda: lag(u0=1) * lag(y0=2), "rests at y0"),
        (lambda: lag(impedance=50) - lag(impedance=75), "means nothing"),
        (lambda: lag(impedance=50) * lag(impedance=50), "not the cascade"),
        (lambda: lag(kind="impedance").feedback(lag(kind="impedance")), "other kind"),
        (lambda: lag() * control.tf(1, [1, 1]), "another library"),
        (lambda: lag() * 1j, "complex"),
        (lambda: lag() / 0, "not by 0"),
        (lambda: lag(dt=0.1).sample(0.2), "already steps"),
        (lambda: lag().sample(0.1, "euler"), "method is 'euler'"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_traced_fault_is_nan_in_its_own_member():
    def closed(gain, delay):
        return lag(D=1, delay=delay).feedback(gain)

    loops = jax.jit(jax.vmap(closed))(np.array([1.0, -1, 1]), np.array([0.0, 0, 1]))
    assert_allclose(loops.A[:, 0, 0], [-2, np.nan, np.nan])


@pytest.mark.slow
def test_batches_are_joined_member_by_member():
    members = [system(seed) for seed in range(3)]
    batch = jax.tree.map(lambda *x: jnp.stack(x), *members)
    found = jax.jit(lambda G: (GAIN * G - G).feedback(members[0]))(batch)
    for k, G in enumerate(members):
        assert_allclose(found[k].A, (GAIN * G - G).feedback(members[0]).A, atol=1e-13)


@pytest.mark.parametrize("distributed", [False, True])
def test_a_loop_on_a_sparse_plant_stays_sparse(distributed):
    rates = np.arange(1.0, 701)
    weights = np.where(distributed | (rates < 4), 1 / rates, 0)
    plant = StateSpace(scipy.sparse.diags_array(-rates), weights, weights)
    K = lag(D=0.5)
    closed, g, k = (
        plant.feedback(K),
        np.sum(weights**2 / (S + rates)),
        2 / (S + 1) + 0.5,
    )
    assert closed.is_sparse and closed.A.nnz < 5 * plant.order
    assert_allclose(closed.transfer(S), [[g / (1 + g * k)]])
    assert_allclose((plant * plant - K).transfer(S), [[g * g - k]])
    with pytest.raises(InputError, match="cannot be connected to a traced one"):
        jax.grad(lambda gain: plant.feedback(gain).D.sum())(1.0)


def test_states_and_the_vector_field():
    G, u = with_mass(system(0)), np.random.default_rng(0).normal(size=(9, 2))
    A, B, C = oracles.matrices(G)
    held = scipy.signal.cont2discrete((A, B, C, G.D), 0.1)
    _, y, x = scipy.signal.dlsim(held, u, x0=[1, 2, 3])
    found = G.simulate(u, 0.1, [1, 2, 3], states=True)
    assert_allclose(np.hstack(found), np.hstack([y, x]))
    assert_allclose(G.dynamics(2, x[2], lambda t: u[t]), A @ x[2] + B @ u[2])
    assert_allclose(G.output(0, x[2], u[2]), y[2])
    with pytest.raises(InputError, match="u has 1 entries. Give 2"):
        G.dynamics(0, x[0], 1.0)


def test_a_bound_method_can_be_compiled():
    for rate in (1.0, 2.0):
        assert jax.jit(StateSpace(-rate, 1, 1).dynamics)(0, 1.0) == -rate
    plant = jaxmm.Simulator(lag().dynamics, lag().output, [0.0], inputs=1)
    assert jax.jit(plant.output)(0.0, jnp.ones(1), jnp.ones(1)) == 2


def test_a_model_prints_its_values():
    text = repr(StateSpace([[-1.5, 0], [2, -30]], [1, 0], [0, 1], dt=0.1, delay=2))
    assert "A=[[-1.5,    0],\n     [   2,  -30]]" in text
    assert "dt=0.1" in text and "delay=2" in text and "u0" not in text
    assert len(repr(jaxmm.examples.penzl()).splitlines()) < 20
