"""The Sylvester equation, for matrices with any spectra that do not meet.

This is the Bartels–Stewart method with the smaller matrix alone made triangular.

JAX has the complex Schur form on the CPU only. Elsewhere it is the shifted QR algorithm
on a Hessenberg form (Golub and Van Loan, *Matrix Computations*, chapter 7), written in
array operations that take a whole batch.
"""

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jaxtyping import Array, Complex, Float

from . import EPS
from .batching import unbatched
from .linalg import solve

# Sweeps for each eigenvalue before the result is NaN. Two or three are usual.
_MAX_SWEEPS = 60
# Every so many sweeps without a deflation, an odd shift breaks any cycle.
_PATIENCE = 10

# T and Z, with matrix = Z T Zᴴ.
_Form = tuple[Complex[Array, "n n"], Complex[Array, "n n"]]


def _hessenberg(matrix: Array) -> _Form:
    """By a Householder reflection for each column."""
    rows = jnp.arange(len(matrix))

    def reflect(column: Array, form: _Form) -> _Form:
        H, Z = form
        below = jnp.where(rows > column, H[:, column], 0.0)
        length = jnp.copysign(jnp.linalg.norm(below), below[column + 1])
        normal = below.at[column + 1].add(length)
        square = normal @ normal
        scaled = 2 * normal / jnp.where(square > 0, square, 1.0)
        H = H - jnp.outer(scaled, normal @ H)
        return H - jnp.outer(H @ normal, scaled), Z - jnp.outer(Z @ normal, scaled)

    H, Z = jax.lax.fori_loop(0, len(matrix) - 2, reflect, (matrix, jnp.eye(len(rows))))
    return jnp.triu(H, -1).astype(complex), Z.astype(complex)


def _coupled(H: Array) -> Array:
    """For each row but the first, whether its entry below the diagonal still counts."""
    sizes = jnp.abs(jnp.diagonal(H))
    return jnp.abs(jnp.diagonal(H, -1)) > EPS * (sizes[1:] + sizes[:-1]) + EPS**2


def _shift(H: Array, last: Array, sweeps: Array) -> Array:
    """Wilkinson's: the eigenvalue of the trailing 2×2 block nearer to its corner."""
    (a, b), (c, d) = jax.lax.dynamic_slice(H, (last - 1, last - 1), (2, 2))
    half = (a - d) / 2
    root = jnp.sqrt(half**2 + b * c)
    larger = half + jnp.where((half.conj() * root).real < 0, -root, root)
    nearer = d - b * c / jnp.where(larger == 0, 1.0, larger)
    return jnp.where(sweeps % _PATIENCE == _PATIENCE - 1, d + 0.75 * abs(c), nearer)


def _sweep(form: _Form, first: Array, last: Array, shift: Array) -> _Form:
    """One implicit QR step on rows `first` to `last`, by Givens rotations."""

    def turned(matrix: Array, rotation: Array, index: Array) -> Array:
        pair = rotation @ jax.lax.dynamic_slice_in_dim(matrix, index, 2)
        return jax.lax.dynamic_update_slice_in_dim(matrix, pair, index, 0)

    def rotate(row: Array, form: _Form) -> _Form:
        H, Z = form
        # The first rotation makes a bulge below the subdiagonal; the others chase it.
        column = jnp.maximum(row - 1, first)
        x, y = H[row, column] - jnp.where(row == first, shift, 0), H[row + 1, column]
        length = jnp.hypot(abs(x), abs(y))
        rotation = jnp.array([[x.conj(), y.conj()], [-y, x]]) / length
        rotation = jnp.where(length > 0, rotation, jnp.eye(2, dtype=complex))
        H = turned(turned(H, rotation, row).T, rotation.conj(), row).T
        return H, turned(Z.T, rotation.conj(), row).T

    H, Z = jax.lax.fori_loop(first, last, rotate, form)
    return jnp.triu(H, -1), Z


def schur_by_rotations(matrix: Float[Array, "n n"]) -> _Form:
    """T and Z with matrix = Z T Zᴴ, with no library call."""
    if len(matrix) < 2:
        return matrix.astype(complex), jnp.eye(len(matrix), dtype=complex)
    rows = jnp.arange(1, len(matrix))

    def unfinished(state: tuple[_Form, Array, Array]) -> Array:
        return _coupled(state[0][0]).any() & (state[2] < _MAX_SWEEPS)

    def iterate(state: tuple[_Form, Array, Array]) -> tuple[_Form, Array, Array]:
        (H, Z), previous, sweeps = state
        coupled = _coupled(H)
        H = H.at[rows, rows - 1].multiply(coupled.astype(complex))
        last = jnp.where(coupled, rows, 0).max()
        first = jnp.where(~coupled & (rows < last), rows, 0).max()
        sweeps = jnp.where(last == previous, sweeps + 1, 0)
        return _sweep((H, Z), first, last, _shift(H, last, sweeps)), last, sweeps

    scale, zero = jnp.abs(matrix).max(), jnp.zeros((), int)
    start = _hessenberg(matrix / jnp.where(scale > 0, scale, 1.0)), zero, zero
    H, Z = jax.lax.while_loop(unfinished, iterate, start)[0]
    return jnp.where(_coupled(H).any(), jnp.nan, jnp.triu(H) * scale), Z


def complex_schur(matrix: Float[Array, "n n"]) -> _Form:
    """The triangular T and the unitary Z with matrix = Z T Zᴴ; not differentiable."""

    def by_lapack(matrix: Array) -> _Form:
        T, Z = jax.scipy.linalg.schur(matrix, "complex")
        return T, Z

    return unbatched(by_lapack, matrix, accelerator=schur_by_rotations)


def _by_columns(left: Array, right: Array, constant: Array) -> Array:
    """With `right` made triangular, each column of X follows from those before it."""
    triangular, basis = complex_schur(right)
    known, identity = constant @ basis, jnp.eye(len(left))

    def column(solution: Array, index: Array) -> tuple[Array, None]:
        target = known[:, index] + solution @ triangular[:, index]
        shifted = left - triangular[index, index] * identity
        return solution.at[:, index].set(solve(shifted, target)), None

    solution, _ = jax.lax.scan(column, jnp.zeros_like(known), jnp.arange(len(right)))
    return (solution @ basis.conj().T).real


def solve_sylvester(
    left: Float[Array, "n n"], right: Float[Array, "r r"], constant: Float[Array, "n r"]
) -> Float[Array, "n r"]:
    """Solve left · X − X · right = constant. The derivative is another such solve."""
    first, second = jax.lax.stop_gradient((left, right))
    return jax.lax.custom_linear_solve(
        lambda x: left @ x - x @ right,
        constant,
        solve=lambda _, b: _by_columns(first, second, b),
        transpose_solve=lambda _, b: _by_columns(first.T, second.T, b),
    )
