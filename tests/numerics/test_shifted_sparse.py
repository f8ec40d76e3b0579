import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sparse
import scipy.sparse.linalg

from jaxmm._numerics import pardiso, shifted_sparse, sparse_lu
from jaxmm._numerics.shifted_sparse import ShiftedSolver
from jaxmm._numerics.sparse_lu import SparseLU

SIDE = 13
SIZE = SIDE**3
ONE = sparse.eye_array(SIZE, format="csc")
POINTS = [1.0, 0.02, 0.0, 0.3 + 0.5j, 4.0, 2j, 900.0, 0.1 - 0.1j, 0.5, 3 + 3j]


def cube(flow=0.0):
    stencil = [1 + flow, -2, 1 - flow]
    line = sparse.diags_array(stencil, offsets=[-1, 0, 1], shape=(SIDE, SIDE))
    return sparse.csc_array(sparse.kronsum(sparse.kronsum(line, line), line))


@pytest.fixture(autouse=True)
def costly_factors(monkeypatch):
    """Factors are priced as on a larger mesh, where iteration pays."""

    def factor(*arguments):
        factors = sparse_lu.factor_shifted(*arguments)
        factors.work *= 10
        return factors

    monkeypatch.setattr(shifted_sparse, "factor_shifted", factor)


def solver_of(A, E=ONE):
    B = np.random.default_rng(0).normal(size=(SIZE, 2))
    # A repeated and a zero right-hand side make the first block rank-deficient.
    C = np.array([B[:, 0], np.zeros(SIZE)])
    return ShiftedSolver(A, E, B, C, 0.0), B, C


@pytest.mark.parametrize("kind", ["symmetric", "flow", "singular E"])
def test_iterates_are_as_good_as_direct_solutions(kind):
    A = cube(0.0 if kind == "symmetric" else 0.3)
    masses = 1.0 + np.arange(SIZE) % 3 - (kind == "singular E")
    E = sparse.diags_array(masses, format="csc")
    solver, B, C = solver_of(A, E)
    solutions = [solver.solve(point) for point in POINTS]
    assert sum(solution.factors is None for solution in solutions) >= 5
    for point, (right, left, _) in zip(POINTS, solutions, strict=True):
        factors = scipy.sparse.linalg.splu((point + 0j) * E - A)
        assert np.iscomplexobj(right) == np.iscomplexobj(point)
        pairs = (right, factors.solve(B + 0j)), (left, factors.solve(C.T + 0j, "T"))
        for actual, expected in pairs:
            assert np.linalg.norm(actual - expected) < 1e-11 * np.linalg.norm(expected)


def test_an_iterate_is_judged_by_its_true_residual(monkeypatch):
    monkeypatch.setattr(shifted_sparse, "_AIM", 1e-3)
    solver = solver_of(cube())[0]
    solver.solve(1.0)
    assert solver.iterate(0.3) is None


def test_a_pole_is_left_to_a_factorization():
    slowest = -12 * np.sin(np.pi / (2 * SIDE + 2)) ** 2
    solver = solver_of(cube())[0]
    solver.solve(0.0)
    assert solver.iterate(slowest / 2) is not None
    assert solver.iterate(slowest) is None


def test_a_failed_allocation_is_not_taken_for_a_pole(monkeypatch):
    def fail(*args, **kwargs):
        raise RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc()")

    monkeypatch.setattr(scipy.sparse.linalg, "splu", fail)
    monkeypatch.setattr(pardiso, "_loaded", lambda: None)
    with pytest.raises(MemoryError, match=r"2,197 rows.*pip install mkl"):
        SparseLU(ONE, ONE)


def test_a_note_says_why_pardiso_gave_way(monkeypatch):
    def fail(*arguments):
        raise np.linalg.LinAlgError("PARDISO failed with error -3.")

    monkeypatch.setattr(sparse_lu, "_WIDE", 50)
    monkeypatch.setattr(pardiso.Pardiso, "__init__", fail)
    matrix, ones = ONE + cube(), np.ones((SIZE, 1))
    for loaded, reason in (("no such file", "no such file"), (object(), "error -3")):
        monkeypatch.setattr(pardiso, "_loaded", lambda loaded=loaded: loaded)
        solver = ShiftedSolver(-cube(), ONE, matrix @ ones, ones.T, 0.0)
        np.testing.assert_allclose(solver.direct(1.0).right, ones)
        assert "SuperLU" in solver.note and reason in solver.note


