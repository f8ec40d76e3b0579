"""`passive`: what it means for a plant, how a fit is made so, and the proof.

Scattering parameters are passive if no singular value passes 1, and an impedance or an
admittance if its Hermitian part is nowhere negative. In a fit the poles first move
under a penalty that stiffens. Cutting planes on B and D then meet the conditions
exactly, and the Hamiltonian test proves it.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np

from .._core.axis import WHOLE_AXIS, unwarped, warped_matrices, warped_poles
from .._core.blocks import beside, without_states
from .._core.errors import InputError, ReductionError
from .._core.metadata import Kind
from .._core.statespace import StateSpace, replace
from .._fitting.circle import Circle
from .._fitting.criterion import STIFFNESS, Ceiling, PowerNorm
from .._fitting.frequency_fit import Bound, Fitted, FrequencyFit, largest_gain
from .._fitting.pair_descent import descend
from .._fitting.regression import Problem
from .._numerics import OFF_ROUND
from .._plants.frequency_response import FrequencyResponse
from .._references.reference import FrequencySamples, Reference
from . import nodes
from .constraint import AbstractConstraint
from .level_sets import spectral_zeros
from .match import Match
from .measure import response
from .peak import peak_gain

# Data of no stated kind may miss a condition by this much, and still be taken to be of
# it.
_NEARLY = 0.1
# What rounding leaves of a passive plant's matrices.
ROUNDING = 1e-9

# A reference may miss a condition by this many times its own misfit, a peak being
# higher than a root mean square.
_PEAK_OVER_MISFIT = 30
# A positive real part is asked for as a disc in the right half-plane that touches the
# axis, of this many times the peak gain. A larger one would cost digits.
_DISC = 1e5
# Samples that fall below this share of their peak span many decades. Their real part
# may be a tiny share of their gain, so they need a larger disc.
_WIDE, _WIDE_DISC = 1e-3, 1e7
# What a frequency that fails weighs in each round, against one sample, and their steps.
_WEIGHTS, _STEPS = (1.0, 10.0, 100.0, 100.0), 15
# The planes stand this share of the error inside the conditions, so that few are
# needed.
_MARGIN, _MOST_CUTS = 0.01, 80
# The weights of further rounds where cutting planes cannot help, and the excess that a
# shift may then take out.
_STIFF_WEIGHTS, _LAST_SHIFT = tuple(10.0**k for k in range(2, 11)), 1e-6
_PROVED = "The model is passive at all frequencies, by the Hamiltonian test."


class Condition(NamedTuple):
    """That of scattering parameters if `bounded`, else that of an immittance whose peak
    gain is about `size`.

    A model is judged after division by any `profile`, a positive function of the warped
    frequency. That changes no verdict, but lets margins follow the data down.
    """

    bounded: bool
    size: float = 1.0
    profile: Callable[[np.ndarray], np.ndarray] | None = None

    def share(self, frequencies: np.ndarray) -> np.ndarray:
        """The `profile` at these frequencies, or 1."""
        return (self.profile or np.ones_like)(frequencies)

    def excess(self, values: np.ndarray) -> np.ndarray:
        """By how much each matrix fails it, as a share of `size`; negative if none."""
        if self.bounded:
            return np.linalg.norm(values, 2, axis=(1, 2)) - 1
        parts = (values + values.conj().swapaxes(1, 2)) / (2 * self.size)
        return -np.linalg.eigvalsh(parts)[:, 0]

    def describe(self, excess: float) -> str:
        """A failure by `excess`, in words."""
        if self.bounded:
            return f"the gain passes 1 by {excess:.2g}"
        return f"the real part is negative by {excess:.2g} of the peak gain"

    def summits(self, model: StateSpace, prove: bool) -> tuple[np.ndarray, np.ndarray]:
        """The warped frequencies at which a stable model is least passive, and `excess`
        there. If asked to `prove`, no failure at any frequency is left out."""
        poles = np.asarray(warped_poles(model))
        grid = np.asarray(nodes.grid(nodes.NO_POLES.plus(poles), WHOLE_AXIS[0]))
        if prove and model.order:
            crossings = np.abs(
                np.imag(self._zeros(model, np.exp(np.log(np.abs(poles)).mean())))
            )
            ends = np.union1d(crossings[crossings > 0], grid[[0, -1]])
            grid = np.union1d(grid, np.sqrt(ends[1:] * ends[:-1]))

        def excess(frequencies: np.ndarray) -> np.ndarray:
            values = np.asarray(response(model, frequencies))
            return self.excess(values) / self.share(frequencies)

        curve = np.pad(excess(grid), 1, constant_values=-np.inf)
        count = np.sum((curve[1:-1] >= curve[:-2]) & (curve[1:-1] >= curve[2:]))
        lift = 1 - curve[1:-1].min()  # `summits` takes gains, which are positive
        count = min(int(count), 2 * model.order + 4)
        tops = nodes.summits(
            lambda x: lift + excess(np.asarray(x))[:, None], grid, count
        )
        found = np.unique(
            np.concatenate([np.ravel(tops), grid[None, curve[1:-1].argmax()], [0]])
        )
        at_infinity = self.excess(warped_matrices(model)[3][None] + 0j)
        at_infinity /= self.share(np.array([np.inf]))
        return np.append(found, np.inf), np.append(excess(found), at_infinity)

    def _zeros(self, model: StateSpace, shift: float) -> np.ndarray:
        """Among these are all the s at which a gain is 1, or a real part 0."""
        A, B, C, D = system = warped_matrices(model)
        identity = np.eye(len(D))
        if self.bounded:
            system = beside(system, without_states(identity))
        else:  # (W + 1)(W + 1)ᴴ − (W − 1)(W − 1)ᴴ is four times the Hermitian part
            D = D / self.size
            system = (
                A,
                np.hstack([B, B]),
                C / self.size,
                np.hstack([D + identity, D - identity]),
            )
        factors = np.repeat([1.0, -1.0], [D.shape[1], len(D)])
        return np.asarray(spectral_zeros(system, factors, OFF_ROUND * shift))


class Passive(AbstractConstraint):
    """Passivity as a plant of this kind has it, or as its response shows if `kind` is
    None. A model goes on meeting any `match`. `relative` is that of the objective."""

    def __init__(
        self,
        reference: Reference,
        kind: Kind | None,
        match: Match | None,
        relative: bool,
    ) -> None:
        self._match = match
        stated = reference.metadata.kind
        if kind is not None and stated not in (None, kind):
            raise InputError(
                f'The plant holds {stated} parameters, and passive is "{kind}". Give '
                f"passive=True, or convert the data to {kind} parameters first."
            )
        kind = kind or stated
        if reference.samples is None:
            self._conditions, notes = _of_system(kind, reference), ()
        else:
            self._conditions = _of_samples(kind, reference.samples.given)
            notes = _on_samples(self._conditions[0], reference.samples.given)
            if relative or reference.samples.given.weights is not None:
                self._conditions = [
                    _following(x, reference.samples) for x in self._conditions
                ]
        bounded = all(condition.bounded for condition in self._conditions)
        if reference.metadata.delay is not None and not bounded:
            raise InputError(
                "An impedance or admittance with a delay is never passive. Leave out "
                "delay or passive, or give scattering parameters."
            )
        guess = _on_guess(self._conditions) if kind is None else ()
        self.notes = (*guess, *notes, _PROVED)

    def imposed(self, fit: FrequencyFit) -> FrequencyFit:
        return dataclasses.replace(fit, bounds=fit.bounds + _bounds(self._conditions))

    def enforced(self, model: StateSpace, fitted: Fitted | None) -> StateSpace | None:
        found = _nudged(self._conditions, model)
        if found is None and fitted is not None:
            return _made_passive(self._conditions, fitted, self._match)
        return found


def on_stated_ports(reference: Reference, model: StateSpace) -> tuple[str, ...]:
    """Notes if a stable model that need not be passive, or its samples, are not."""
    kind, samples = reference.metadata.kind, reference.samples
    if kind is None or reference.unstable is not None:
        return ()
    if samples is None:
        size, notes = peak_gain(reference.stable), ()
    else:
        size, notes = largest_gain(samples.values), on_stated_samples(samples.given)
    condition = _condition(kind, size or 1.0)
    if (excess := condition.summits(model, True)[1].max()) <= 0:
        return notes
    return (
        *notes,
        f"The model is not passive: {condition.describe(excess)}. A circuit with it "
        "may grow without bound; passive=True or --passive prevents that.",
    )


def on_stated_samples(plant: FrequencyResponse) -> tuple[str, ...]:
    """A note if samples are not passive as the kind that they state."""
    if plant.kind is None:
        return ()
    return _on_samples(_condition(plant.kind, largest_gain(plant.values) or 1.0), plant)


def _condition(kind: Kind, size: float) -> Condition:
    return Condition(True) if kind == "scattering" else Condition(False, size)


def _candidates(
    kind: Kind | None, shape: tuple[int, ...], size: float
) -> list[Condition]:
    if kind is not None:
        return [_condition(kind, size)]
    return [Condition(True), Condition(False, size or 1.0)][
        : 1 + (shape[0] == shape[1])
    ]


def _on_guess(conditions: list[Condition]) -> tuple[str, ...]:
    names = [
        "scattering parameters" if x.bounded else "an impedance or admittance"
        for x in conditions
    ]
    return (
        f"The kind of the plant is not stated, so it is kept passive as "
        f"{' and as '.join(names)}. kind= or --kind states it.",
    )


def _of_samples(kind: Kind | None, plant: FrequencyResponse) -> list[Condition]:
    """The conditions that the samples meet, or else the one that they come nearest."""
    _require_ports(kind, plant)
    candidates = _candidates(kind, plant.values.shape[1:], largest_gain(plant.values))
    worst = [float(x.excess(plant.values).max()) for x in candidates]
    if kind is None and min(worst) > _NEARLY:
        raise _not_passive_error(candidates, worst, "data are")
    allowed = max(min(worst), 0)
    return [x for x, own in zip(candidates, worst, strict=True) if own <= allowed]


def _following(condition: Condition, samples: FrequencySamples) -> Condition:
    """The condition for a fit in which small samples count, if an immittance spans so
    many decades that a margin on its peak gain would swamp them."""
    shares = np.linalg.norm(samples.values, 2, axis=(1, 2)) / condition.size
    axis, shares = samples.frequencies[shares > 0], shares[shares > 0]
    if condition.bounded or shares.min() > _WIDE:
        return condition
    return condition._replace(
        profile=lambda at: np.exp(np.interp(at, axis, np.log(shares)))
    )


def _on_samples(condition: Condition, plant: FrequencyResponse) -> tuple[str, ...]:
    excess = condition.excess(plant.values)
    if excess.max() <= ROUNDING:
        return ()
    return (
        f"The data are not passive at {np.sum(excess > ROUNDING):,} of {len(excess):,} "
        f"samples: {condition.describe(excess.max())}, at "
        f"{plant.frequencies[excess.argmax()]:.4g} rad/s. No passive model comes "
        "nearer there.",
    )


def _of_system(kind: Kind | None, reference: Reference) -> list[Condition]:
    """The conditions that the reference meets, to within its uncertainty."""
    if reference.unstable is not None:
        raise InputError(
            "passive needs a stable plant, and this one has poles on or beyond the "
            "axis. Add the small losses that damp them, or leave passive out."
        )
    plant, misfit = reference.stable, reference.uncertainty.misfit
    _require_ports(kind, plant)
    candidates = _candidates(kind, plant.D.shape, peak_gain(plant) or 1.0)
    found = [x.summits(plant, True) for x in candidates]
    worst = [float(excess.max()) for _, excess in found]
    slack = _PEAK_OVER_MISFIT * misfit if reference.band is None else _NEARLY
    allowed = slack + 10 * ROUNDING
    chosen = [x for x, own in zip(candidates, worst, strict=True) if own <= allowed]
    if not chosen:
        places = [unwarped(at[excess.argmax()], plant.dt) for at, excess in found]
        raise _not_passive_error(candidates, worst, "plant is", places)
    return chosen


def _require_ports(kind: Kind | None, plant: StateSpace | FrequencyResponse) -> None:
    if kind not in (None, "scattering") and plant.inputs != plant.outputs:
        raise InputError(
            f"An {kind} has as many outputs as inputs. Choose whole ports."
        )


def _not_passive_error(
    conditions: list[Condition],
    worst: list[float],
    subject: str,
    places: list[float] | None = None,
) -> InputError:
    faults = [x.describe(excess) for x, excess in zip(conditions, worst, strict=True)]
    if places is not None:
        faults = [
            f"{x} at {at:.4g} rad/s" for x, at in zip(faults, places, strict=True)
        ]
    remedy = (
        "" if places else ", or state the kind (kind=, --kind) to enforce it anyway"
    )
    return InputError(
        f"The {subject} not passive: {', and '.join(faults)}. Leave passive "
        f"out{remedy}."
    )


def _radius(condition: Condition) -> float:
    if condition.bounded:
        return 1.0
    return (_DISC if condition.profile is None else _WIDE_DISC) * condition.size


def _bounds(
    conditions: Sequence[Condition], stiffness: float = STIFFNESS
) -> tuple[Bound, ...]:
    """The conditions for a fit, with `stiffness` on each one's squared excess."""
    return tuple(
        Bound(
            limit=_radius(x),
            centre=0.0 if x.bounded else _radius(x),
            stiffness=stiffness * (_radius(x) / x.size) ** 2,
            profile=x.profile,
        )
        for x in conditions
    )


