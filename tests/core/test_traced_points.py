import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmm
from jaxmm import Points, Status

PLANT = oracles.random_plant(0)


@pytest.mark.parametrize("with_directions", [False, True])
def test_a_traced_set_is_nan_exactly_where_its_structure_differs(with_directions):
    p, d = 1 + 2j, np.array([1, 2j])
    seconds = [3j, 0, 2 + 1e-11j, 2 + 1e-9j, p, p * (1 + 2e-15), p * (1 + 1e-13)]
    seconds += [np.conj(p) * (1 + gap) for gap in (0, 5e-7, 2e-6)]
    others = (3j * d, 2 * d.conj(), d + [0, 1e-3], d + [0, 1e-6])
    values = np.array([[p, second] for second in seconds for _ in others])
    lines = np.array([[d, other] for _ in seconds for other in others])
    arguments = (values, values, lines, lines) if with_directions else (values,)
    plain = jax.tree.structure(Points(*(x[0] for x in arguments)))
    same = [
        jax.tree.structure(Points(*x)) == plain for x in zip(*arguments, strict=True)
    ]
    assert 5 < sum(same) < len(same) - 5
    expected = np.where(np.array(same)[:, None], values, np.nan)
    assert_array_equal(jax.jit(Points)(*arguments).direct, expected)
    assert_array_equal(jax.jit(jax.vmap(Points))(*arguments).direct, expected)


def test_real_types_give_real_points():
    def build(w, d):
        return Points([0.0, 1j * w, w], [2j, 1 + 1j], d)

    lines = np.array([[1j, 2j], [1, 1j], [1 + 1j, 0.1]])
    outside, inside = build(3.0, lines), jax.jit(build)(3.0, lines)
    assert jax.tree.structure(inside) == jax.tree.structure(outside)
    assert_allclose(inside.direct, outside.direct)
    assert_allclose(inside.direct_directions, outside.direct_directions)
    assert np.isnan(jax.jit(Points)(np.array([2.0, 2.0])).direct).all()


def test_known_points_with_traced_directions():
    build = jax.jit(lambda d: Points([1j, -1j], [2j, 3j], d))
    assert np.isnan(build(np.array([[1, 1j], [1, -1j]])).direct).all()
    assert_array_equal(build(np.eye(2)).direct, [1j, -1j])


def test_irka_step():
    def step(model):
        poles = model.poles()
        upper = poles[jnp.argsort(-poles.imag)[: model.order // 2]]
        return jaxmm.interpolate(PLANT, Points(-upper))

    def doubled(model):
        return jaxmm.interpolate(PLANT, Points(-model.poles()))

    model = jaxmm.StateSpace(
        np.kron(np.diag([1, 3]), [[-0.2, 1], [-1, -0.2]]), np.ones(4), np.ones(4)
    )
    good, bad = jax.jit(lambda model: (step(model), doubled(model)))(model)
    assert_allclose(good.transfer(1j), oracles.transfer(doubled(model), 1j)[0])
    assert np.isnan(bad.A).all() and not bad.is_stable()


def test_grad_reads_the_structure_from_the_values():
    def total(w):
        points = Points(w * np.array([1 + 1j, 3, 1 - 1j, 3]))
        return points.direct.real.sum(), points

    slope, points = jax.grad(total, has_aux=True)(2.0)
    assert slope == 7 and jax.tree.structure(points) == jax.tree.structure(total(2)[1])
    assert_array_equal(points.direct, [2 + 2j, 6, 6])


@pytest.mark.slow
def test_a_bad_set_is_invalid_and_leaves_the_gradient_of_the_others():
    direct, swapped = np.array([[1 + 2.3j, 2.2 + 6.6j], [1.1 + 2.4j, 2.3 + 7j]])
    sets = np.array([direct, [1 + 1j, 1 - 1j], [1j, 2], [1j, 1j]])

    def first(scale):
        table = jaxmm.sweep(PLANT, Points(scale * sets, [swapped] * 4))
        return table.error[0], table.status

    def error(scale):
        model, _ = oracles.projection(PLANT, scale * direct, swapped)
        return oracles.h2_error(PLANT, model)

    slope, status = jax.jit(jax.grad(first, has_aux=True))(1.0)
    assert list(status) == [Status.OK] + 3 * [Status.INVALID]
    assert_allclose(slope, oracles.finite_differences(error, 1.0), rtol=1e-5)


def test_points_built_outside_may_hold_anything():
    points = Points([1j, -1j, 2, 2])
    moved = jax.jit(lambda p: jax.tree.map(lambda x: 2 * x, p))(points)
    assert moved.order == 4
    assert_array_equal(moved.direct, [2j, 4, 4])
