"""Split a dense system into its stable part and a minimal unstable part.

Both steps ask what rounding the entries as given could do, entry by entry. A bound in
norm would take the slow poles of a decay chain for integrators, and miss the integrator
of a sampled transfer function, which its coefficients put 1e-8 inside the circle.
"""

from typing import NamedTuple

import numpy as np

from .._numerics import EPS
from . import limits
from .algebra import schur_form
from .arrays import Matrices
from .errors import ReductionError
from .poles import outward, stability_margin
from .rigid_body import damped_rigid_poles
from .schur import SchurForm, equilibrate
from .statespace import StateSpace, host_matrices, with_matrices

# Entries are taken to be this many roundings off, as after a few steps of arithmetic.
# More would take slow stable poles for integrators; fewer would miss integrators.
_ROUNDINGS = 16
# A mode is hidden if it shows no more than this many roundings of the entries would
# make it, or less than this share of the terms that sum to the response.
_HIDDEN_ROUNDINGS, _HIDDEN_SHARE = 32, 1e-11
# The hidden poles that a note lists.
_MOST_LISTED = 6

_RIGID_NOTE = (
    "The plant moves as a damped rigid body. The slow poles of that motion are counted "
    "and kept with its integrators, so the errors are those of the elastic modes."
)


class Parts(NamedTuple):
    """Two systems that sum to a system."""

    stable: StateSpace  # with D
    # Its unstable poles and integrators, with any damped rigid-body motion.
    unstable: StateSpace | None = None
    # Unstable poles of the matrices that are not in the transfer function.
    hidden: tuple[complex, ...] = ()
    rigid: bool = False  # whether `unstable` holds damped rigid-body motion

    @property
    def notes(self) -> tuple[str, ...]:
        """What the user should know of rigid-body motion and of the hidden poles."""
        notes = (_RIGID_NOTE,) if self.rigid else ()
        if not self.hidden:
            return notes
        places = [f"{p if p.imag else p.real:.4g}" for p in self.hidden]
        if len(places) > _MOST_LISTED:
            places[_MOST_LISTED:] = ["…"]
        return (
            *notes,
            f"The plant has unstable poles or integrators at {', '.join(places)} that "
            "its transfer function does not: they cancel, are stored twice, or are cut "
            "off from the inputs or the outputs. The model leaves them out. If such a "
            "state is physical, it can grow unseen.",
        )


def split_unstable(system: StateSpace, terms: np.ndarray | None = None) -> Parts:
    """The parts of a system without E.

    `terms` has the sizes of the terms that were summed for each entry of A, if any.
    """
    if system.order == 0:
        return Parts(system)
    (A, B, C), discrete = host_matrices(system), system.dt is not None
    form = schur_form(system)
    sizes = abs(A) if terms is None else terms, abs(B), abs(C)
    unstable = stability_margin(form.poles, discrete) <= 0
    if form.refined:
        norm = np.linalg.norm(equilibrate(A, B, C)[0], 1)
        unstable |= _on_boundary(form, sizes[0], float(norm), discrete)
    if not unstable.any():
        return Parts(system)
    try:
        rigid = damped_rigid_poles(
            form.poles, ~unstable, unstable, lambda x: form.split(x)[0], discrete
        )
        rest, stable = form.split(unstable | rigid)
    except np.linalg.LinAlgError:
        raise ReductionError(
            "Stable and unstable poles lie within rounding of each other, so the "
            "plant has no stable part to reduce. Give it by its modes, or by its zeros "
            "and poles."
        ) from None
    shown = _minimal(rest, form, unstable | rigid, sizes)
    hidden = _lost_poles(rest[0], shown[0], form.poles, unstable)
    kept = with_matrices(system, shown, D=None) if len(shown[0]) else None
    return Parts(
        with_matrices(system, stable),
        kept,
        hidden,
        kept is not None and bool(rigid.any()),
    )


def _on_boundary(
    form: SchurForm, terms: np.ndarray, norm: float, discrete: bool
) -> np.ndarray:
    """Which stable poles are on the boundary but for rounding.

    Rounding scatters a multiple pole into a ring about it. So such a pole is in a
    cluster that stands apart, and whose mean is far nearer the boundary than the rest.
    """
    poles, margins = form.poles, stability_margin(form.poles, discrete)
    nearest = poles + margins * outward(poles, discrete)
    found, suspected = np.zeros((2, len(poles)), bool)
    counts, rounding = np.arange(1, len(poles) + 1), _ROUNDINGS * EPS
    for k in np.flatnonzero(margins > 0):
        distances = np.abs(poles - nearest[k])
        order = np.argsort(distances)
        radii, beyond = distances[order], np.append(distances[order][1:], norm)
        offsets = np.abs(np.cumsum(margins[order])) / counts
        apart = (beyond > 4 * radii) & (radii >= distances[k])
        # An entry that is meant to be zero may hold the rounding of all the others.
        small = radii <= rounding ** (1 / np.minimum(counts, 3)) * norm
        lenient = np.where(offsets <= 1e-11 * beyond, 1.0, 0.25)
        small &= offsets <= np.minimum(lenient * rounding * norm, 1e-6 * beyond)
        ring = (offsets <= 0.3 * radii) & (counts > 1)
        centred = ring | (offsets <= beyond / 30.0 ** np.minimum(counts, 4))
        found[k], suspected[k] = (apart & small).any(), (apart & centred)[:-1].any()
    # Halfway to the boundary, is the pole's own term of the resolvent lost in rounding?
    if len(chosen := np.flatnonzero(suspected & ~found)):
        units, halfway = np.eye(len(poles)), (poles + nearest) / 2
        right, left = (
            np.transpose([form.solve(halfway[k], units[k], side) for k in chosen])
            for side in (False, True)
        )
        right, left = map(np.abs, form.in_given_states(right, left))
        change = rounding * np.sum(left * (terms @ right), axis=0)
        found[chosen] = change * margins[chosen] / 2 >= 2
    return found


