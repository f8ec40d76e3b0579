"""Check a model and its error against the plant's matrices as the user gave them.

A stable F has ‖F‖ ≥ |F(s)| √(2 Re s) at every s right of the axis. Several points give
a sharper bound through their Pick matrix, and it is the norm itself if they mirror all
the poles of F. So values of the plant as typed bound the model's error from below, and
show whether the reference that the search saw is that plant.
"""

from typing import NamedTuple

import numpy as np

from .._core.algebra import schur_form
from .._core.errors import ReductionError
from .._core.poles import kernel_norm, outward, stability_margin
from .._core.statespace import StateSpace, host_matrices
from .._methods.exact import Guess, typed_values
from .._methods.source import Channels, Reference

# Errors are not resolved below this, and may be this factor off.
_RESOLVED, _AGREEMENT = 1e-11, 1.02
# Up to this, a miss is put down to rounding, and becomes part of the error.
_ROUNDING = 1e-6
# A corrected error gets a note from this size on.
_NOTABLE = 1e-8


class Evidence(NamedTuple):
    """What the plant as typed shows of a model."""

    error: float  # the error to report
    channels: Channels
    steady_gain: np.ndarray | None  # if the reference may not have it
    notes: tuple[str, ...]


def _spread(poles: np.ndarray, count: int, discrete: bool) -> np.ndarray:
    """Up to `count` poles, one of each pair: the least damped, and a range of sizes."""
    poles = poles[np.imag(poles) >= 0]
    if len(poles) <= count:
        return poles
    poles = poles[np.argsort(np.abs(poles - discrete))]
    chosen = np.linspace(0, len(poles) - 1, max(count - 1, 0)).round().astype(int)
    least_damped = np.argsort(stability_margin(poles, discrete))[: min(count, 1)]
    return poles[np.union1d(chosen, least_damped)]