def _ceilings(
    conditions: Sequence[Condition],
    circle: Circle,
    gain: float,
    stiffness: float = STIFFNESS,
) -> tuple[Ceiling, ...]:
    return tuple(x.ceiling(circle, gain) for x in _bounds(conditions, stiffness))


def _is_passive(conditions: Sequence[Condition], model: StateSpace) -> bool:
    return all(x.summits(model, True)[1].max() <= -1e-13 for x in conditions)


def _nudged(
    conditions: Sequence[Condition],
    model: StateSpace,
    most: float = ROUNDING / 2,
    factor: float = 1.01,
) -> StateSpace | None:
    """The model, made passive by a scale or a shift if its excess is at most `most`.

    The change is `factor` times the excess.
    """
    if _is_passive(conditions, model):
        return model
    C, D = np.asarray(model.C), np.asarray(model.D)
    for condition in conditions:
        at, excesses = condition.summits(model, True)
        # A shift acts at all frequencies, so it counts where the profile is least.
        least = condition.share(np.append(at, np.abs(warped_poles(model)))).min()
        if (excess := np.max(excesses * condition.share(at))) > most * least:
            return None
        step = max(excess, 0) * factor + 2e-12 * least
        if condition.bounded:
            C, D = C * (1 - step), D * (1 - step)
        else:
            D = D + step * condition.size * np.eye(len(D))
    model = replace(model, C=C, D=D)
    return model if _is_passive(conditions, model) else None