def _surrounding(poles: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, ...]:
    """Points about the chosen poles, with their distances from them, and those of
    these poles from the others.

    They lie about halfway to the nearest other pole, and to chosen poles that are far
    nearer, which may be the same pole stored twice.
    """
    found, rng = [], np.random.default_rng(0)
    for pole in poles[chosen]:
        gaps = np.abs(poles - pole)
        widest = max(gaps.max(), abs(pole)) or 1.0
        reach = gaps[~chosen].min() if not chosen.all() else widest
        inside = gaps[(gaps < reach) & (gaps > 1e-12 * abs(pole) + 1e-24 * reach)]
        distances = np.append(reach, np.sort(inside)[::-1])
        levels = np.floor(np.log10(reach / distances) / 2)
        distances = distances[np.unique(levels, return_index=True)[1]][:6]
        for radius in np.append(distances / 2, reach / 30):
            point = pole + radius * np.exp(2j * np.pi * rng.uniform())
            found.append((point, radius, reach))
    return tuple(map(np.array, zip(*found, strict=True)))


def _noise(
    form: SchurForm, point: complex, reach: float, sizes: Matrices
) -> np.ndarray:
    """For each channel, what a hidden mode may add to the response at a point,
    where the stable poles are `reach` away."""
    right, left = form.solve(point, form.B, False), form.solve(point, form.C.T, True)
    x, y = map(np.abs, form.in_given_states(right, left))
    A, B, C = sizes
    of_entries = y.T @ (A @ x + B) + C @ x
    summed = np.abs(form.C) @ np.abs(right) + np.abs(left).T @ np.abs(form.B)
    # The form has rounding of its own, where the entries as given may have exact zeros.
    own = reach * np.outer(*(np.linalg.norm(x, axis=0) for x in (left, right)))
    return _HIDDEN_ROUNDINGS * EPS * (of_entries + own) + _HIDDEN_SHARE * summed


def _weights(points: np.ndarray, radii: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """For the rows and columns of a Loewner matrix, so that no entry has noise over 1.

    The samples with the least noise get their full weight first.
    """
    weights = np.zeros(len(points))
    for k in np.argsort(noise):
        spans = np.maximum(np.abs(points - points[k]), np.maximum(radii, radii[k]))
        if noise[k]:
            crossed = noise[k] * np.max(weights / spans)
            weights[k] = 1 / max(np.sqrt(noise[k] / radii[k]), crossed)
    return weights


def _minimal(
    part: Matrices, form: SchurForm, chosen: np.ndarray, sizes: Matrices
) -> Matrices:
    """The `chosen` poles' `part` of a system, less what its response does not show.

    The order is the rank of a Loewner matrix, in units of the noise on its samples.
    """
    A, B, C = part
    if len(A) > 2 * limits.MAX_ORDER:  # no model could keep even half of them
        return part
    points, radii, reaches = _surrounding(form.poles, chosen)
    noise = np.array(
        [_noise(form, *x, sizes) for x in zip(points, reaches, strict=True)]
    )
    shares = noise / (noise.max(axis=(1, 2), keepdims=True) + 1e-300)
    rows = shares.max(axis=(0, 2))[:, None] + 1e-300
    columns = (shares / rows).max(axis=(0, 1)) + 1e-300
    levels = (noise / rows / columns).max(axis=(1, 2))
    own, factors = SchurForm(A, B / columns, C / rows), ([], [])
    for point, weight in zip(points, _weights(points, radii, levels), strict=True):
        both = own.solve(point, own.B, False), own.solve(point, own.C.T, True)
        for factor, vectors in zip(factors, own.in_given_states(*both), strict=True):
            factor += [weight * np.real(vectors), weight * np.imag(vectors)]
    reach, observe = (np.transpose(np.linalg.qr(np.hstack(x).T, "r")) for x in factors)
    left, gains, right = np.linalg.svd(observe.T @ reach)
    order = int(np.sum(gains > max(np.sqrt(len(points)), 1e-15 * gains[0])))
    if order == len(A):
        return part
    root = np.sqrt(gains[:order])
    W, V = observe @ left[:, :order] / root, reach @ right[:order].T / root
    W = np.linalg.solve(W.T @ V, W.T)
    return W @ A @ V, W @ B, C @ V


def _lost_poles(
    before: np.ndarray, after: np.ndarray, every: np.ndarray, unstable: np.ndarray
) -> tuple[complex, ...]:
    """The unstable eigenvalues that only `before` has, less the digits that rounding
    made. `unstable` marks those among `every` pole of the system."""
    if len(before) == len(after):
        return ()
    poles, stable = np.linalg.eigvals(before).astype(complex).tolist(), every[~unstable]
    for pole in np.linalg.eigvals(after):
        poles.pop(int(np.argmin(np.abs(np.array(poles) - pole))))
    poles = [pole for pole in poles if unstable[np.argmin(np.abs(every - pole))]]
    gaps = (np.abs(stable - pole).min() if len(stable) else 1.0 for pole in poles)
    digits = (3 - int(np.floor(np.log10(gap))) for gap in gaps)
    return tuple(complex(x) + 0j for x in map(np.round, poles, digits))
