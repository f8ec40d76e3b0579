"""What one error hides: a model's optimality, and its errors at the worst frequency, in
the steady state and on each channel.

For Wr = Σ c bᵀ / (s − λ), the first-order conditions of H2 optimality are that W b,
cᵀ W and cᵀ W′ b are matched at each −λ (Meier and Luenberger).
"""

from typing import NamedTuple

import numpy as np

from .._core.algebra import schur_form
from .._core.axis import hankel_form
from .._core.channels import channel_sizes
from .._core.modal import diagonalize
from .._core.points import Points
from .._core.poles import mirror
from .._core.schur import SchurForm
from .._core.statespace import StateSpace, host_matrices
from .._objectives.objective import Appraisal
from .._objectives.peak import peak_measure
from .._references.reference import Channels, Check, Reference

# A channel with more error than this is lost. It gets a note if, in units that make all
# inputs and all outputs alike, it has this share of the largest channel's norm.
_LOST, _PRINCIPAL = 0.5, 0.3


class Figures(NamedTuple):
    """The fields of `Result` that have these names, and the channels that are lost."""

    peak_error: float | None = None
    peak_bound: float | None = None
    optimality: float | None = None
    steady_state_error: float | None = None
    overall_error: float | None = None
    channel_errors: np.ndarray | None = None
    lost: tuple[tuple[int, int], ...] = ()  # (output, input)


def _mirrors(model: StateSpace) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mirrored poles, one of each pair, and their residues' unit directions."""
    poles, B, C, *_ = diagonalize(*host_matrices(model))
    kept = np.flatnonzero(np.imag(poles) <= 0)
    kept = kept[np.argsort(np.abs(poles[kept]))]
    points = mirror(poles[kept].conj(), model.dt is not None)

    def unit(rows: np.ndarray) -> np.ndarray:
        rows = np.where(rows.any(axis=1, keepdims=True), rows, 1.0)
        return rows / np.linalg.norm(rows, axis=1, keepdims=True)

    return points, unit(B[kept]), unit(C.T[kept])


def mirror_points(model: StateSpace) -> Points:
    """Where an H2-optimal model matches its plant, on both sides."""
    points, right, left = _mirrors(model)
    directions = (rows if rows.shape[1] > 1 else None for rows in (right, left))
    return Points(points, points, *directions)


def _optimality(plant: SchurForm, model: SchurForm, system: StateSpace) -> float:
    points, right, left = _mirrors(system)
    values, slopes = plant.transfer(points), plant.transfer(points, power=2)
    miss = values - model.transfer(points)
    slope_miss = slopes - model.transfer(points, power=2)
    size, slope_size = np.linalg.norm([values, slopes], axis=(2, 3)) + 1e-300
    misses = (
        np.linalg.norm(np.einsum("kpm,km->kp", miss, right), axis=1) / size,
        np.linalg.norm(np.einsum("kpm,kp->km", miss, left), axis=1) / size,
        np.abs(np.einsum("kp,kpm,km->k", left, slope_miss, right)) / slope_size,
    )
    return float(np.max(misses))


def _channels(
    plant: StateSpace, misfit: float, model: StateSpace, sampled: Channels | None
) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's norm and relative error; 0 and NaN where it shows no response."""
    full, small = (schur_form(x, continuous=True) for x in (plant, model))
    found = np.array(full.channel_norms(small))
    found /= np.linalg.norm(found[0]) or 1.0
    # The reference may lack a weak channel, or have rounding in place of none.
    weak = found[0] <= 10 * misfit + 1e-12
    if sampled is not None:
        weak |= (sampled.norms == 0) & (found[0] < 1e-6)
    norms, distances = np.where(weak, 0.0 if sampled is None else sampled, found)
    return norms, distances / np.where(norms > 0, norms, np.nan)


def _lost(
    norms: np.ndarray, errors: np.ndarray, error: float
) -> tuple[tuple[int, int], ...]:
    principal = norms >= _PRINCIPAL * channel_sizes(norms)
    lost = principal & (errors > max(_LOST, 2 * error))
    return tuple((int(i), int(j)) for i, j in np.argwhere(lost))


def over_all_frequencies(
    reference: Reference, model: StateSpace, check: Check, appraisal: Appraisal | None
) -> Figures:
    """The figures for a stable model of the stable part. One that has an `appraisal`
    was sought for another objective than the plain H2 error."""
    plant, misfit = reference.stable, reference.uncertainty.misfit
    plain = appraisal is None
    if plant.order == 0:
        return Figures(
            peak_error=0.0, peak_bound=0.0, optimality=0.0 if plain else None
        )
    optimality = None
    if plain:
        forms = schur_form(plant), schur_form(model)
        optimality = _optimality(*forms, model) if model.order else 0.0
    measure, hankel = peak_measure(plant, not plain), hankel_form(plant)[0].hankel
    peak, peak_error, bound = float(measure.scale), 0.0, 0.0
    if peak:
        # No error is known to be smaller than that of the reference.
        peak_error = float(np.hypot(measure.host_error(model), misfit))
        bound = float(hankel[model.order :].max(initial=0) / peak)
    figures = Figures(
        peak_error=peak_error,
        peak_bound=bound,
        optimality=optimality,
        steady_state_error=_steady_state_error(reference, model, check, peak),
    )
    if appraisal is not None and appraisal.channels is not None:
        (norms, errors), error = appraisal.channels, appraisal.error
    elif plant.D.size == 1:
        return figures._replace(channel_errors=np.full((1, 1), check.error))
    else:
        (norms, errors), error = (
            _channels(plant, misfit, model, check.channels),
            check.error,
        )
    lost = _lost(norms, errors, error) if errors.size > 1 else ()
    return figures._replace(channel_errors=errors, lost=lost)


def _steady_state_error(
    reference: Reference, model: StateSpace, check: Check, peak: float
) -> float | None:
    """None if the plant has no steady state, or one that cannot be told from zero."""
    if reference.unstable is not None:
        return None
    plant = reference.stable
    point, unknown = float(plant.dt is not None), reference.uncertainty.misfit * peak
    gain = schur_form(plant).transfer(point) + np.asarray(plant.D)
    if check.steady_gain is not None:
        gain, unknown = check.steady_gain, 0.0
    miss = gain - schur_form(model).transfer(point) - np.asarray(model.D)
    if (size := np.linalg.norm(gain)) <= 3 * unknown + 1e-9 * peak:
        return None
    return float(np.hypot(np.linalg.norm(miss), unknown) / size)
