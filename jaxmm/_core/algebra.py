"""Sums, splits and changes of time axis of dense systems, on the host."""

import weakref

import numpy as np
import scipy.linalg

from .schur import Matrices, SchurForm
from .statespace import StateSpace, host_matrices, replace

_EPS = np.finfo(float).eps
# A pole further from the boundary than this many roundings is not suspected by itself.
_DOUBT = 1e3


def continuous_twin(system: StateSpace) -> Matrices:
    """(A, B, C) in continuous time, with the same order, stability and H2 norm.

    With z = (1 + s)/(1 − s), a discrete W(z) is (1 − s)/√2 times its twin's W(s). The
    map keeps H2 inner products and interpolation, so the search needs one time axis.
    """
    A, B, C = host_matrices(system)
    if system.dt is None:
        return A, B, C
    identity = np.eye(len(A))
    inverse = np.linalg.inv(A + identity)
    return inverse @ (A - identity), np.sqrt(2) * inverse @ B, C


def from_twin(
    A: np.ndarray, B: np.ndarray, C: np.ndarray, like: StateSpace
) -> StateSpace:
    """The inverse of `continuous_twin`, with the D, step and names of `like`."""
    if like.dt is not None:
        identity = np.eye(len(A))
        inverse = np.linalg.inv(identity - A)
        A, B = inverse @ (identity + A), np.sqrt(2) * inverse @ B
    return replace(like, A=A, B=B, C=C, E=None)


_FORMS: dict[int, dict[bool, SchurForm]] = {}


def schur_form(system: StateSpace, twin: bool = False) -> SchurForm:
    """The Schur form of a system or of its `continuous_twin`, kept while it lives."""
    twin = twin and system.dt is not None
    if id(system) not in _FORMS:
        _FORMS[id(system)] = {}
        weakref.finalize(system, _FORMS.pop, id(system))
    forms = _FORMS[id(system)]
    if twin not in forms:
        forms[twin] = SchurForm(*(continuous_twin if twin else host_matrices)(system))
    return forms[twin]


def parallel(first: StateSpace, second: StateSpace) -> StateSpace:
    """The system whose transfer function is the sum of the two."""
    A, B, C = zip(host_matrices(first), host_matrices(second), strict=True)
    D = np.asarray(first.D) + np.asarray(second.D)
    return replace(
        first, A=scipy.linalg.block_diag(*A), B=np.vstack(B), C=np.hstack(C), D=D
    )


def host_error(plant: StateSpace, model: StateSpace) -> float:
    """The relative H2 error against a stable plant, with nothing to compile."""
    if not model.is_stable():
        return np.inf
    full = schur_form(plant, twin=True)
    distance, norm = full.distance(schur_form(model, twin=True)), full.norm()
    return distance / norm if norm else (np.inf if distance else 0.0)


def _margins(poles: np.ndarray, discrete: bool) -> np.ndarray:
    return 1 - np.abs(poles) if discrete else -np.real(poles)


def _lasting(
    A: np.ndarray, discrete: bool, rounding: float
) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues, and which of them are not stable beyond doubt."""
    values, left, right = scipy.linalg.eig(A, left=True)  # pyright: ignore[reportAssignmentType]
    margin = _margins(values, discrete)
    lasting = margin <= rounding
    # Rounding scatters a multiple pole on the axis into a ring, partly on the stable
    # side. Those are told by being within their own uncertainty of a lasting pole.
    overlap = np.abs(np.sum(left.conj() * right, axis=0))
    uncertainty = rounding / np.maximum(overlap, _EPS ** (3 / 4))
    lasting |= margin <= np.minimum(uncertainty, _DOUBT * rounding)
    if lasting.any():
        distance = np.abs(values[:, None] - values[lasting]).min(axis=1)
        lasting |= (distance <= 4 * uncertainty) & (margin <= 2 * distance)
    return values, lasting


def split_unstable(system: StateSpace) -> tuple[StateSpace, StateSpace | None]:
    """The stable part, with D, and the rest: unstable poles and integrators, if any."""
    if system.order == 0:
        return system, None
    form, discrete = schur_form(system), system.dt is not None
    A, B, C = form.scaled
    rounding = float(4 * _EPS * np.linalg.norm(A, 1))
    if _margins(form.poles, discrete).min() > _DOUBT * rounding:
        return system, None
    values, lasting = _lasting(A, discrete, rounding)
    if not lasting.any():
        return system, None

    def is_stable(real: float, imag: float) -> bool:
        return not lasting[np.argmin(np.abs(values - complex(real, imag)))]

    T, basis, count = scipy.linalg.schur(A, sort=is_stable)  # pyright: ignore[reportAssignmentType]
    B, C = basis.T @ B, C @ basis
    head, tail = slice(count), slice(count, None)
    coupling = np.zeros((0, len(A)))
    if count:
        coupling = scipy.linalg.solve_sylvester(
            T[head, head], -T[tail, tail], -T[head, tail]
        )
    stable = replace(
        system, A=T[head, head], B=B[head] - coupling @ B[tail], C=C[:, head]
    )
    rest = replace(
        system, A=T[tail, tail], B=B[tail], C=C[:, tail] + C[:, head] @ coupling, D=None
    )
    return stable, rest
