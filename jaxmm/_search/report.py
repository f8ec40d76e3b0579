"""Check a finished model against its plant, and put it in a `Result`."""

import numpy as np
from numpy.typing import ArrayLike

from .._core.algebra import host_error, parallel, schur_form
from .._core.arrays import to_device
from .._core.checks import channel_names
from .._core.errors import ReductionError
from .._core.points import Points
from .._core.statespace import StateSpace, replace
from .._core.status import Status
from .._methods.dispatch import source_of
from .._methods.source import AbstractMethod, AbstractSource, Optimum
from .._objectives.aims import AbstractAim, NormAim, aim_of
from .._objectives.goal import H2, Objective, as_objective
from .._objectives.request import is_peak
from .._plants.plant import Plant
from .appraisal import appraise
from .diagnostics import Diagnosis, diagnose
from .result import H2_ERROR, Result, channel_label
from .verification import verify

# What rounding may leave of the error of an exact model.
_NO_ERROR = 1e-6


def error_of(found: Optimum) -> float:
    """The error to report for a model."""
    if found.error is not None:
        return float(found.error)
    return host_error(found.reference.stable, found.model)


def _on_kept_part(
    stable: StateSpace, unstable: StateSpace, starved: bool
) -> tuple[str, ...]:
    notes = ()
    if starved:
        notes += ("No state is left for the stable part. Ask for a higher order.",)
    poles = np.append(schur_form(stable).poles, schur_form(unstable).poles)
    if stable.dt is None and np.abs(poles).max() < 1 and np.real(poles).max() > 1e-3:
        notes += (
            "Every pole lies inside the unit circle. If the plant is in discrete time, "
            "give its step (dt=, --dt).",
        )
    return notes


def _on_lost_channels(model: StateSpace, found: Diagnosis, equalized: bool) -> str:
    errors = np.asarray(found.channel_errors)
    names = [f"{channel_label(model, *k)} ({errors[k]:.0%} error)" for k in found.lost]
    if len(names) > 6:
        names[5:] = [f"and {len(names) - 5} more"]
    remedy = "Reduce such a channel alone, or ask for a higher order."
    if not equalized:
        remedy = (
            "Small numbers count for little in the error. Let all channels count alike "
            "by objective=jaxmm.H2(equalize=True) or --equalize, reduce such a channel "
            "alone, or ask for a higher order."
        )
    return f"The model all but loses {', '.join(names)}. {remedy}"


def make_result(
    source: AbstractSource,
    found: Optimum,
    points: Points | None,
    order: int,
    history: ArrayLike,
    curve: dict[int, float] | None = None,
    notes: tuple[str, ...] = (),
    aim: AbstractAim | None = None,
) -> Result:
    """The result for a model of the stable part; `order` states were asked for."""
    plant, unstable, reference_notes = reference = found.reference
    if not found.model.is_stable():
        raise ReductionError(
            "The best points give a stable model in the search, but not on the plant "
            "itself. Try another order or, if this is an experiment, a longer one."
        )
    model = replace(found.model, **channel_names(plant))
    error = error_of(found if aim is None else found._replace(error=None))
    status, typed = Status.OK, source.typed
    notes = tuple(dict.fromkeys((*source.plant_notes, *reference_notes, *notes)))
    # An objective may have changed D, which the H2 error leaves out.
    proper = model if aim is None else replace(model, D=plant.D)
    evidence = typed and verify(typed, reference, proper, error, source.guess)
    if evidence is not None:
        error, notes = evidence.error, notes + evidence.notes
    appraisal = aim and appraise(aim, model, found.error or aim.error(model))
    figures = diagnose(source, found, error, evidence, appraisal)
    notes += appraisal.notes if appraisal else ()
    request = aim.request if isinstance(aim, NormAim) else H2()
    # Whoever weighs the channels has said which of them may be lost.
    if figures.lost and request.input_weight is request.output_weight is None:
        equalized = request.equalize
        notes += (_on_lost_channels(model, figures, equalized),)
    if unstable is not None:
        model = parallel(model, unstable)
    # Where the error is known, a model that is called minimal must have next to none.
    exact = evidence is None or error < _NO_ERROR
    if model.order < order and not (exact or figures.lost):
        notes += (f"The search resolves only {model.order} states, not {order}.",)
    elif model.order < order and not figures.lost:
        status = Status.MINIMAL
        notes += (
            f"The plant's minimal order is {model.order}, to within the accuracy of "
            f"its data, so the model has that order, not {order}.",
        )
    if unstable is not None:
        status = Status.UNSTABLE_PART_KEPT
        notes += (
            f"The plant has unstable poles or integrators ({unstable.order} in all). "
            "The model keeps that part exactly, and the errors are those of the rest.",
        )
        notes += _on_kept_part(plant, unstable, not found.model.order and error > 0)
    history, name, overall = to_device(np.asarray(history, float)), H2_ERROR, None
    if aim is not None and appraisal is not None:
        name, overall, error = aim.name, _overall(aim, error, figures), appraisal.error
    curve = dict(sorted(((curve or {}) | {model.order: error}).items()))
    if (channels := figures.channel_errors) is not None:
        channels = to_device(channels)
    facts = model, points, error, status, source.estimated, history, *figures[:2], curve
    rest = found.validation, notes, figures.steady_state_error, channels
    levels = found.operating_point or source.operating_point_of(model)
    u0, y0 = (None, None) if levels is None else map(to_device, levels)
    return Result(
        *facts, *rest, figures.peak_bound, name, overall, source.delay, u0=u0, y0=y0
    )


def _overall(aim: AbstractAim, h2_error: float, figures: Diagnosis) -> float | None:
    """The error over all frequencies, with no weight, in the aim's norm."""
    if isinstance(aim, NormAim) and is_peak(aim.request):
        return figures.peak_error
    misfit = aim.source.misfit
    return None if misfit is None else float(np.hypot(h2_error, misfit))


def result_at(
    plant: Plant,
    points: Points,
    method: AbstractMethod | None,
    objective: Objective | None = None,
) -> Result:
    """The result for given points, which must give a stable model of a stable plant."""
    source = source_of(plant, method)
    model = source.interpolate(points)
    if not model.is_stable():
        raise ReductionError(
            "The model that interpolates at these points is unstable. Move the points, "
            "or give an order and let the search choose them."
        )
    source.stable_reference()
    found = Optimum(model, source.reference._replace(notes=()))
    aim = aim_of(as_objective(objective), source)
    return make_result(source, found, points, points.order, (), aim=aim)