def _made_passive(
    conditions: Sequence[Condition], fitted: Fitted, match: Match | None
) -> StateSpace:
    """The passive model near a solution, whose problem has the conditions last."""
    fitted = _penalized(conditions, fitted, _WEIGHTS)
    samples = fitted.problem.samples
    share = PowerNorm().cost(samples, fitted.solution) / samples.energy
    error = min(float(np.sqrt(share)), 0.1)
    # Unless it spoils a match, the last of the excess is scaled or shifted away.
    most = ROUNDING / 2 + (_MARGIN**2 * error if match is None else 0.0)
    # A margin may leave no room, where D is kept or the model is matched.
    for margin in (_MARGIN * error, _MARGIN**2 * error, 0.0):
        model, excess = _cut(conditions, fitted, margin)
        if excess <= most and (passive := _nudged(conditions, model, most)) is not None:
            return passive
    remedy = "Try another order."
    if match is not None:
        # A match may leave B no freedom at all, so that the poles must do the work.
        model = _penalized(conditions, fitted, _STIFF_WEIGHTS).model
        # Meeting the match again moves the model, so the shift is twice as large.
        shifted = _nudged(conditions, model, _LAST_SHIFT, factor=2.0)
        if shifted is not None and _is_passive(
            conditions, model := match.nearest(shifted)
        ):
            return model
        remedy = (
            "Try another order, or leave out match, whose values may not be passive."
        )
    raise ReductionError(
        f"No passive model of order {fitted.solution.pair.order} was found. {remedy}"
    )


