"""The damping matrix that gives the modes of a structure chosen damping ratios.

With K Φ = M Φ Ω² and Φᵀ M Φ = I, it is M Φ diag(2 ζ ω) Φᵀ M. That takes every mode. So
where only the lowest are given a ratio, or can be found, a multiple β K of the
stiffness gives the last of them its ratio and all higher ones more, in proportion to
their frequency. A sum over the lowest modes, with 2 ζ ω − β ω² for each, is added.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Array
from numpy.typing import ArrayLike

from .._core.arrays import is_traced, namespace
from .._core.checks import as_real
from .._core.errors import InputError
from .._numerics import EPS
from .._numerics.batching import unbatched
from .._numerics.linalg import solve
from .._numerics.sparse_lu import factor_shifted

# The modes of a sparse structure that one ratio is given to. Each takes a dense row and
# a dense column of the plant.
_SPARSE_MODES = 30
# A mode is a rigid motion if its strain energy is below this share of the terms in it.
_RIGID = 16 * EPS
# Matrices from a file may miss symmetry by this share of their largest entry.
_ASYMMETRY = 1e-6

_NOT_DEFINITE = (
    "Modal damping needs an M and a K that are symmetric and positive semidefinite, "
    "with mass or stiffness in every motion. Give a damping matrix instead."
)


class Damping(NamedTuple):
    """The matrix `of_stiffness` · K + left · right."""

    of_stiffness: Any
    left: Any
    right: Any
    notes: tuple[str, ...] = ()


def damping_of_modes(M: Any, K: Any, ratios: ArrayLike | None) -> Damping:
    """For one ratio that all modes have, a list of those of the lowest, or none."""
    size = K.shape[0]
    if ratios is None:
        return Damping(0.0, np.zeros((size, 0)), np.zeros((0, size)))
    given = as_real(ratios, "modal_damping")
    if given.ndim > 1 or not given.size or (not is_traced(given) and given.min() < 0):
        raise InputError(
            f"modal_damping is {ratios!r}. Give a damping ratio of 0 or more, such as "
            "0.02 for 2%, or a list with one for each of the lowest modes."
        )
    if is_traced(M, K):
        return _traced(M, K, given)
    sparse = scipy.sparse.issparse(K)
    count = len(given) if given.ndim else _SPARSE_MODES if sparse else size
    frequencies, shapes = _lowest_modes(M, K, count)
    if given.ndim and len(frequencies) < count:
        raise InputError(
            f"modal_damping has {count} ratios, and the structure {len(frequencies)} "
            "modes. Give no more ratios than that."
        )
    slope, notes = 0.0, ()
    if len(frequencies) == count < size and frequencies[-1] > 0:
        slope = 2 * given.ravel()[-1] / frequencies[-1]
        if not given.ndim:
            notes = (
                f"The lowest {count} modes, up to {frequencies[-1]:.4g} rad/s, have "
                "the modal damping that was given. Above them the ratio grows "
                "with the frequency. Give a list of ratios to reach more modes.",
            )
    momenta = M @ shapes
    rates = 2 * given * frequencies - slope * frequencies**2
    return Damping(slope, momenta * rates[None], momenta.T, notes)


def _lowest_modes(M: Any, K: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Up to `count` frequencies, rising, and their shapes at unit modal mass.

    They are found from (K + σM)⁻¹ M, so that M or K may be singular.
    """
    if any(abs(x - x.T).max() > _ASYMMETRY * abs(x).max() for x in (M, K)):
        raise InputError(_NOT_DEFINITE)
    heavy = M.diagonal() > 0
    if not heavy.any():
        raise InputError(_NOT_DEFINITE)
    typical = np.median(K.diagonal()[heavy] / M.diagonal()[heavy]) or 1.0
    try:
        if scipy.sparse.issparse(K) and 3 * count < heavy.sum():
            shapes = _by_lanczos(M, K, count, 1e-10 * typical)
        else:
            M, K = (x.toarray() if scipy.sparse.issparse(x) else x for x in (M, K))
            masses, shapes = scipy.linalg.eigh(M, K + typical * M)
            if masses[0] < -_ASYMMETRY * masses[-1]:
                raise InputError(_NOT_DEFINITE)
            shapes = shapes[:, masses > len(M) * EPS * masses[-1]]
    except (np.linalg.LinAlgError, scipy.sparse.linalg.ArpackError):
        raise InputError(_NOT_DEFINITE) from None
    shapes = shapes / np.sqrt(np.sum(shapes * (M @ shapes), axis=0))
    squares = np.sum(shapes * (K @ shapes), axis=0)
    terms = np.sum(abs(shapes) * (abs(K) @ abs(shapes)), axis=0)
    if not np.all(squares >= -_ASYMMETRY * terms):
        raise InputError(_NOT_DEFINITE)
    lowest = np.argsort(squares)[:count]
    elastic = np.where(squares > _RIGID * terms, squares, 0.0)
    return np.sqrt(elastic[lowest]), shapes[:, lowest]


def _by_lanczos(M: Any, K: Any, count: int, shift: float) -> np.ndarray:
    factors = factor_shifted(-K, M, shift)
    inverse = scipy.sparse.linalg.LinearOperator(K.shape, factors.solve, dtype=float)  # pyright: ignore[reportCallIssue]
    start = np.random.default_rng(0).normal(size=K.shape[0])
    return scipy.sparse.linalg.eigsh(K, count, M, -shift, v0=start, OPinv=inverse)[1]


def _traced(M: Array, K: Array, ratio: Any) -> Damping:
    """2 ζ L √(L⁻¹ K L⁻ᵀ) Lᵀ for M = L Lᵀ. It has a derivative where frequencies are
    equal, and the shapes have none."""
    if ratio.ndim:
        raise InputError(
            "With a traced M or K, modal_damping must be one ratio for all modes. Give "
            "that, or a damping matrix."
        )
    L = namespace(M).linalg.cholesky(M)
    return Damping(0.0, 2 * ratio * L @ _root(solve(L, solve(L, K).T)), L.T)


def _spectrum(matrix: Array) -> tuple[Array, Array]:
    """The roots of a symmetric matrix's eigenvalues, and its eigenvectors."""
    fixed = jax.lax.stop_gradient(matrix)
    values, vectors = unbatched(lambda x: tuple(jnp.linalg.eigh(x)), fixed)
    return jnp.sqrt(jnp.where(abs(values) > _RIGID * values[-1], values, 0.0)), vectors


@jax.custom_jvp
def _root(matrix: Array) -> Array:
    roots, vectors = _spectrum(matrix)
    return vectors * roots[None] @ vectors.T


@_root.defjvp
def _root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """R dR + dR R = dS, where rigid motions are taken to stay so."""
    root, (roots, vectors) = _root(*primals), _spectrum(*primals)
    sums = roots[:, None] + roots[None]

    def divide(_: object, change: Array) -> Array:
        turned = vectors.T @ change @ vectors / jnp.where(sums > 0, sums, np.inf)
        return vectors @ turned @ vectors.T

    return root, jax.lax.custom_linear_solve(
        lambda x: root @ x + x @ root, tangents[0], divide, symmetric=True
    )
