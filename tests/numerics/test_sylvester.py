import re

import jax
import numpy as np
import scipy.linalg
from numpy.testing import assert_allclose
from two_sided_case import case

import jaxmm
from jaxmm._numerics.sylvester import schur_by_rotations

rng = np.random.default_rng(0)


def test_the_accelerators_schur_form_on_matrices_that_stall_simple_shifts():
    turn = np.linalg.qr(rng.normal(size=(6, 6)))[0]
    jordan, spin = np.eye(6, k=1), np.array([[0.0, 1.0], [-1.0, 0.0]])
    matrices = np.array(
        [
            *rng.normal(size=(8, 6, 6)),
            np.zeros((6, 6)),
            np.roll(np.eye(6), 1, axis=0),
            jordan.T,
            turn @ jordan @ turn.T,
            turn @ (jordan + np.eye(6)) @ turn.T,
            scipy.linalg.block_diag(1e-9 * spin, spin, 1e9 * spin),
            (np.kron(np.eye(3), spin) - np.eye(6, k=2)).T,
            1e200 * rng.normal(size=(6, 6)),
            1e-200 * rng.normal(size=(6, 6)),
        ]
    )
    forms = jax.jit(jax.vmap(schur_by_rotations))(matrices)
    for matrix, T, Z in zip(matrices, *map(np.asarray, forms), strict=True):
        assert not np.tril(T, -1).any()
        assert_allclose(Z.conj().T @ Z, np.eye(6), atol=1e-13)
        assert_allclose(Z @ T @ Z.conj().T, matrix, atol=1e-13 * np.abs(matrix).max())
    small = np.abs(np.diagonal(forms[0][13])).min()
    assert_allclose(small, 1e-9, rtol=1e-12)


def test_loewner_and_pole_placement_lower_for_cuda_with_their_gradients():
    c = case()

    def both(scale):
        direct = jaxmm.DirectGenerator(scale * c.S, c.L)
        product = jaxmm.estimators.loewner(c.direct, c.swapped, direct, c.generators[1])
        moments = jaxmm.Moments(c.direct, c.swapped, product, direct, c.generators[1])
        model = jaxmm.direct_model(moments, poles=[-1 + 2j, -0.5, -3])
        return product.sum() + model.B.sum()

    traced = jax.jit(jax.vmap(jax.value_and_grad(both))).trace(np.ones(3))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert set(re.findall(r"custom_call @(\w+)", text)) <= {
        "cusolver_getrf_ffi",
        "cu_lu_pivots_to_permutation",
    }
