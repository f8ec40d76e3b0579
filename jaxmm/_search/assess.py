"""Check a candidate against what the user gave, and make it a `Result`."""

from typing import cast

import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from .._core.algebra import parallel, schur_form
from .._core.arrays import AnyArray, is_traced, to_device
from .._core.checks import channel_names
from .._core.errors import ReductionError
from .._core.points import Points
from .._core.statespace import StateSpace, replace, with_metadata
from .._core.status import Status
from .._methods.bound import BoundMethod
from .._methods.two_sided import ErrorBars
from .._objectives.choice import Objective, as_objective, is_plain
from .._objectives.gain import on_gain
from .._objectives.h2 import H2, H2_ERROR, H2Distance
from .._objectives.measure import response
from .._objectives.objective import Appraisal
from .._objectives.passive import on_stated_ports
from .._objectives.peak import Peak, peak_gain
from .._objectives.weighted import WeightedError
from .._objectives.weighting import is_weighted
from .._references.reference import Check, FrequencySamples, Reference, comparable
from .._references.validation import Validation
from .diagnostics import Figures, over_all_frequencies
from .problem import Candidate, Problem, unconstrained_problem
from .result import Result, channel_label

# What rounding may leave of the error of an exact model.
_NO_ERROR = 1e-6
# A D that is off by this share of the plant's peak gain is worth a note.
_NOTABLE_FEEDTHROUGH = 0.01
_FITTED = "The model was fitted for what was asked, not interpolated, so has no points."


def assess(
    problem: Problem,
    candidate: Candidate,
    order: int,
    curve: dict[int, float] | None = None,
) -> Result:
    """The result for a candidate, of which `order` states were asked.

    `curve` has the errors at any other orders that were tried.

    Raises:
        ReductionError: If the model is unstable, or the plant does not bear it out.
    """
    reference, objective = problem.reference, problem.objective
    comparable(reference.like, candidate.model)
    if not candidate.model.is_stable():
        raise ReductionError(
            "The best points give a stable model in the search, but not on the plant "
            "itself. Try another order or, if this is an experiment, a longer one."
        )
    stable = replace(candidate.model, **channel_names(reference.like))
    if (fit := candidate.record_fit) is None:
        appraisal, notes = objective.appraise(stable, candidate.error), reference.notes
    else:
        appraisal, notes = (
            Appraisal(candidate.error, validation=fit.validation),
            fit.notes,
        )
    if reference.samples is not None:
        check, figures = _over_samples(problem, stable, appraisal)
    elif reference.band is not None:  # a record supports no figure over all frequencies
        channels = appraisal.channels and appraisal.channels[1]
        check, figures = Check(candidate.error), Figures(channel_errors=channels)
        if appraisal.validation is not None:
            check = reference.data.check(reference, stable, candidate.error)
    else:
        check, figures = _over_whole_axis(problem, stable, appraisal)
    error = check.error if isinstance(objective, H2Distance) else appraisal.error
    status, on_order = _status(reference, stable, order, check, figures)
    notes += candidate.notes + check.notes + appraisal.notes
    notes += _on_request(problem, candidate, stable, figures) + on_order

    model = (
        stable if reference.unstable is None else parallel(stable, reference.unstable)
    )
    metadata = reference.metadata_for(model)
    if model.inputs == model.outputs:
        metadata = metadata.updated(kind=problem.request.kind)
    return as_result(
        with_metadata(model, metadata),
        points=candidate.points,
        error=error,
        status=status if candidate.converged else Status.NOT_CONVERGED,
        estimated=reference.estimated,
        history=to_device(np.asarray(candidate.history, float)),
        objective=objective.name,
        norm=objective.norm,
        figures=figures,
        curve=dict(sorted(((curve or {}) | {model.order: error}).items())),
        validation=appraisal.validation,
        notes=tuple(dict.fromkeys(notes)),
        repeats=candidate.repeats,
        error_bars=candidate.error_bars,
    )


