"""The Krylov vectors of a sparse plant, for points that are known or traced."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from scipy.sparse import csc_array

from .._core.arrays import AnyArray, shape_of
from .._core.errors import InputError, pole_error
from .._core.generators import Side
from .._core.pencil import Pencil
from .._numerics.callback import call_host
from .._numerics.shifted_sparse import ShiftedSolver
from .._numerics.sparse_lu import SparseLU, is_singular


def host_vectors(
    pencil: Pencil, solver: ShiftedSolver, direct: Side, swapped: Side
) -> tuple[Float[np.ndarray, "states order"], Float[np.ndarray, "states order"]]:
    """Π and (Υ E⁻¹)ᵀ, with at most one factorization for each distinct point."""
    right, left = _finite_vectors(pencil, solver, direct.finite(), swapped.finite())
    if direct.pattern.infinite or swapped.pattern.infinite:
        divide = _at_infinity(pencil).factor(0j).solve
        right = direct.with_markov(right, pencil.A, pencil.B, divide)
        left = swapped.with_markov(
            left, pencil.A.T, pencil.C.T, lambda b: divide(b, transposed=True)
        )
    right, left = np.asarray(right), np.asarray(left)
    return direct.pattern.real_columns(right), swapped.pattern.real_columns(left)


def _at_infinity(pencil: Pencil) -> Pencil:
    """A pencil whose solve at zero divides by E."""
    if is_singular(pencil.E):
        raise InputError(
            "A point is at infinity, whose Krylov vectors need the inverse of E, and E "
            "is singular. Give a large finite point instead."
        )
    return pencil._replace(A=-pencil.E)


def _finite_vectors(
    pencil: Pencil, solver: ShiftedSolver, direct: Side, swapped: Side
) -> list[Complex[np.ndarray, "states entries"]]:
    values = [np.asarray(side.values) for side in (direct, swapped)]
    directions = [np.asarray(side.directions) for side in (direct, swapped)]
    parents = [side.pattern.parents for side in (direct, swapped)]
    starts = pencil.B @ directions[0].T, pencil.C.T @ directions[1].T
    vectors = [np.zeros_like(start) for start in starts]
    pending = [(which, k) for which in (0, 1) for k in range(len(values[which]))]
    # A repeat needs its parent's vector, so each pass takes the entries that are ready.
    while pending:
        point = values[pending[0][0]][pending[0][1]]
        here = [
            (w, k) for w, k in pending if values[w][k] in (point, point.conjugate())
        ]
        # Iteration solves for B and C alone, and so cannot serve a repeat.
        repeats = any(parents[which][index] >= 0 for which, index in here)
        solved = None if repeats else solver.iterate(point)
        solved = solved or _factor_off_poles(solver, point)
        for which, index in here:
            parent = parents[which][index]
            if (which, parent) in pending:
                continue
            flip = np.asarray if values[which][index] == point else np.conj
            if isinstance(solved, SparseLU):
                mass = pencil.E.T if which else pencil.E
                rhs = mass @ vectors[which][:, parent] if parent >= 0 else None
                rhs = starts[which][:, index] if rhs is None else rhs
                vector = solved.solve(flip(rhs), bool(which))
            else:
                block = solved.left if which else solved.right
                vector = block @ flip(directions[which][index])
            vectors[which][:, index] = flip(vector)
            pending.remove((which, index))
    return vectors


def _factor_off_poles(solver: ShiftedSolver, point: complex) -> SparseLU:
    try:
        factors = solver.factor(point)
    except np.linalg.LinAlgError:
        raise pole_error(point) from None
    if factors.sensitivity() > 0.01:
        raise pole_error(point)
    return factors


class Product:
    """A SciPy sparse matrix that multiplies JAX arrays, differentiably."""

    def __init__(self, matrix: csc_array) -> None:
        self._entries = matrix.tocoo()

    def __matmul__(self, vectors: AnyArray) -> Array:
        entries = self._entries
        weights = entries.data.reshape((-1,) + (1,) * (vectors.ndim - 1))
        terms = weights * jnp.asarray(vectors)[entries.col]
        return jax.ops.segment_sum(terms, entries.row, shape_of(entries)[0])


def traced_vectors(
    pencil: Pencil, direct: Side, swapped: Side
) -> tuple[Float[Array, "states order"], Float[Array, "states order"]]:
    """`host_vectors` under `jit`, `vmap` and `grad`. A point on a pole gives NaN."""

    def vectors(side: Side, pencil: Pencil) -> Array:
        found = side.finite().krylov(_resolvent(pencil), pencil.B, Product(pencil.E))
        if side.pattern.infinite:
            divide = functools.partial(_resolvent(_at_infinity(pencil)), jnp.array(0j))
            found = side.with_markov(found, Product(pencil.A), pencil.B, divide)
        return side.pattern.real_columns(jnp.asarray(found))

    return vectors(direct, pencil), vectors(swapped, transposed(pencil))


def transposed(pencil: Pencil) -> Pencil:
    """The plant whose direct side is this one's swapped side."""
    A, E, B, C, D, *_ = pencil
    return pencil._replace(
        A=A.T.tocsc(), E=E.T.tocsc(), B=C.T, C=B.T, D=D.T, scales=pencil.scales[::-1]
    )


def _resolvent(pencil: Pencil) -> Callable[[Array, Array], Array]:
    """(s, b) -> (sE − A)⁻¹ b by a call to the host. Each derivative is one more."""
    A, E = Product(pencil.A), Product(pencil.E)

    def solve(point: Array, rhs: Complex[Array, " states"]) -> Array:
        def by_host(transposed: bool) -> Callable[[object, Array], Array]:
            def on_host(parts: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
                s, b = complex(*parts[:2]), parts[2] + 1j * parts[3]
                try:
                    x = pencil.factor(s).solve(b, transposed)
                except np.linalg.LinAlgError:
                    x = np.nan * b
                return np.real(x), np.imag(x)

            def call(_: object, b: Array) -> Array:
                parts = point.real, point.imag, b.real, b.imag
                return jax.lax.complex(*call_host(on_host, parts[2:], parts))

            return call

        return jax.lax.custom_linear_solve(
            lambda x: point * (E @ x) - A @ x, rhs, by_host(False), by_host(True)
        )

    return solve
