"""The first fits, and how a fit takes in new values.

The H2 error does not draw a pole from farther than its resonance is wide. So a fit is
first made to guides, which are small models of each plant, along a line Re s = σ that
is far enough to the right for the fit to look like them. Then σ falls by stages.

No start serves all families. One constant model ends nearest to reducing afresh, if the
best models change gradually. Where they jump, as when one mode passes through others, a
projection on a common basis gives guides that do not.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
from scipy.sparse import csc_array

from .._core.algebra import bilinear_transform, from_bilinear
from .._core.arrays import Matrices
from .._core.balancing import balance
from .._core.errors import InputError, ReductionError
from .._core.schur import SchurForm
from .._core.statespace import StateSpace, realization_of, replace, with_matrices
from .._methods.bases import bases
from .._numerics import EPS
from .._numerics.sparse_lu import SparseLU
from ._descent import FamilyFit
from ._form import Form
from ._kernel import Kernel, natural_kernel
from ._local import Local, guide_costs
from ._misfit import Misfit, SystemTarget, Target
from ._values import Box

# σ starts where a fit has the first squared error from a guide. With more, it often
# took one mode for another. Under the second, on the axis, it needs no guide.
_NEAR, _ARRIVED = 0.005, 0.01
# Each stage divides σ by the first number and the smoothing by the second, and takes
# these steps. Slower stages find a smoother realization.
_SHARPER, _ROUGHER, _STAGE_STEPS, _STAGE_TOLERANCE = 3.0, 10.0, 5, 2e-2
# The smoothing of the first stage, and the last as a share of the guides' own cost.
_FIRST_SMOOTHING, _LAST_SMOOTHING = 1e-4, 0.01
# The least smoothing of a start, for guides that are exact.
_LEAST_SMOOTHING = 1e-12
# The projections serve if this share of them is stable.
_STABLE_SHARE = 0.8
# Where the projections are made dissipative, σ is the first share of a typical pole.
# They are damped by at least the second share of σ, which keeps R smooth.
_DISSIPATIVE_BLUR, _LEAST_DISSIPATION = 0.1, 0.03


def _last_smoothing(cost: float) -> float:
    return max(_LAST_SMOOTHING * cost, _LEAST_SMOOTHING)


def _width(guide: Matrices) -> float:
    """Half the width of the sharpest resonance, or what rounding leaves of it."""
    poles = np.linalg.eigvals(guide[0])
    return float(max(-np.real(poles).max(), EPS * np.abs(poles).max()))


def _blur(form: Form, plant: Local, x: np.ndarray) -> float:
    """The least σ at which the model at `x` is near the plant's guide."""
    own = plant.guide(form)
    if Misfit(form, plant.target, x).cost < max(2 * own.cost, _ARRIVED):
        return 0.0
    guide = form.matrices(own.x)
    blur, most = _width(guide), np.abs(np.linalg.eigvals(guide[0])).max()
    while blur < most and Misfit(form, plant.target.near(guide, blur), x).cost > _NEAR:
        blur *= 2
    return blur


def _sharpened(
    fit: FamilyFit,
    targets: Sequence[Target],
    guides: Sequence[Matrices],
    blurs: np.ndarray,
    smoothing: float,
) -> FamilyFit:
    """The fit once each σ has fallen to zero, and its own smoothing to this."""
    widths, stage = np.array([_width(guide) for guide in guides]), fit.smoothing
    while blurs.any() or stage > _ROUGHER * smoothing:
        blurred = [
            target.near(guide, blur) if blur else target
            for target, guide, blur in zip(targets, guides, blurs, strict=True)
        ]
        stage = max(stage, smoothing)
        fit = fit.descended(blurred, stage, _STAGE_STEPS, _STAGE_TOLERANCE)
        blurs = np.where(blurs > _SHARPER * widths / 2, blurs / _SHARPER, 0)
        stage /= _ROUGHER
    return fit.descended(targets, smoothing, 0, 0.0)


def _drawn_in(
    fit: FamilyFit, plants: Sequence[Local], known: int, smoothing: float
) -> FamilyFit:
    """The fit near all the plants, if it is near the first `known` already."""
    form, blurs = fit.form, np.zeros(len(plants))
    pairs = zip(plants[known:], fit.coordinates(fit.shares[known:]), strict=True)
    blurs[known:] = [_blur(form, plant, x) for plant, x in pairs]
    guides = [form.matrices(plant.guide(form).x) for plant in plants]
    return _sharpened(fit, [x.target for x in plants], guides, blurs, smoothing)


def from_constant(
    form: Form, kernel: Kernel, box: Box, plants: Sequence[Local], anchor: Local
) -> FamilyFit:
    """The start from the best model of one plant."""
    centre = form.coordinates(*anchor.afresh(form.order)[0])
    weights = np.zeros((len(plants), form.size))
    fit = FamilyFit(form, kernel, box.shares(plants), centre, weights, _FIRST_SMOOTHING)
    cost = guide_costs(form, plants).mean()
    return _drawn_in(fit, plants, 0, _last_smoothing(float(cost)))


