import numpy as np
import oracles
import scipy.linalg
from numpy.testing import assert_allclose

from jaxmm._core.modal import diagonalize
from jaxmm._core.poles import mirror
from jaxmm._core.schur import split_spectrum


def value(A, B, C, s=0.3 + 2j):
    return C @ np.linalg.solve(s * np.eye(len(A)) - A, B)


def test_mirror_images():
    assert_allclose(mirror(np.array([-1 + 2j, 3 - 1j]), False), [1 + 2j, 3 - 1j])
    poles = np.array([0.5j, -0.25, 3.0, 0.0, -1e-9])
    assert_allclose(mirror(poles, True, farthest=1e3), [2j, -4, 3, 1e3, -1e3])


def test_the_modal_form_and_its_condition():
    system = oracles.matrices(oracles.random_plant(0, 6, 2, 3))
    form = diagonalize(*system)
    assert_allclose(value(np.diag(form.poles), form.B, form.C), value(*system))
    jordan = diagonalize(np.eye(3, k=1), np.ones((3, 1)), np.ones((1, 3)))
    assert_allclose(form.condition, np.linalg.cond(scipy.linalg.eig(system[0])[1]))
    assert jordan.condition > 1e15


def test_the_parts_of_a_split_spectrum_sum_to_the_system():
    A = np.triu(np.ones((4, 4)), 1) + np.diag([2.0, -1, 2, -1])
    system = A, np.ones((4, 1)), np.arange(4.0)[None]
    first, second = split_spectrum(system, lambda real, imag: real < 0)
    assert_allclose(np.linalg.eigvals(first[0]), [-1, -1], atol=1e-7)
    assert_allclose(value(*first) + value(*second), value(*system))