def _penalized(
    conditions: Sequence[Condition], fitted: Fitted, weights: Sequence[float]
) -> Fitted:
    """The solution after a descent for each weight on the frequencies that fail."""
    circle, problem, solution, gain = fitted
    norm, samples = cast(PowerNorm, problem.criterion), problem.samples
    others, watched = norm.ceilings[: -len(conditions)], np.zeros(0, complex)
    for weight in weights:
        model = circle.model(solution, gain)
        failing = [
            at[excess > -1e-3]
            for at, excess in (x.summits(model, False) for x in conditions)
        ]
        watched = np.append(watched, circle.points(np.concatenate(failing)))
        share = PowerNorm().cost(samples, solution) / samples.energy
        stiffness = weight / (share * len(samples.blocks[0].z) * samples.outputs)
        ceilings = others + _ceilings(
            conditions, circle, gain, max(stiffness, STIFFNESS * weight)
        )
        stiff = dataclasses.replace(norm, ceilings=ceilings, watched=watched)
        solution = descend(problem._replace(criterion=stiff), solution, _STEPS, 1e-3)
    return fitted._replace(solution=solution)


def _cut(
    conditions: Sequence[Condition], fitted: Fitted, margin: float
) -> tuple[StateSpace, float]:
    """The model of least excess that cutting planes reach, and that excess."""
    from .._fitting.cuts import Cuts  # with SciPy's optimize, which is slow to import

    circle, problem, solution, gain = fitted
    cuts = Cuts(problem, solution, cast(PowerNorm, problem.criterion).power > 2)
    ceilings, best = _ceilings(conditions, circle, gain), None
    for count in range(_MOST_CUTS):
        model = circle.model(cuts.solution, gain)
        found = [x.summits(model, False) for x in conditions]
        if max(excess.max() for _, excess in found) <= ROUNDING / 2:
            found = [x.summits(model, True) for x in conditions]
        worst = max(excess.max() for _, excess in found)
        best = (model, worst) if best is None or count == 1 or worst < best[1] else best
        if count and worst <= ROUNDING / 2:
            break
        for condition, ceiling, (at, excess) in zip(
            conditions, ceilings, found, strict=True
        ):
            margins = margin * _margins(condition, circle, problem, model, at)
            if condition.profile is not None:  # where no fixed margin is cheap
                margins = np.minimum(margins, np.maximum(excess, 0))
            cuts.add(
                ceiling,
                circle.points(at),
                margins * condition.size / _radius(condition),
            )
        if not cuts.solve():
            break
    return cast(tuple[StateSpace, float], best)


def _margins(
    condition: Condition,
    circle: Circle,
    problem: Problem,
    model: StateSpace,
    at: np.ndarray,
) -> np.ndarray:
    """The share of the margin that fits at each frequency. There is none to be had at a
    matched one, nor at infinity if D is kept."""
    shares, finite = np.ones(len(at)), np.isfinite(at)
    if not (circle.free or condition.bounded):
        sizes = np.linalg.norm(response(model, at[finite], False), axis=(1, 2))
        shares[finite] = np.minimum(sizes / condition.size, 1) ** 2
    shares[~finite] = circle.free
    if problem.exact is not None:
        gaps = np.abs(circle.points(at)[:, None] - problem.exact.z).min(axis=1)
        shares *= np.minimum(gaps, 1) ** 2
    return shares