def extended(
    fit: FamilyFit, kernel: Kernel, box: Box, plants: Sequence[Local]
) -> FamilyFit:
    """The start on a new kernel, and on any further plants."""
    shares = box.shares(plants)
    moved = fit.through(kernel, shares, fit.coordinates(shares))
    return _drawn_in(moved, plants, len(fit.shares), fit.smoothing)


def from_common_basis(
    form: Form, box: Box, plants: Sequence[Local], to_beat: float
) -> FamilyFit | None:
    """The start from the plants' projections, if they have common states, and the
    projections' median squared error is under `to_beat`."""
    given = [plant for plant in plants if plant.matrices is not None]
    try:
        guides = _projections(form, given)
    except (InputError, ReductionError, np.linalg.LinAlgError):
        return None
    poles = np.array([np.linalg.eigvals(guide[0]) for guide in guides])
    stable = [k for k, own in enumerate(poles) if np.real(own).max() < 0]
    if len(stable) < max(_STABLE_SHARE * len(guides), 3):
        return None
    given, guides = [given[k] for k in stable], [guides[k] for k in stable]
    blur = _DISSIPATIVE_BLUR * np.exp(np.log(np.abs(poles[stable])).mean())
    pairs = zip(given, guides, strict=True)
    errors = [x.error(from_bilinear(*guide, x.outline)) for x, guide in pairs]
    if not (cost := float(np.median(errors)) ** 2) < to_beat:
        return None
    x = np.array([form.coordinates(*_dissipative(guide, blur)) for guide in guides])
    kernel, shares = natural_kernel(*box), box.shares(given)
    fit = FamilyFit(form, kernel, shares, x.mean(axis=0), 0 * x, _FIRST_SMOOTHING)
    fit = fit.through(kernel, shares, x, noise=1e-3)
    targets, blurs = [SystemTarget(guide) for guide in guides], np.full(len(x), blur)
    fit = _sharpened(fit, targets, guides, blurs, _last_smoothing(cost))
    fit = fit.descended(targets, fit.smoothing, 2 * _STAGE_STEPS, _STAGE_TOLERANCE)
    shares = box.shares(plants)
    fit = fit.through(kernel, shares, fit.coordinates(shares))
    return fit.descended([plant.target for plant in plants], cost, 0, 0.0)


def _projections(form: Form, plants: Sequence[Local]) -> list[Matrices]:
    """Balanced truncation by the mean of the plants' Gramians, in continuous time.

    Each Gramian is taken from the bases of a model, so a plant may be sparse.
    """
    systems = [plant.matrices for plant in plants if plant.matrices is not None]
    if len({system.order for system in systems}) != 1 or systems[0].order <= form.order:
        return []
    factors = [], []
    for plant, system in zip(plants, systems, strict=True):
        model = balance(SchurForm(*form.matrices(plant.guide(form).x)))
        V, W = bases(replace(system), from_bilinear(*model[:3], plant.outline))
        for side, basis in zip(factors, (V, W.T), strict=True):
            factor = np.asarray(basis) * np.sqrt(model.hankel)
            side.append(factor / np.linalg.norm(factor))
    reach, observe = map(np.hstack, factors)
    left, hankel, right = np.linalg.svd(observe.T @ reach)
    root = np.sqrt(hankel[: form.order])
    V = reach @ right[: form.order].T / root
    W = (observe @ left[:, : form.order] / root).T

    def projected(system: StateSpace) -> Matrices:
        A, B, C, _, _, E = realization_of(system)
        moved = np.hstack([A @ V, B])
        if E is not None:
            moved = SparseLU(csc_array(E), abs(csc_array(E))).solve(moved)
        small = *np.hsplit(W @ moved, [V.shape[1]]), C @ V
        return bilinear_transform(with_matrices(system, small))

    return [projected(system) for system in systems]


def _dissipative(system: Matrices, blur: float) -> Matrices:
    """Nearly the same system with A + Aᵀ negative, by a smooth change of states."""
    A, B, C = system
    identity = np.eye(len(A))
    energy = scipy.linalg.solve_continuous_lyapunov(A.T - blur * identity, -identity)
    values, vectors = np.linalg.eigh(energy)
    root = vectors * np.sqrt(np.abs(values / values.mean())) @ vectors.T
    inverse = np.linalg.inv(root)
    A = root @ A @ inverse
    values, vectors = np.linalg.eigh((A + A.T) / 2)
    damping = vectors * np.minimum(values, -_LEAST_DISSIPATION * blur) @ vectors.T
    return (A - A.T) / 2 + damping, root @ B, C @ inverse
