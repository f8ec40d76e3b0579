"""The table in docs/guides/transforms.md: each function under each transformation."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import jaxmm
from jaxmm._numerics.compilation import Effort, compiler_options

A, B, C = oracles.matrices(oracles.random_plant(0, 5))
TURNS = np.random.default_rng(1).normal(size=(2, 5, 5)) / 5
MODEL = jaxmm.StateSpace([[-0.5, 2.0], [-2.0, -0.4]], [1.0, 0.3], [0.5, 1.0])
# Two numbers move the points, or two move the plant's three matrices.
AT, STEPS = np.array([0.02, -0.03]), 3
QUICKLY = compiler_options(Effort.LEAST)


def problem(argument, x):
    moves = (x, np.zeros(2)) if argument == "points" else (np.zeros(2), x)
    (first, second), (a, b) = moves
    plant = jaxmm.StateSpace(A + a * TURNS[0] + b * TURNS[1], B * (1 + a), C + b)
    return plant, 0.4 + 1j * (2.0 + first), 0.6 + 1j * (2.3 + second)


def ours(name, argument, x):
    plant, s, q = problem(argument, x)
    points = jaxmm.Points([s], [q])
    if name == "moments":
        return jaxmm.moments(plant, points).two_sided[0, 1]
    if name == "interpolate":
        return jaxmm.interpolate(plant, points).transfer(1j)[0, 0].real
    if name == "h2_error":
        return jaxmm.h2_error(plant, jaxmm.interpolate(plant, points))
    if name == "sweep":
        # Beside the set that counts, one that is not finite and one that is singular.
        sets = jaxmm.Points(
            jnp.array([[s], [s + np.nan], [1e200j]]), jnp.array([[q], [q], [q]])
        )
        return jaxmm.sweep(plant, sets).error.min()
    return jaxmm.optimize(plant, points, steps=STEPS).error


def expected(name, argument, x):
    plant, s, q = problem(argument, x)
    model = oracles.projection(plant, [s], [q])[0]
    if name == "moments":
        right, left = oracles.sylvester(plant, *jaxmm.Points([s], [q]).generators())
        return (left @ right)[0, 1]
    if name == "interpolate":
        return oracles.transfer(model, 1j)[0, 0, 0].real
    if name == "optimize":
        model = jaxmm.optimize(plant, jaxmm.Points([s], [q]), steps=STEPS).model
    return oracles.h2_error(plant, model)


@pytest.mark.slow
@pytest.mark.parametrize("transform", ["jit", "vmap", "grad", "jacfwd", "hessian"])
@pytest.mark.parametrize("argument", ["points", "plant"])
@pytest.mark.parametrize(
    "name", ["moments", "interpolate", "h2_error", "sweep", "optimize"]
)
def test_cell(name, argument, transform):
    function = getattr(jax, transform)(functools.partial(ours, name, argument))
    truth = functools.partial(expected, name, argument)
    assert np.isfinite(truth(AT))
    if name == "optimize" and transform in ("grad", "hessian"):
        with pytest.raises(jaxmm.InputError, match="differentiate jaxmm.reduce"):
            function(AT)
    elif transform == "jit":
        assert_allclose(function(AT), truth(AT), rtol=1e-9)
    elif transform == "vmap":
        assert_allclose(function(np.array([AT, -AT])), [truth(AT), truth(-AT)], 1e-9)
    elif transform == "hessian":
        rows = [
            oracles.finite_differences(
                lambda x, k=k: oracles.finite_differences(truth, x, 1e-4)[k], AT, 1e-4
            )
            for k in range(2)
        ]
        assert_allclose(jax.jit(function)(AT), rows, rtol=1e-4, atol=1e-6)
    else:
        slopes = oracles.finite_differences(truth, AT, 1e-5)
        assert_allclose(jax.jit(function)(AT), slopes, rtol=1e-6, atol=1e-9)


def moved(x):
    return jaxmm.StateSpace(MODEL.A + x * TURNS[0, :2, :2], MODEL.B + x, MODEL.C)


def connections(x):
    loop = (moved(x) * (1 + x) - x).feedback(MODEL + 1)
    _, states = loop.simulate(np.ones(2), 0.1, states=True)
    return loop.dynamics(0.0, states[1], x), loop.sample(0.1, "bilinear").C


def norms(x):
    return moved(x).h2_norm(), moved(x).gramians(), moved(x).hankel_values()


def modes(x):
    first = jax.tree.map(lambda field: field[0], moved(x).modes())
    return first, moved(x).partial_fractions()


def bases(x):
    plant, s, q = problem("plant", jnp.array([x, x]))
    return jaxmm.bases(plant, jaxmm.Points([s + x], [q])), jaxmm.bases(plant, moved(x))


def families(x):
    moments = jaxmm.moments(moved(x), jaxmm.Points([1.0], [2.0]))
    both = jaxmm.direct_model, jaxmm.swapped_model
    return [family(moments, poles=[x - 1]).transfer(1j) for family in both]


@pytest.mark.slow
@pytest.mark.parametrize("call", [connections, norms, modes, bases, families])
def test_row(call):
    """One program takes a call through every transformation. The same call with values
    runs on the host, and is held to SciPy in its own tests."""

    def figure(x):
        return sum((leaf**2).real.sum() for leaf in jax.tree.leaves(call(x)))

    def with_derivatives(x):
        return jax.jvp(jax.value_and_grad(figure), (x,), (1.0,))

    traced = jax.jit(jax.vmap(with_derivatives)).trace(AT)
    assert "lapack" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    (value, reverse), (forward, second) = traced.lower().compile(QUICKLY)(AT)
    below, at, above = ([figure(x + h) for x in AT] for h in (-1e-4, 0, 1e-4))
    assert_allclose(value, at, rtol=1e-9)
    assert_allclose([reverse, forward], [np.subtract(above, below) / 2e-4] * 2, 1e-5)
    assert_allclose(second, (np.add(above, below) - 2 * np.array(at)) / 1e-8, 1e-3)