def as_result(
    model: StateSpace,
    *,
    points: Points | None,
    error: ArrayLike,
    status: Status | AnyArray,
    estimated: bool,
    history: Array,
    objective: str = H2_ERROR,
    norm: str = "H2",
    figures: Figures = Figures(),  # noqa: B008
    curve: dict[int, float] | None = None,
    validation: Validation | None = None,
    notes: tuple[str, ...] = (),
    repeats: np.ndarray | None = None,
    error_bars: ErrorBars | None = None,
) -> Result:
    """The one place where a `Result` is made.

    A traced call comes here directly, since nothing can be checked without values.
    """
    channels, delay = figures.channel_errors, model.delay
    if is_traced(delay):  # a result's own delay is part of its type
        delay, notes = None, (*notes, "The delay is traced, so only the model has it.")
    return Result(
        model=model,
        points=points,
        error=error,  # pyright: ignore[reportArgumentType]
        status=status,  # pyright: ignore[reportArgumentType]
        estimated=estimated,
        history=history,
        objective=objective,
        norm=norm,
        peak_error=figures.peak_error,
        peak_bound=figures.peak_bound,
        optimality=figures.optimality,
        steady_state_error=figures.steady_state_error,
        overall_error=figures.overall_error,
        channel_errors=None if channels is None else to_device(channels),
        curve=curve or {},
        validation=validation,
        notes=notes,
        delay=0.0 if delay is None else float(delay),
        u0=model.u0,
        y0=model.y0,
        kind=model.kind,
        impedance=model.impedance,
        repeats=None if repeats is None else to_device(repeats),
        error_bars=error_bars,
    )


def result_at(
    method: BoundMethod, points: Points, objective: Objective | None = None
) -> Result:
    """The result for given points, which must give a stable model of a stable plant."""
    model = method.interpolate(points)
    if not model.is_stable():
        raise ReductionError(
            "The model that interpolates at these points is unstable. Move the points, "
            "or give an order and let the search choose them."
        )
    method.reference.require_stable()
    problem = unconstrained_problem(method, as_objective(objective))
    candidate = Candidate(model, problem.objective.error(model), points=points)
    return assess(problem, candidate, points.order)


def _over_whole_axis(
    problem: Problem, model: StateSpace, appraisal: Appraisal
) -> tuple[Check, Figures]:
    """For a reference that holds at all frequencies."""
    reference, objective = problem.reference, problem.objective
    plain = isinstance(objective, H2Distance)
    h2_error = appraisal.error if plain else H2Distance(reference).error(model)
    # An objective or a method may have changed D, which the H2 error leaves out.
    proper = replace(model, D=reference.stable.D)
    check = reference.data.check(reference, proper, h2_error)
    notes = check.notes
    if reference.refinement is not None:
        notes += reference.refinement.caveats(h2_error)
    figures = over_all_frequencies(
        reference, model, check, None if plain else appraisal
    )
    if plain:
        notes += _on_feedthrough(reference.stable, model)
    else:
        overall = figures.peak_error if objective.norm == "peak" else check.error
        figures = figures._replace(overall_error=overall)
    return check._replace(notes=notes), figures


def _over_samples(
    problem: Problem, model: StateSpace, appraisal: Appraisal
) -> tuple[Check, Figures]:
    """For frequency samples, over which every error is taken."""
    # Only samples pay for this import.
    from .._references.samples import on_causality, on_delay

    reference, objective = problem.reference, problem.objective
    rms, peak = (WeightedError(x, reference).distance(model) for x in (H2(), Peak()))
    overall, channels = peak if objective.norm == "peak" else rms, appraisal.channels
    if not isinstance(objective, WeightedError):
        channels = WeightedError(H2(), reference).appraise(model, rms).channels
    elif not is_weighted(objective.weighting):
        overall = None
    samples = cast(FrequencySamples, reference.samples)
    notes = on_causality(samples.given, rms)
    if reference.metadata.delay is None:
        notes += on_delay(samples.given, model.order)
    if is_plain(problem.request.objective):
        notes += _on_weak_samples(samples, model)
    return Check(rms, notes=notes), Figures(
        peak_error=peak, overall_error=overall, channel_errors=channels and channels[1]
    )