def _points(typed: StateSpace, reference: Reference, model: StateSpace) -> np.ndarray:
    """Beside the mirror images of the poles of plant and model, as many as keep the
    factorizations under a tenth of the time of the search."""
    count = 1 if typed.is_sparse else min(max(2400 // (typed.order + 1), 8), 64)
    discrete, stable = typed.dt is not None, schur_form(reference.stable).poles
    poles = _spread(schur_form(model).poles, count // 2, discrete)
    poles = np.append(poles, _spread(stable, count - len(poles), discrete))
    # Just off the images, where an unstable pole with round numbers may lie.
    across = 2.0731 * stability_margin(poles, discrete)
    points = poles + across * outward(poles, discrete)
    if reference.unstable is not None and not typed.is_sparse:
        poles = _spread(schur_form(reference.unstable).poles, 4, discrete)
        gaps = np.abs(poles[:, None] - stable).min(axis=1, initial=np.inf)
        gaps = np.where(np.isfinite(gaps), gaps, np.abs(poles).max() or 1.0)
        points = np.append(points, poles + 0.5371 * gaps * outward(poles, discrete))
    return points


def _values(system: StateSpace | None, points: np.ndarray) -> np.ndarray | float:
    """Those of a model, as it is returned."""
    if system is None:
        return 0.0
    A, B, C = host_matrices(system)
    states = [np.linalg.solve(s * np.eye(len(A)) - A, B) for s in points]
    return C @ np.reshape(states, (len(points), *B.shape)) + np.asarray(system.D)


def _least_norm(
    points: np.ndarray, values: np.ndarray, noise: np.ndarray, discrete: bool
) -> float:
    """A lower bound on the H2 norm of a real function, from its `values` times
    `kernel_norm`. Each point counts for less as its `noise` passes 1."""
    s, values = np.append(points, points.conj()), np.vstack([values, values.conj()])
    weights, ahead = kernel_norm(s, discrete), s[:, None]
    below = ahead * s.conj() - 1 if discrete else ahead + s.conj()
    pick = np.outer(weights, weights) / below + np.diag(1e-5 + np.tile(noise, 2) ** 2)
    values = values.reshape(len(s), -1)
    return float(np.sqrt(abs(np.vdot(values, np.linalg.solve(pick, values)))))


def verify(
    typed: StateSpace,
    reference: Reference,
    model: StateSpace,
    error: float,
    guess: Guess | None = None,
) -> Evidence | None:
    """The evidence on a model of the stable part whose error is said to be `error`.

    Raises:
        ReductionError: If dense matrices do not bear the result out.
    """
    norm = schur_form(reference.stable, continuous=True).norm()
    discrete, points = typed.dt is not None, _points(typed, reference, model)
    if not len(points):
        return None
    if not norm:  # a stable part of zero is checked against the size of the whole
        whole = typed_values(typed, points, np.full(len(points), np.inf))
        sizes = np.nan_to_num(abs(whole.value) + whole.uncertainty).max(axis=(1, 2))
        norm = float(np.max(sizes * kernel_norm(points, discrete))) or 1.0
    weights = (kernel_norm(points, discrete) / norm)[:, None, None]
    scale = max(error, _RESOLVED)
    found = typed_values(typed, points, 1e-3 * scale / weights.ravel(), guess)
    kept = _values(reference.unstable, points)
    # Whatever was split off or found hidden was so to within the entries' rounding.
    split = reference.stable.order < typed.order
    slack = found.uncertainty + 1e-10 * abs(kept) + split * 100 * found.sensitivity
    values, slack = np.nan_to_num(found.value - kept), np.nan_to_num(slack, nan=1e100)

    def beyond(difference: np.ndarray, slack: np.ndarray) -> np.ndarray:
        return weights * np.maximum(np.abs(difference) - slack, 0)

    def largest(sizes: np.ndarray) -> float:
        return float(np.linalg.norm(sizes, axis=(1, 2)).max())

    miss = values - _values(model, points)
    noise = 100 * np.sqrt(len(points)) * np.linalg.norm(weights * slack, axis=(1, 2))
    least = _least_norm(points, weights * miss, noise / scale, discrete)
    least = max(least, largest(beyond(miss, slack)))
    searched = np.array([schur_form(reference.stable).transfer(s) for s in points])
    strayed = largest(beyond(values - searched - np.asarray(model.D), slack))
    notes = _on_sensitivity(largest(weights * np.nan_to_num(found.sensitivity)), error)
    if not typed.is_sparse:
        allowed = _ROUNDING + (_AGREEMENT - 1) * error
        if (off := max(strayed, least - error)) > allowed:
            raise _unconfirmed_error(off)
    if least > _AGREEMENT * error + _RESOLVED:
        notes += (
            f"The search gave an error of {error:.2g}, but solves with the plant's own "
            f"matrices show at least {least:.2g}, which is the figure reported.",
        ) * (least > _NOTABLE)
        error = least
    faint = slack + 100 * np.nan_to_num(found.sensitivity)
    sizes = beyond(values - np.asarray(model.D), faint).max(axis=0)
    if not (model.order or sizes.any()):  # the terms cancel, and the norm is rounding
        error, notes = 0.0, ()
    gain, steady = None, np.array([float(discrete)])
    if typed.is_sparse and reference.unstable is None:
        gain = typed_values(typed, steady, np.ones(1), guess).value[0]
    channels = Channels(sizes, beyond(miss, slack).max(axis=0))
    return Evidence(error, channels, gain, notes)


def _on_sensitivity(change: float, error: float) -> tuple[str, ...]:
    if change <= max(0.1 * error, 1e-4):
        return ()
    return (
        "Rounding the plant's entries once more could move its response by "
        f"{change:.1g} of its norm, so a smaller error means little. Zeros and poles, "
        "or matrices in modal form, would fix it better than coefficients do.",
    )


def _unconfirmed_error(off: float) -> ReductionError:
    return ReductionError(
        "Solves with the plant's own matrices do not bear the result out: they differ "
        f"from it by {off:.2g} of the H2 norm. The plant is too ill-conditioned as it "
        "is written. Give it by its zeros and poles or in modal form, without states "
        "that are far faster than the rest."
    )
