"""Sums and changes of time axis of dense systems."""

import numpy as np

from .._numerics.cayley import cayley, inverse_cayley
from .arrays import AnyArray, Matrices, is_traced, namespace
from .blocks import added
from .cache import kept
from .errors import InputError
from .schur import SchurForm
from .statespace import (
    StateSpace,
    host_matrices,
    realization_of,
    replace,
    with_matrices,
)


def bilinear_transform(system: StateSpace) -> Matrices:
    """(A, B, C) in continuous time, with the same order, stability and H2 norm.

    With z = (1 + s)/(1 − s), a discrete W(z) is (1 − s)/√2 times this system's W(s).
    That keeps H2 inner products and interpolation, so the search needs one time axis.
    """
    matrices = host_matrices(system)
    return matrices if system.dt is None else _bilinear(*matrices)


def _bilinear(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> Matrices:
    return *inverse_cayley(A, B), C


def from_bilinear(
    A: AnyArray, B: AnyArray, C: AnyArray, like: StateSpace
) -> StateSpace:
    """The inverse of `bilinear_transform`, with the D, step and names of `like`."""
    if like.dt is not None:
        xp = namespace(A, B)
        A, B = cayley(xp.asarray(A), xp.asarray(B))
    return with_matrices(like, (A, B, C))


def schur_form(system: StateSpace, continuous: bool = False) -> SchurForm:
    """The Schur form of a system or its `bilinear_transform`, kept while it lives."""
    if is_traced(system):
        raise InputError(
            "This call factors the plant on the host, so its matrices cannot be "
            "traced. Make it outside jit, vmap and grad, on a plant with values."
        )
    discrete = system.dt is not None
    form = kept(system, "schur", lambda: SchurForm(*host_matrices(system), discrete))
    if not (continuous and discrete):
        return form
    return kept(system, "bilinear", lambda: SchurForm(*_bilinear(*form.scaled)))


def parallel(first: StateSpace, second: StateSpace) -> StateSpace:
    """The system whose transfer function is the sum of two dense ones without E.

    Unlike `+`, it is for parts of one plant: it has no delay or operating point.
    """
    A, B, C, D = added(realization_of(first)[:4], realization_of(second)[:4])
    return replace(first, A=A, B=B, C=C, D=D)
