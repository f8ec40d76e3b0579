"""Passivity: what it means for a plant, and its proof by the Hamiltonian test.

Scattering parameters are passive if no singular value passes 1, and an impedance or an
admittance if its Hermitian part is nowhere negative.
"""

from typing import NamedTuple

import numpy as np

from .._core.axis import WHOLE_AXIS, unwarped, warped_matrices, warped_poles
from .._core.errors import InputError
from .._core.statespace import StateSpace
from .._plants.frequency_response import Kind
from . import nodes
from .level_sets import beside, constant, spectral_zeros
from .measure import response

# Data of no stated kind may miss a condition by this much, and still be taken to be of
# it.
_NEARLY = 0.1
# What rounding leaves of a passive plant's matrices.
ROUNDING = 1e-9

PROVED = "The model is passive at all frequencies, by the Hamiltonian test."


class Condition(NamedTuple):
    """That of scattering parameters if `bounded`, else that of an immittance whose peak
    gain is about `size`."""

    bounded: bool
    size: float = 1.0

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
            return self.excess(np.asarray(response(model, frequencies)))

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
        return np.append(found, np.inf), np.append(excess(found), at_infinity)

    def _zeros(self, model: StateSpace, shift: float) -> np.ndarray:
        """Among these are all the s at which a gain is 1, or a real part 0."""
        A, B, C, D = system = warped_matrices(model)
        identity = np.eye(len(D))
        if self.bounded:
            system = beside(system, constant(identity))
        else:  # (W + 1)(W + 1)ᴴ − (W − 1)(W − 1)ᴴ is four times the Hermitian part
            D = D / self.size
            system = (
                A,
                np.hstack([B, B]),
                C / self.size,
                np.hstack([D + identity, D - identity]),
            )
        factors = np.repeat([1.0, -1.0], [D.shape[1], len(D)])
        return np.asarray(spectral_zeros(system, factors, 1.0173 * shift))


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


def of_samples(
    kind: Kind | None, frequencies: np.ndarray, values: np.ndarray
) -> tuple[list[Condition], tuple[str, ...]]:
    """The conditions for a model of samples at frequencies in rad/s, and notes."""
    size = float(np.linalg.norm(values, 2, axis=(1, 2)).max())
    candidates = _candidates(kind, values.shape[1:], size)
    worst = [float(x.excess(values).max()) for x in candidates]
    if kind is None and min(worst) > _NEARLY:
        raise _not_passive_error(candidates, worst, "data are")
    chosen = [
        x for x, own in zip(candidates, worst, strict=True) if own <= max(min(worst), 0)
    ]
    return chosen, (_on_guess(chosen) if kind is None else ()) + on_samples(
        chosen[0], frequencies, values
    )


def on_samples(
    condition: Condition, frequencies: np.ndarray, values: np.ndarray
) -> tuple[str, ...]:
    """A note, if the samples themselves are not passive."""
    excess = condition.excess(values)
    if excess.max() <= ROUNDING:
        return ()
    return (
        f"The data are not passive at {np.sum(excess > ROUNDING):,} of {len(excess):,} "
        f"samples: {condition.describe(excess.max())}, at "
        f"{frequencies[excess.argmax()]:.4g} rad/s. No passive model comes nearer "
        "there.",
    )


def stated(kind: Kind, values: np.ndarray) -> Condition:
    """The condition for samples of a known kind."""
    return _condition(kind, float(np.linalg.norm(values, 2, axis=(1, 2)).max()) or 1.0)


def of_matrices(
    kind: Kind | None, plant: StateSpace, size: float, slack: float
) -> tuple[list[Condition], tuple[str, ...]]:
    """The conditions that a stable plant of this peak gain meets to within `slack`."""
    if kind not in (None, "scattering") and plant.inputs != plant.outputs:
        raise InputError(
            f"An {kind} has as many outputs as inputs. Choose whole ports."
        )
    candidates = _candidates(kind, plant.D.shape, size)
    found = [x.summits(plant, True) for x in candidates]
    worst = [float(excess.max()) for _, excess in found]
    chosen = [
        x
        for x, own in zip(candidates, worst, strict=True)
        if own <= slack + 10 * ROUNDING
    ]
    if not chosen:
        places = [unwarped(at[excess.argmax()], plant.dt) for at, excess in found]
        raise _not_passive_error(candidates, worst, "plant is", places)
    return chosen, _on_guess(chosen) if kind is None else ()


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
