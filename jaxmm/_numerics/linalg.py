"""Solves and factorizations that are safe under `vmap`. Use these, not `jnp.linalg`.

On the CPU, jaxlib 0.10 spreads a batched LAPACK call over its thread pool and blocks a
thread of that pool to wait for it. Two such calls that do not depend on each other can
block every thread of a small machine for good. So here a batch is a loop of single
calls on the CPU, which is no slower per core, and stays one call on other devices.
lineax makes those batched calls, and its derivatives raise on one singular matrix.

On a GPU, jaxlib takes a whole batch in one call only for the LU factorization of square
matrices, for Cholesky's and for triangular solves. No other library call is made there.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jaxtyping import Array, Float, Inexact

from . import householder
from .batching import unbatched


def _by_columns(matrix: Array) -> Array:
    """The matrix, stored column by column as LAPACK has it.

    A product takes it so at no cost. XLA would otherwise copy it into rows first, and
    such a copy takes as long to compile as three other kernels.
    """
    return jax.lax.optimization_barrier(matrix.T).T


def triangular_factor(matrix: Float[Array, "rows n"]) -> Float[Array, "kept n"]:
    """The R of a QR factorization, at half the cost of both; not differentiable."""
    kernel = functools.partial(jnp.linalg.qr, mode="r")
    return unbatched(kernel, matrix, accelerator=householder.triangular_factor)


def whitened(
    gramian: Float[Array, "n n"], rows: Float[Array, "rows n"]
) -> Float[Array, "rows n"]:
    """rows · L⁻ᵀ for the Cholesky factor L of a Gramian; NaN if that is not definite.

    It is not differentiable.
    """

    def kernel(gramian: Array, rows: Array) -> Array:
        # LAPACK takes the transposes without a copy.
        lower = jax.lax.linalg.cholesky(gramian.T, symmetrize_input=False)
        return jax.lax.linalg.triangular_solve(
            lower, rows.T, left_side=True, lower=True
        ).T

    return unbatched(kernel, gramian, rows)


def matmul(left: Array, right: Array) -> Array:
    """left @ right from real products, as XLA's complex ones are slow on the CPU."""
    if jnp.iscomplexobj(left):
        real, imag = jnp.split(matmul(jnp.vstack([left.real, left.imag]), right), 2)
        both = jnp.iscomplexobj(right)
        return real + 1j * imag if both else jax.lax.complex(real, imag)
    if jnp.iscomplexobj(right):
        parts = left @ jnp.hstack([right.real, right.imag])
        return jax.lax.complex(*jnp.hsplit(parts, 2))
    return left @ right


def eliminate(augmented: Inexact[Array, "n columns"]) -> Inexact[Array, "n columns"]:
    """Reduce [matrix | rhs] to [U | rhs′] by partial pivoting; ignore what is below U.

    Carrying rhs along spares the permutation, which is slow to form on the CPU.
    """

    def by_square_lu(augmented: Array) -> Array:
        matrix, rhs = jnp.split(augmented, [len(augmented)], axis=1)
        factors, _, permutation = jax.lax.linalg.lu(matrix)
        rhs = jax.scipy.linalg.solve_triangular(
            factors, rhs[permutation], lower=True, unit_diagonal=True
        )
        return jnp.hstack([factors, rhs])

    return unbatched(
        lambda a: jax.lax.linalg.lu(a)[0], augmented, accelerator=by_square_lu
    )


def _solve(matrix: Array, rhs: Array) -> Array:
    def kernel(matrix: Array, rhs: Array) -> Array:
        # As in `eliminate`, from rows that LAPACK takes as columns without a copy.
        reduced = jax.lax.linalg.lu(jnp.vstack([matrix.T, rhs.T]).T)[0]
        upper, rest = jnp.split(reduced, [len(matrix)], axis=1)
        solved = jax.lax.linalg.triangular_solve(upper, rest, left_side=True)
        return _by_columns(solved).reshape(rhs.shape)

    def by_square_lu(matrix: Array, rhs: Array) -> Array:
        return jax.scipy.linalg.lu_solve(jax.scipy.linalg.lu_factor(matrix), rhs)

    return unbatched(kernel, matrix, rhs, accelerator=by_square_lu)


@jax.jit
def solve(
    matrix: Inexact[Array, "n n"], rhs: Inexact[Array, "n *columns"]
) -> Inexact[Array, "n *columns"]:
    """matrix⁻¹ · rhs, by LU with partial pivoting."""
    dtype = jnp.result_type(matrix, rhs)
    matrix, rhs = jnp.asarray(matrix, dtype), jnp.asarray(rhs, dtype)
    return jax.lax.custom_linear_solve(
        lambda x: matrix @ x,
        rhs,
        solve=lambda _, b: _solve(matrix, b),
        transpose_solve=lambda _, b: _solve(matrix.T, b),
    )


@jax.custom_jvp
@jax.jit
def solve_and_invert(
    matrix: Float[Array, "n n"], rhs: Float[Array, "n columns"]
) -> tuple[Float[Array, "n columns"], Float[Array, "n n"]]:
    """matrix⁻¹ · rhs and matrix⁻¹, whose derivatives then need products alone."""
    solved = _solve(matrix, jnp.vstack([rhs.T, np.eye(len(matrix))]).T).T
    return solved[: rhs.shape[1]].T, solved[rhs.shape[1] :].T


