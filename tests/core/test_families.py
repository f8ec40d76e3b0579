import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from two_sided_case import case, moments_of

import jaxmm

FAMILIES = pytest.mark.parametrize(
    "family, side", [(jaxmm.direct_model, 0), (jaxmm.swapped_model, 1)]
)


def exact():
    c = case()
    return jaxmm.Moments(c.direct, c.swapped, c.two_sided, *c.generators, c.D)


def assert_matches(model, side):
    c = case()
    found = moments_of(model, c.generators)[side]
    assert_allclose(found, (c.direct, c.swapped)[side], atol=1e-8)
    assert np.array_equal(model.D, c.D)


@FAMILIES
def test_any_parameter_matches_its_side(family, side):
    gain = np.random.default_rng(0).normal(size=(2, 4) if side else (4, 2))
    model = family(exact(), gain)
    assert np.array_equal(model.C if side else model.B, gain)
    assert_matches(model, side)


@FAMILIES
@pytest.mark.parametrize(
    "poles, roots",
    [
        ([-1 + 2j, -0.5, -3], [-1 + 2j, -1 - 2j, -0.5, -3]),
        ([-1, -1, -1, -1], [-1, -1, -1, -1]),
    ],
)
def test_poles_are_assigned(family, side, poles, roots):
    model = family(exact(), poles=poles)
    assert_allclose(np.poly(model.A), np.poly(roots), rtol=1e-8)
    assert_matches(model, side)


def test_assignment_is_differentiable():
    moments, poles = exact(), np.array([-1 + 2j, -0.5 + 1j])

    def trace(scale):
        return jaxmm.direct_model(moments, poles=scale * poles).A.trace()

    assert jax.jit(jax.grad(trace))(1.0) == pytest.approx(2 * poles.real.sum())


def test_bad_requests():
    for message, options in {
        "exactly one": {},
        "give order 3": dict(poles=[-1, -2 + 1j]),
        "lies on an interpolation point": dict(poles=[0.9j, -1 + 1j]),
        "made for 1 channels": dict(G=np.ones(4)),
    }.items():
        with pytest.raises(jaxmm.InputError, match=message):
            jaxmm.direct_model(exact(), **options)
    with pytest.raises(jaxmm.ReductionError, match="cannot be assigned"):
        jaxmm.direct_model(exact(), poles=[-1e-5, -2e-5, -1e9, -2e9])


@pytest.mark.slow
def test_traced_poles_may_be_real_and_give_nan_where_they_cannot_be_assigned():
    plant = jaxmm.StateSpace(-np.diag([0.5, 1, 3, 8]), np.ones(4), np.ones(4))
    moments = jaxmm.moments(plant, jaxmm.Points([0, 2j]))
    assign = jax.jit(lambda a: jaxmm.direct_model(moments, poles=[-a, -a + 2j]).A)
    assert_allclose(np.trace(assign(1.0)), -3)
    assert np.isnan(assign(1e9)).all() and np.isnan(assign(0.0)).all()


def test_a_batch_of_moments_gives_a_batch_of_models():
    batch = jax.tree.map(lambda x: np.stack([x] * 3), exact())
    assert_matches(jaxmm.direct_model(batch, np.ones((4, 2)))[2], 0)
