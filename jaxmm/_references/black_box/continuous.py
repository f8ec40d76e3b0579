"""From the sampled system that a black box shows to one in continuous time.

The matrix logarithm inverts sampling exactly, for poles away from zero and the negative
real axis. The others come from modes that are over within a sample, from dead time or
from noise, and samples do not say what they do in between. They take the bilinear
transform, which keeps their steady gain and their H2 norm.
"""

import cmath
from typing import NamedTuple

import numpy as np

from ..._core.algebra import bilinear_transform, parallel, schur_form
from ..._core.discretization import Hold, discretize, to_continuous
from ..._core.h2 import host_error
from ..._core.schur import split_spectrum
from ..._core.statespace import StateSpace, host_matrices, replace

# A pole counts as unresolved within this distance of zero, or beyond this angle. Nearer
# the origin or the cut, the logarithm would magnify the error of the fit.
_NEAR_ZERO, _NEAR_NYQUIST = 1e-3, 0.9 * np.pi
# A jump one sample after the step is taken for feedthrough if it has this share of the
# norm. A smaller one may as well be a fast mode, and leaves the plant strictly proper.
_JUMP = 1e-3


class Unsampled(NamedTuple):
    """A system in continuous time, and how well it stands for the sampled one."""

    system: StateSpace
    misfit: float  # of its own samples, in the relative H2 norm
    unresolved: float  # the share of the norm that is in unresolved poles
    late_feedthrough: bool


def _is_resolved(real: float, imaginary: float) -> bool:
    pole = complex(real, imaginary)
    return abs(pole) > _NEAR_ZERO and abs(cmath.phase(pole)) < _NEAR_NYQUIST


def h2_norm(system: StateSpace) -> float:
    """That of the strictly proper part."""
    return schur_form(system, continuous=True).norm() if system.order else 0.0


def _part(like: StateSpace, *matrices: np.ndarray, dt: float | None) -> StateSpace:
    return replace(like, **dict(zip("ABCD", matrices, strict=True)), dt=dt)


def sampled(system: StateSpace, dt: float, hold: Hold) -> StateSpace:
    """What a black box would show of a system in continuous time."""
    matrices = *host_matrices(system), np.asarray(system.D)
    return _part(system, *discretize(matrices, dt, hold), dt=dt)


def unsampled(system: StateSpace, hold: Hold, misfit: float) -> Unsampled:
    """The continuous-time system whose samples are those of `system`, which is itself
    known to within `misfit`."""
    dt, D, norm = float(system.dt or 1), np.asarray(system.D), h2_norm(system)
    resolved, (A, B, C) = split_spectrum(host_matrices(system), _is_resolved)
    rest, jump = _part(system, A, B, C, 0 * D, dt=dt), C @ B
    share = h2_norm(rest) / (norm or 1.0)
    size, first = np.linalg.norm(jump), resolved[2] @ resolved[1] + jump
    over = h2_norm(replace(rest, B=A @ B)) < 0.01 * size
    # A dead time of one sample has such a pole too, but there it cancels a jump.
    seen = np.linalg.norm(first) > 0.1 * size
    if late := share > max(_JUMP, 10 * misfit) and over and seen:
        rest = _part(system, A[:0, :0], B[:0], C[:, :0], 0 * D, dt=dt)
        system, share = _part(system, *resolved, D + jump, dt=dt), 0.0
        D = D + jump
    matrices = to_continuous((*resolved, D), dt, hold) if len(resolved[0]) else None
    found = _part(system, *(matrices or (*resolved, D)), dt=None)
    if rest.order:
        found = parallel(found, _by_bilinear(rest, hold))
    error = host_error(system, sampled(found, dt, hold)) if found.order else 0.0
    return Unsampled(found, error, share, bool(late))


def _by_bilinear(system: StateSpace, hold: Hold) -> StateSpace:
    """With p = s dt/2, W(z) = (1 − p) G(p). That factor is the lag of a held input."""
    (A, B, C), rate = bilinear_transform(system), 2 / float(system.dt or 1)
    B, D = B / np.sqrt(2), np.asarray(system.D)
    if hold == "linear":
        B, D = B - A @ B, D - C @ B
    return _part(system, rate * A, rate * B, C, D, dt=None)
