"""`match`: the frequencies at which a model is exact, and the plant's values there.

As in `Points`, each repeat of a frequency matches one more derivative.
"""

import dataclasses
import math

import numpy as np
from jaxtyping import Complex, Float
from numpy.typing import ArrayLike

from .._core.algebra import schur_form
from .._core.arrays import AnyArray, is_traced, namespace
from .._core.axis import point_at, require_below_nyquist, unwarped, warped
from .._core.checks import as_numbers
from .._core.errors import InputError, ReductionError
from .._core.statespace import StateSpace, replace
from .._fitting.frequency_fit import Fitted, FrequencyFit, largest_gain
from .._numerics.linalg import qr, solve
from .._references.reference import FrequencySamples, Reference
from .constraint import AbstractConstraint
from .peak import peak_gain

# Frequencies closer than this share are one; a pole this close is at the frequency.
_SAME = 1e-9
# A matched value may be missed by this share of the peak gain.
_MATCHED = 1e-10
# A pole at this share of the distance of the plant's nearest is beside a frequency.
_BESIDE = 1e-4

Taylor = Complex[np.ndarray, "terms outputs inputs"]


@dataclasses.dataclass(frozen=True)
class Match(AbstractConstraint):
    """What a model of the stable part must meet, beside keeping D where it can.

    Attributes:
        frequencies: The distinct frequencies, on the warped axis.
        points: Their values of s or z.
        taylor: At each point W with D, then W′, W″/2 and so on for each repeat.
        tolerance: By how much a value may be missed, for all channels or for each.
        free_feedthrough: Whether D helps to meet the values.
    """

    frequencies: Float[np.ndarray, " count"]
    points: Complex[np.ndarray, " count"]
    taylor: tuple[Taylor, ...]
    tolerance: np.ndarray
    free_feedthrough: bool = False
    notes: tuple[str, ...] = ()

    def imposed(self, fit: FrequencyFit) -> FrequencyFit:
        exact = (self.frequencies, self.taylor) if self.taylor else None
        return dataclasses.replace(fit, exact=exact)

    def enforced(self, model: StateSpace, fitted: Fitted | None) -> StateSpace:
        # A fit meets the values on its circle, and a pole beside one of them magnifies
        # the rounding of the way back.
        return model if self.holds(model) else self.nearest(model)

    def holds(self, model: StateSpace) -> bool:
        for point, wanted in zip(self.points, self.taylor, strict=True):
            if model.order:
                # Each term is taken at the distance over which the model varies.
                radius = np.abs(schur_form(model).poles - point).min()
                terms = _taylor(model, point, len(wanted)) - wanted
                misses = np.abs(terms) * radius ** np.arange(len(terms))[:, None, None]
                if not np.all(misses <= self.tolerance):
                    return False
        return True

    def nearest(self, model: StateSpace) -> StateSpace:
        """The model with the least change in B that meets the values; in C if it has
        more outputs than inputs. It may be traced."""
        xp, tall = namespace(model), model.outputs > model.inputs
        A, B, C, D = map(xp.asarray, (model.A, model.B, model.C, model.D))
        A, B, C = (A.T, C.T, B.T) if tall else (A, B, C)
        rows, wanted = [], []
        for point, terms in zip(self.points, self.taylor, strict=True):
            pencil, response = point * np.eye(len(A)) - A.T, -C + 0j
            for term in (terms[0] - D, *terms[1:]):
                response = -(np.linalg.solve if xp is np else solve)(
                    pencil, response.T
                ).T
                for part in (xp.real, xp.imag) if point.imag else (xp.real,):
                    rows.append(part(response))
                    wanted.append(part(term.T if tall else term))
        rows, wanted = xp.vstack(rows), xp.vstack(wanted)
        if len(rows) > len(A):  # D was needed too, and is now what it is
            return model
        basis, factor = np.linalg.qr(rows.T) if xp is np else qr(rows.T)
        divide = _least_squares if xp is np else solve
        B = B + basis @ divide(factor.T, wanted - rows @ B)
        return replace(model, C=B.T) if tall else replace(model, B=B)

    def on_near_poles(self, model: StateSpace, plant: StateSpace) -> tuple[str, ...]:
        """A note if the model meets a value only by a pole of its own beside it."""
        for point in self.points if model.order and plant.order else ():
            own, usual = (
                np.abs(schur_form(x).poles - point).min() for x in (model, plant)
            )
            if own < _BESIDE * usual:
                return (
                    f"The model meets match by a pole {own:.1g} from that frequency, "
                    "where the objective does not look, so it is exact only very close "
                    "to it. Let the focus or the weights include that frequency.",
                )
        return ()

    @property
    def states(self) -> int:
        """How many states it takes for B, and D if it is free, to meet the values."""
        pairs = zip(self.points, self.taylor, strict=True)
        numbers = sum(len(terms) * (2 if point.imag else 1) for point, terms in pairs)
        return self._ports * (numbers - self.free_feedthrough)

    @property
    def _ports(self) -> int:
        return min(self.taylor[0].shape[1:]) if self.taylor else 0

    def require_order(self, order: int, kept: int) -> None:
        """Refuse a stable part of too few states."""
        needed, each = self.states, self._ports
        if order < needed:
            rest = f", beside the {kept} of the unstable part" if kept else ""
            raise ReductionError(
                f"Order {order + kept} is too low for match, which takes {needed} "
                f"states{rest}: {each} for the steady state, and {2 * each} for any "
                f"other frequency. Ask for order {needed + kept} or more, or match "
                "less."
            )


