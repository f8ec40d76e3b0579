"""Sums, splits and changes of time axis of dense systems, on the host."""

import numpy as np
from scipy.linalg import block_diag, eig

from .._numerics import EPS
from .arrays import Matrices, is_traced
from .cache import kept
from .errors import InputError
from .poles import stability_margin
from .schur import SchurForm, split_spectrum
from .statespace import StateSpace, host_matrices, replace, with_matrices

# A pole within this many roundings of the boundary has its condition number examined.
# More would take slow stable poles for integrators; less would miss multiple ones.
_NEAR_BOUNDARY = 1e3


def bilinear_transform(system: StateSpace) -> Matrices:
    """(A, B, C) in continuous time, with the same order, stability and H2 norm.

    With z = (1 + s)/(1 − s), a discrete W(z) is (1 − s)/√2 times this system's W(s).
    That keeps H2 inner products and interpolation, so the search needs one time axis.
    """
    A, B, C = host_matrices(system)
    if system.dt is None:
        return A, B, C
    identity = np.eye(len(A))
    inverse = np.linalg.inv(A + identity)
    return inverse @ (A - identity), np.sqrt(2) * inverse @ B, C


def from_bilinear(
    A: np.ndarray, B: np.ndarray, C: np.ndarray, like: StateSpace
) -> StateSpace:
    """The inverse of `bilinear_transform`, with the D, step and names of `like`."""
    if like.dt is not None:
        identity = np.eye(len(A))
        inverse = np.linalg.inv(identity - A)
        A, B = inverse @ (identity + A), np.sqrt(2) * inverse @ B
    return with_matrices(like, (A, B, C))


def schur_form(system: StateSpace, continuous: bool = False) -> SchurForm:
    """The Schur form of a system or its `bilinear_transform`, kept while it lives."""
    if is_traced(system):
        raise InputError(
            "This call factors the plant on the host, so its matrices cannot be "
            "traced. Make it outside jit, vmap and grad, on a plant with values."
        )
    continuous = continuous and system.dt is not None
    matrices = bilinear_transform if continuous else host_matrices
    return kept(system, matrices, lambda: SchurForm(*matrices(system)))


def parallel(first: StateSpace, second: StateSpace) -> StateSpace:
    """The system whose transfer function is the sum of the two."""
    A, B, C = zip(host_matrices(first), host_matrices(second), strict=True)
    D = np.asarray(first.D) + np.asarray(second.D)
    return replace(first, A=block_diag(*A), B=np.vstack(B), C=np.hstack(C), D=D)


def host_error(plant: StateSpace, model: StateSpace) -> float:
    """The relative H2 error against a stable plant, with nothing to compile."""
    if not model.is_stable():
        return np.inf
    full, small = (schur_form(each, continuous=True) for each in (plant, model))
    distance, norm = full.distance(small), full.norm()
    return distance / norm if norm else (np.inf if distance else 0.0)


def _unstable_poles(
    A: np.ndarray, discrete: bool, rounding: float
) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues, and which of them are not certain to be stable."""
    values, left, right = eig(A, left=True)  # pyright: ignore[reportAssignmentType]
    margin = stability_margin(values, discrete)
    unstable = margin <= rounding
    # Rounding scatters a multiple pole on the axis into a ring, partly on the stable
    # side. Those are told by being within their own uncertainty of an unstable pole.
    overlap = np.abs(np.sum(left.conj() * right, axis=0))
    uncertainty = rounding / np.maximum(overlap, EPS ** (3 / 4))
    unstable |= margin <= np.minimum(uncertainty, _NEAR_BOUNDARY * rounding)
    if unstable.any():
        distance = np.abs(values[:, None] - values[unstable]).min(axis=1)
        unstable |= (distance <= 4 * uncertainty) & (margin <= 2 * distance)
    return values, unstable


def split_unstable(system: StateSpace) -> tuple[StateSpace, StateSpace | None]:
    """The stable part, with D, and the rest: unstable poles and integrators, if any."""
    if system.order == 0:
        return system, None
    form, discrete = schur_form(system), system.dt is not None
    rounding = float(4 * EPS * np.linalg.norm(form.scaled[0], 1))
    if stability_margin(form.poles, discrete).min() > _NEAR_BOUNDARY * rounding:
        return system, None
    values, unstable = _unstable_poles(form.scaled[0], discrete, rounding)
    if not unstable.any():
        return system, None

    def is_stable(real: float, imag: float) -> bool:
        return not unstable[np.argmin(np.abs(values - complex(real, imag)))]

    stable, rest = split_spectrum(form.scaled, is_stable)
    return with_matrices(system, stable), with_matrices(system, rest, D=None)