@solve_and_invert.defjvp
def _solve_and_invert_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (solution, inverse), (d_matrix, d_rhs) = solve_and_invert(*primals), tangents
    slopes = inverse @ (d_rhs + d_matrix @ -solution), inverse @ d_matrix @ -inverse
    return (solution, inverse), slopes


@jax.custom_jvp
@jax.jit
def left_inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """matrix⁻¹, solved for row by row. Its product with a vector is then as accurate
    as a solve (Druinsky and Toledo, 2012)."""
    return _solve(matrix.T, jnp.eye(len(matrix))).T


@left_inverse.defjvp
def _left_inverse_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    inverse = left_inverse(*primals)
    return inverse, -(inverse @ tangents[0] @ inverse)


@functools.partial(jax.jit, static_argnames="transposed")
def solve_upper(
    triangular: Inexact[Array, "n n"],
    rhs: Inexact[Array, "n *columns"],
    transposed: bool = False,
) -> Inexact[Array, "n *columns"]:
    """T⁻¹ · rhs, or T⁻ᵀ · rhs, for an upper triangular T of the same type as rhs."""

    def substitute(trans: bool) -> Callable[[object, Array], Array]:
        def kernel(matrix: Array, b: Array) -> Array:
            return jax.scipy.linalg.solve_triangular(matrix, b, int(trans))

        return lambda _, b: unbatched(kernel, triangular, b)

    matrix = triangular.T if transposed else triangular
    return jax.lax.custom_linear_solve(
        lambda x: matrix @ x, rhs, substitute(transposed), substitute(not transposed)
    )


@jax.custom_jvp
@jax.jit
def qr(
    matrix: Float[Array, "rows columns"],
) -> tuple[Float[Array, "rows columns"], Float[Array, "columns columns"]]:
    """The reduced QR factors of a tall matrix; differentiable at full column rank."""

    def kernel(matrix: Array) -> tuple[Array, Array]:
        Q, R = jax.lax.linalg.qr(matrix, full_matrices=False)
        return _by_columns(Q), R

    return unbatched(kernel, matrix, accelerator=householder.qr)


@qr.defjvp
def _qr_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    Q, R = qr(*primals)
    moved = solve_upper(R, tangents[0].T, transposed=True)
    inside = moved @ Q
    # R must stay triangular, and Q orthonormal, which leaves it a skew rotation.
    shrink = (inside + Q.T @ moved.T) * (np.eye(len(R)) / 2 - np.tri(len(R)))
    return (Q, R), (_by_columns((moved + shrink @ Q.T).T), -shrink.T @ R)


def span(
    matrix: Float[Array, "rows columns"],
) -> tuple[Float[Array, "rows columns"], Float[Array, "columns columns"]]:
    """`qr` for a caller that depends on the span of Q alone.

    Q is differentiated as matrix · R⁻¹ with R held fixed, which has the same span.
    """
    Q, R = qr(jax.lax.stop_gradient(matrix))
    return _moving_with(Q, R, matrix), R


@jax.custom_jvp
def _moving_with(Q: Array, R: Array, matrix: Array) -> Array:
    return Q


@_moving_with.defjvp
def _moving_with_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    moved = solve_upper(primals[1], tangents[2].T, transposed=True).T
    return _moving_with(*primals), _by_columns(moved)


def least_squares(
    matrix: Float[Array, "rows columns"], targets: Float[Array, "rows targets"]
) -> Float[Array, "columns targets"]:
    """Minimize ‖matrix · X − targets‖ for a matrix of full column rank.

    QR, because normal equations square the condition number and the derivative of
    the SVD is NaN at the equal singular values that sinusoids produce. The targets meet
    products alone, so a batch of them shares all library calls.
    """
    Q, R = qr(matrix)
    inverse = solve_upper(R, jnp.eye(len(R)), transposed=True).T
    return inverse @ (Q.T @ targets)


@functools.partial(jax.jit, static_argnames="tolerance")
def basic_least_squares(
    matrix: Float[Array, "rows columns"],
    targets: Float[Array, "rows targets"],
    tolerance: float,
) -> Float[Array, "columns targets"]:
    """`least_squares` at any rank: X is zero for a column that earlier ones span.

    A column counts as spanned if under `tolerance` of its length lies outside those
    kept before it. The derivative holds that choice fixed.
    """

    def extend(basis: Array, index: Array) -> tuple[Array, Array]:
        # Gram–Schmidt loses orthogonality in one pass, and keeps it in two.
        rest = column = R[:, index]
        for _ in range(2):
            rest = rest - basis @ (rest @ basis)
        length = jnp.linalg.norm(rest)
        spanned = length <= tolerance * jnp.linalg.norm(column)
        return basis.at[:, index].set(jnp.where(spanned, 0.0, rest / length)), spanned

    R = triangular_factor(jax.lax.stop_gradient(matrix))
    spanned = jax.lax.scan(extend, jnp.zeros_like(R), jnp.arange(R.shape[1]))[1]
    # In place of each such column stands the equation that its row of X is zero.
    full_rank = jnp.vstack([jnp.where(spanned[None], 0.0, matrix), jnp.diag(spanned)])
    return least_squares(full_rank, jnp.pad(targets, ((0, len(spanned)), (0, 0))))