needs_mkl = pytest.mark.skipif(not pardiso.library(), reason="needs the pardiso extra")


@pytest.mark.slow
@needs_mkl
@pytest.mark.parametrize("flow", [0.0, 0.3])
@pytest.mark.parametrize("point", [0.5, 6.0, 0.1 + 1j])
def test_pardiso_agrees_with_scipy(flow, point, monkeypatch):
    monkeypatch.setattr(sparse_lu, "_WIDE", 50)
    matrix = 1e3 * (point * ONE + 0.9 * cube(flow) - 0.01 * ONE)
    expected = scipy.sparse.linalg.splu(matrix)
    factors = SparseLU(matrix, abs(matrix))
    # With a small diagonal and no symmetry, its pivots may fail and SuperLU serve.
    assert isinstance(factors._factors, pardiso.Pardiso) or (point, flow) == (6, 0.3)
    rhs = np.random.default_rng(0).normal(size=(SIZE, 2)).astype(matrix.dtype)
    for trans in "NT":
        solution = expected.solve(rhs, trans)
        miss = factors.solve(rhs, trans == "T") - solution
        assert np.linalg.norm(miss) < 1e-8 * np.linalg.norm(solution)
    logarithm = np.log(abs(expected.U.diagonal())).sum()
    assert factors.log_determinant() == pytest.approx(logarithm)


@pytest.mark.slow
@needs_mkl
def test_pardiso_does_not_hide_a_singular_matrix(monkeypatch):
    monkeypatch.setattr(sparse_lu, "_WIDE", 50)
    assert not sparse_lu.is_singular(cube())
    assert sparse_lu.is_singular(cube() - sparse.diags_array(cube().sum(axis=1)))


# MKL reads its settings once, and the search lists the libraries once, in a process.
FIRST_USE = """
import jax, numpy as np, scipy.sparse as sparse
jax.config.update("jax_enable_x64", True)
import jaxmm
from jaxmm._numerics import pardiso, sparse_lu
from jaxmm._search.threads import searching

sparse_lu._WIDE = 50
line = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(13, 13))
A = sparse.csc_array(sparse.kronsum(sparse.kronsum(line, line), line))
ones = np.ones(13**3)
factors = sparse_lu.SparseLU(A, abs(A))
assert isinstance(factors._factors, pardiso.Pardiso)
np.testing.assert_allclose(factors.solve(A @ ones), ones)
with searching(jaxmm.StateSpace(A, ones, ones), None):
    assert pardiso.library().MKL_Get_Max_Threads() == 2
"""


@pytest.mark.slow
@needs_mkl
def test_pardiso_takes_wide_integers_and_keeps_its_threads_in_a_search():
    settings = dict(
        MKL_INTERFACE_LAYER="ILP64", MKL_NUM_THREADS="2", MKL_DYNAMIC="FALSE"
    )
    subprocess.run(
        [sys.executable, "-c", FIRST_USE], env=os.environ | settings, check=True
    )


@pytest.mark.parametrize("shift", [2.5, 2.5 + 1j, 0.0])
def test_dense_rows_and_columns_are_eliminated_last(shift):
    """With no shift the sparse block is singular, and the whole is factored."""
    rng, size = np.random.default_rng(0), 201
    block = sparse.diags_array([1.0, shift, 1.0], offsets=[-1, 0, 1], shape=(size,) * 2)
    border = [sparse.csc_array(rng.normal(size=x)) for x in ((size, 2), (2, size))]
    rows = [[block, border[0]], [border[1], 3 * sparse.eye_array(2)]]
    matrix, rhs = sparse.block_array(rows, format="csc"), rng.normal(size=(size + 2, 2))
    factors, dense = SparseLU(matrix, abs(matrix)), matrix.toarray()
    assert isinstance(factors._factors, sparse_lu._Bordered) == bool(shift)
    for transposed, whole in enumerate((dense, dense.T)):
        solution = factors.solve(rhs, bool(transposed))
        assert solution == pytest.approx(np.linalg.solve(whole, rhs), abs=1e-10)
    assert factors.log_determinant() == pytest.approx(np.linalg.slogdet(dense)[1])