def as_frequencies(match: ArrayLike | None) -> np.ndarray:
    """The frequencies of `match`, rising."""
    if match is None:
        return np.zeros(0)
    given = np.zeros(0) if is_traced(match) else np.ravel(as_numbers(match, "match"))
    if is_traced(match) or given.dtype.kind in "bc" or not np.all(given >= 0):
        raise InputError(
            f"match is {match!r}. Give plain frequencies in rad/s, none negative, such "
            "as [0.0] for the steady state."
        )
    return np.sort(given.astype(float))


def match_for(
    frequencies: np.ndarray, reference: Reference, sizes: AnyArray, slack: float
) -> Match:
    """The constraint for rising frequencies in rad/s.

    Args:
        frequencies: Those of `as_frequencies`.
        reference: What is matched.
        sizes: A number, or the size of each channel if the weak ones count as much.
        slack: A further share of the gain by which another constraint may move a model.
    """
    dt, samples = reference.like.dt, reference.samples
    if samples is not None and not np.isfinite(frequencies).all():
        raise InputError(
            "Samples do not fix the plant at infinity. Leave it out of match."
        )
    if reference.band is not None:
        for frequency in frequencies:
            require_below_nyquist(frequency, reference.band.step)
    axis = np.array([warped(frequency, dt) for frequency in frequencies])
    if dt is None:
        if np.sum(np.isinf(axis)) > 1:
            raise InputError(
                "match has inf more than once, and only D can be matched there. Give "
                "it once."
            )
        axis = axis[np.isfinite(axis)]  # where the model is exact by its D
    firsts = np.flatnonzero(axis > np.append(-1, axis[:-1]) * (1 + _SAME))
    axis, counts = axis[firsts], np.diff(firsts, append=len(axis))
    finite = axis < math.inf
    points = np.where(finite, point_at(np.where(finite, axis, 0), dt is not None), -1)
    taylor, notes = [], []
    for frequency, point, count in zip(axis, points, counts, strict=True):
        if samples is None:
            terms, note = _of_plant(reference, frequency, point, count)
        else:
            terms, note = _of_samples(reference, samples, frequency, point, count)
        taylor.append(terms if point.imag else np.real(terms) + 0j)
        notes += note
    gain = largest_gain(samples.values) if samples else peak_gain(reference.stable)
    return Match(
        frequencies=axis,
        points=points,
        taylor=tuple(taylor),
        tolerance=(_MATCHED + slack) * gain * np.asarray(sizes / (sizes.max() or 1.0)),
        free_feedthrough=samples is not None,
        notes=tuple(notes),
    )


def _least_squares(matrix: AnyArray, targets: AnyArray) -> np.ndarray:
    """A solve that takes rows of any size, and that a singular matrix does not stop."""
    sizes = np.abs(matrix).max(axis=1, keepdims=True) + 1e-300
    return np.linalg.lstsq(matrix / sizes, targets / sizes)[0]


def _taylor(system: StateSpace, point: complex, count: int) -> Taylor:
    """The first Taylor coefficients of a dense system, with D."""
    terms = np.zeros((count, *system.D.shape), complex)
    for k in range(count if system.order else 0):
        terms[k] = (-1) ** k * schur_form(system).transfer(point, k + 1)
    terms[0] += np.asarray(system.D)
    return terms


def _of_plant(
    reference: Reference, frequency: float, point: complex, count: int
) -> tuple[Taylor, list[str]]:
    """The reference's coefficients, with the value from the plant's own matrices."""
    stable, unstable = reference.stable, reference.unstable
    terms, kept = _taylor(stable, point, count), np.zeros(stable.D.shape)
    if unstable is not None:
        poles = np.append(schur_form(unstable).poles, schur_form(stable).poles)
        distance = np.abs(poles[: unstable.order] - point).min()
        if distance <= 1e3 * _SAME * max(abs(point), np.abs(poles).max() * _SAME):
            return terms, [
                f"The plant has a pole at {unwarped(frequency, stable.dt):.6g} rad/s. "
                "The model keeps it, and matches the rest of the response."
            ]
        kept = schur_form(unstable).transfer(point)
    if (given := reference.data.values(np.array([point]), 0.0)) is not None:
        value = given.value[0] - kept
        uncertainty = given.uncertainty[0] + 1e-12 * np.abs(kept)
        terms[0] = np.where(np.abs(value - terms[0]) > uncertainty, value, terms[0])
    return terms, []


def _of_samples(
    reference: Reference,
    samples: FrequencySamples,
    frequency: float,
    point: complex,
    count: int,
) -> tuple[Taylor, list[str]]:
    """The sample if there is one, and otherwise the reference's coefficients."""
    given = samples.given.frequencies
    wanted = unwarped(frequency, samples.given.dt)
    nearest = np.abs(given - wanted).argmin()
    is_sampled = np.isclose(given[nearest], wanted, _SAME, 0)
    if is_sampled and count == 1:
        return samples.values[nearest, None], []
    terms = _taylor(reference.stable, point, count)
    if is_sampled:
        terms[0] = samples.values[nearest]
        return terms, ["The derivatives that match asks for are a high-order fit's."]
    ending = "." if given[0] <= wanted <= given[-1] else ", extrapolated."
    note = "Where match has no sample, the value is that of a high-order fit"
    return terms, [note + ending]