def _on_weak_samples(samples: FrequencySamples, model: StateSpace) -> tuple[str, ...]:
    """A note if the plain error lets a model miss some sample by more than its size."""
    values, given = samples.values, samples.given
    misses = np.abs(np.asarray(response(model, samples.frequencies)) - values)
    # A value that is zero but for rounding has no size to be missed by.
    lost = (misses > np.abs(values)) & (np.abs(values) > 1e-16 * np.abs(values).max())
    if given.weights is not None:
        lost &= given.weights > 0
    if not (where := lost.any(axis=(1, 2))).any():
        return ()
    remedy = "objective=jaxmm.H2(relative=True) or --relative"
    if values[0].size > 1:
        remedy = (
            "objective=jaxmm.H2(relative=True, equalize=True) or --relative --equalize"
        )
    return (
        f"At {where.sum():,} of {len(where):,} samples, first at "
        f"{given.frequencies[where][0]:.3g} rad/s, the model misses a value by more "
        f"than its own size. If small values matter, give {remedy}.",
    )


def _status(
    reference: Reference, model: StateSpace, order: int, check: Check, figures: Figures
) -> tuple[Status, tuple[str, ...]]:
    """The status of a model of the stable part, and the notes that explain it."""
    status, notes, states = Status.OK, (), model.order + reference.kept_order
    if states < order and not figures.lost:
        # Where the error is known, a model that is called minimal has next to none.
        if check.verified and check.error >= _NO_ERROR:
            notes = (f"The search resolves only {states} states, not {order}.",)
        else:
            status = Status.MINIMAL
            notes = (
                f"The plant's minimal order is {states}, to within the accuracy of "
                f"its data, so the model has that order, not {order}.",
            )
    if reference.unstable is None:
        return status, notes
    notes += (
        f"The plant has unstable poles or integrators ({reference.kept_order} in all). "
        "The model keeps that part exactly, and the errors are those of the rest.",
    )
    starved = model.order == 0 and check.error > 0
    notes += _on_kept_part(reference.stable, reference.unstable, starved)
    return Status.UNSTABLE_PART_KEPT, notes


def _on_request(
    problem: Problem, candidate: Candidate, model: StateSpace, figures: Figures
) -> tuple[str, ...]:
    """What the user should know of the objective and the constraints."""
    reference, objective, notes = problem.reference, problem.objective, ()
    for constraint in problem.constraints:
        notes += constraint.notes
    if problem.match is not None and reference.samples is None:
        notes += problem.match.on_near_poles(model, reference.stable)
    if not problem.request.passive:
        notes += on_stated_ports(reference, model)
    if not isinstance(objective, H2Distance):
        notes += on_gain(
            reference, model, candidate.max_gain or problem.request.max_gain
        )
        if candidate.points is None and model.order:
            notes += (_FITTED,)
    weighting = objective.weighting if isinstance(objective, WeightedError) else H2()
    # Whoever weighs the channels has said which of them may be lost.
    if figures.lost and weighting.input_weight is weighting.output_weight is None:
        notes += (_on_lost_channels(model, figures, weighting.equalize),)
    return notes


def _on_feedthrough(plant: StateSpace, model: StateSpace) -> tuple[str, ...]:
    miss = float(np.linalg.norm(np.asarray(model.D) - np.asarray(plant.D), 2))
    if not miss or miss <= _NOTABLE_FEEDTHROUGH * peak_gain(plant):
        return ()
    return (
        f"The method's moments give a D that is {miss:.3g} from the plant's, and the "
        "H2 error leaves D out. Give the plant's D to jaxmm.Moments as feedthrough.",
    )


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


def _on_lost_channels(model: StateSpace, found: Figures, equalized: bool) -> str:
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
