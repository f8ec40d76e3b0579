import dataclasses

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from oracles import transfer

import jaxmm


def test_the_model_is_the_closed_form(exact):
    s = np.array([0, 1j, 2.5j])
    for p in (1.0, 1.37, 3.0):
        expected = p / 10 + 1 / (s**2 + s + p**2)
        np.testing.assert_allclose(transfer(exact.model(p), s).ravel(), expected, 1e-4)


@pytest.mark.slow
def test_batches_and_derivatives_are_those_of_the_closed_form(exact):
    def norm(model, p):
        return dataclasses.replace(model(p), D=None).h2_norm()

    both = jax.jit(jax.vmap(jax.value_and_grad(norm, 1), (None, 0)))
    p = np.array([1.0, 1.5, 2.2, 3.0, 3.1])
    values, slopes = map(np.ravel, both(exact.model, p[:, None]))
    np.testing.assert_allclose(values[:4], 1 / (2**0.5 * p[:4]), rtol=1e-5)
    np.testing.assert_allclose(slopes[:4], -1 / (2**0.5 * p[:4] ** 2), rtol=1e-3)
    assert not np.isfinite(values[4]) and np.isnan(slopes[4])


def test_outside_the_box_it_warns_or_is_nan(exact):
    with pytest.warns(jaxmm.ModelWarning, match=r"p = \[4\] is outside.*p = \[3\]"):
        np.testing.assert_array_equal(exact.model([4.0]).A, exact.model([3.0]).A)
    A = jax.jit(jax.vmap(exact.model))(jnp.array([[0.9], [2.0]])).A
    assert np.isnan(A[0]).all()
    np.testing.assert_allclose(A[1], exact.model([2.0]).A, atol=1e-7)


@pytest.mark.parametrize("dt", [None, 0.1])
def test_any_numbers_give_a_stable_model(exact, dt):
    rng = np.random.default_rng(0)
    for _ in range(30):
        offset = 0.3 * rng.normal(size=exact.model.offset.shape)
        model = dataclasses.replace(exact.model, offset=offset, dt=dt)(
            rng.uniform(1, 3)
        )
        poles = np.linalg.eigvals(model.A)
        assert (np.abs(poles) < 1 if dt else poles.real < 0).all()


def test_a_value_of_another_shape_is_refused(exact):
    with pytest.raises(jaxmm.InputError, match=r"shape \(3, 1\).*vmap"):
        exact.model(np.ones((3, 1)))
    with pytest.raises(jaxmm.InputError, match=r"model\(p\)"):
        jaxmm.reduce(exact.model, 1)


def test_the_plot_shows_each_error_at_its_value(exact):
    [ax] = jaxmm.plot.error_over_box(exact, ["stiffness"])
    drawn = {line.get_label(): line.get_xydata() for line in ax.lines}
    expected = np.column_stack([exact.values, exact.errors])
    np.testing.assert_allclose(drawn["model, held out"], expected, atol=1e-15)
    assert len(drawn["model, fitted"]) + len(expected) == exact.plants
    assert ax.get_xlabel() == "stiffness" and "reduced afresh" in drawn
    with pytest.raises(jaxmm.InputError, match="and not its model"):
        jaxmm.plot.error_over_box(exact.model)
    plt.close("all")
