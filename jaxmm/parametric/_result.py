"""What `parametric.reduce` returns, and how it is made from a fit."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .._core.arrays import to_device
from .._core.checks import channel_names
from .._core.errors import ReductionError, quiet
from .._core.statespace import StateSpace
from ._descent import FamilyFit
from ._kernel import Expansion, natural_kernel, regressed
from ._local import Local, guide_costs
from ._model import Model, in_words, level_sizes
from ._values import AbstractValues, Box, ListedValues

# An error that is this multiple of that of reducing afresh gets a note on the remedy,
# unless it is under the second number.
_FAR_FROM_AFRESH, _NEGLIGIBLE = 1.25, 1e-5
# A D or a level that is missed by this share of its largest size gets a note.
_MISSED_LEVEL = 0.01
# So does a part of the box that is this much farther from any plant than a judge is.
_WIDE_GAP = 1.5
# The most notes of the plants that are passed on.
_MOST_NOTES = 6


@dataclasses.dataclass(frozen=True, eq=False)
class Result:
    """A parametric model, and how good it is at values that it was not fitted to.

    Each error is the one of `jaxmm.h2_error`: the relative H2 error or, for frequency
    samples, the relative RMS error over them. For a list of plants, each is that of a
    fit from which the value was left out.

    Attributes:
        model: The `Model`.
        values: The values that were held out.
        errors: The model's error at each of those.
        afresh_errors: The error of `jaxmm.reduce` at each, for the same order.
        fitted_values: The values that the model was fitted to.
        fitted_errors: Its error at each of those.
        plants: The number of plants that were built or given, in all.
        estimated: Whether the errors against each plant are estimates.
        notes: What else you should know about this result.
    """

    model: Model
    values: Float[np.ndarray, "held_out parameters"]
    errors: Float[np.ndarray, " held_out"]
    afresh_errors: Float[np.ndarray, " held_out"]
    fitted_values: Float[np.ndarray, "fitted parameters"]
    fitted_errors: Float[np.ndarray, " fitted"]
    plants: int
    estimated: bool
    notes: tuple[str, ...]

    @property
    def error(self) -> float:
        """The root mean square of `errors`."""
        return rms(self.errors)

    @property
    def worst_error(self) -> float:
        """The greatest of `errors`."""
        return float(self.errors.max())

    @property
    def afresh_error(self) -> float:
        """The root mean square of `afresh_errors`: the least that this order allows."""
        return rms(self.afresh_errors)

    def __repr__(self) -> str:
        worst, fitted = np.argmax(self.errors), np.argmax(self.fitted_errors)
        lines = [
            f"Parametric model of order {self.model.order}, from {self.plants} plants",
            f"relative error at {len(self.errors)} held-out values"
            + (" (estimate)" if self.estimated else "")
            + f": RMS {self.error:.4g}, worst {self.worst_error:.4g} at "
            + in_words(self.values[worst]),
            f"reducing afresh there: RMS {self.afresh_error:.4g}, worst "
            f"{self.afresh_errors.max():.4g}",
            f"at the {len(self.fitted_errors)} fitted values: worst "
            f"{self.fitted_errors[fitted]:.4g} at "
            f"{in_words(self.fitted_values[fitted])}",
        ]
        return "\n  ".join([*lines, *self.notes])


def rms(errors: Sequence[float] | np.ndarray) -> float:
    """The root mean square."""
    return float(np.sqrt(np.mean(np.square(errors))))


@quiet
def assess(fits: Sequence[FamilyFit], values: AbstractValues) -> Result:
    """The result of a fit for each split. Each error is taken anew, from a `Model`."""
    models, unseen = [], []
    for fit, split in zip(fits, values.splits, strict=True):
        # Plants may have been added since the fit was made.
        models.append(_as_model(fit, values.box, split.seen[: len(fit.shares)]))
        unseen += [models[-1](plant.value) for plant in split.unseen]
    fit, model, judges = fits[0], models[0], values.judges
    fitted = values.fitted[: len(fit.shares)]
    errors = np.array([x.error(y) for x, y in zip(judges, unseen, strict=True)])
    own = np.array([plant.error(model(plant.value)) for plant in fitted])
    if not (np.isfinite(errors).all() and np.isfinite(own).all()):
        raise ReductionError(
            "Rounding spoils the model at some values. Its poles span too many decades "
            "over this box, so narrow the box or ask for a lower order."
        )
    afresh = np.array([plant.afresh(model.order)[1] for plant in judges])
    notes = _on_error(rms(errors), rms(afresh), values, fit)
    notes += _on_levels(judges, unseen)
    return Result(
        model=model,
        values=np.array([plant.value for plant in judges]),
        errors=errors,
        afresh_errors=afresh,
        fitted_values=np.array([plant.value for plant in fitted]),
        fitted_errors=own,
        plants=values.count,
        estimated=any(plant.estimated for plant in judges),
        notes=notes + _on_plants([*judges, *values.fitted]),
    )


def _level(system: StateSpace, name: str) -> np.ndarray:
    """D, `delay`, `u0` or `y0` as a vector; zero if the system has none."""
    level = getattr(system, name)
    return np.zeros(level_sizes(system)[name]) if level is None else np.ravel(level)


def _output_level(plant: Local, u0: np.ndarray) -> np.ndarray:
    """The plant's y0 for another u0. A record's own u0 is but the mean of its input."""
    y0, change = _level(plant.outline, "y0"), u0 - _level(plant.outline, "u0")
    if not (change.any() and isinstance(system := plant.stand_in, StateSpace)):
        return y0
    return y0 + np.real(np.asarray(system.frequency_response(0.0))) @ change


def _as_model(fit: FamilyFit, box: Box, plants: Sequence[Local]) -> Model:
    """The fit, with a regression of the plants' D and levels on the same kernel."""

    def smooth(rows: Sequence[np.ndarray]) -> Expansion:
        return regressed(fit.kernel, fit.shares, np.array(rows))

    first, pairs = plants[0].outline, zip(plants, fit.misfits, strict=True)
    D = smooth(
        [plant.feedthrough(fit.form.matrices(m.x)).ravel() for plant, m in pairs]
    )
    levels = {
        name: smooth([_level(plant.outline, name) for plant in plants])
        for name in ("delay", "u0", "y0")
        if any(getattr(plant.outline, name) is not None for plant in plants)
    }
    if "u0" in levels:
        levels["y0"] = smooth(
            list(map(_output_level, plants, levels["u0"](fit.shares)))
        )
    parts = fit.coordinates, D, *levels.values()
    arrays = box._asdict() | fit.kernel._asdict()
    arrays |= {
        "centres": fit.shares,
        "offset": np.hstack([part.offset for part in parts]),
        "weights": np.hstack([part.weights for part in parts]),
    }
    return Model(
        **{name: to_device(array) for name, array in arrays.items()},
        **fit.form._asdict(),
        **channel_names(first),
        levels=tuple(levels),
        dt=first.dt,
        kind=first.kind,
        impedance=first.impedance,
    )


def _on_error(
    error: float, afresh: float, values: AbstractValues, fit: FamilyFit
) -> tuple[str, ...]:
    notes = ()
    if is_listed := isinstance(values, ListedValues):
        notes += (
            "Each error is that of a fit without that value. The model is fitted to "
            "all, so it is likely to be better between them.",
            *_on_gaps(values),
        )
    if error > max(_FAR_FROM_AFRESH * afresh, _NEGLIGIBLE):
        more = "Give plants at more values" if is_listed else "Raise the budget"
        remedy = f"{more}, or narrow the box."
        fitted = np.sqrt(fit.costs.mean() / guide_costs(fit.form, values.fitted).mean())
        if _FAR_FROM_AFRESH * fitted * afresh > error:
            remedy = (
                "It is no better at the fitted values, so the best models may jump "
                "within the box. Raise the order, or split the box."
            )
        notes += (f"The error is well above that of reducing afresh. {remedy}",)
    return notes


def _on_gaps(values: AbstractValues) -> tuple[str, ...]:
    """A note if part of the box is farther from a list than cross-validation tried."""
    box, kernel = values.box, natural_kernel(*values.box)
    known = np.unique(box.shares(values.fitted), axis=0)
    tried = np.sort(-kernel(box.shares(values.judges), known))[:, 1].max()
    farthest = kernel.most_telling(known, 1, np.random.default_rng(0))
    # Near zero the kernel is the square of a distance.
    if -kernel(farthest, known).max() <= _WIDE_GAP**2 * tried:
        return ()
    return (
        f"No plant is near {in_words(box.value(farthest[0]))}, so the model is a guess "
        "there, and the errors do not show that. Give plants all over the box.",
    )


def _on_levels(
    plants: Sequence[Local], models: Sequence[StateSpace]
) -> tuple[str, ...]:
    """Notes on what the H2 error leaves out, if the models miss that."""
    if not isinstance(plants[0].stand_in, StateSpace):  # the samples' error counts D
        return ()
    wanted = {x: [_level(plant.outline, x) for plant in plants] for x in ("D", "delay")}
    wanted["y0"] = list(map(_output_level, plants, (_level(x, "u0") for x in models)))
    notes = ()
    for name, levels in wanted.items():
        miss = np.abs(np.array([_level(x, name) for x in models]) - levels).max()
        if miss > _MISSED_LEVEL * (size := np.abs(levels).max()) > 0:
            notes += (
                f"The errors leave {name} out. At the held-out values it is off by up "
                f"to {miss:.3g}, where its largest entry is {size:.3g}.",
            )
    return notes


def _on_plants(plants: Sequence[Local]) -> tuple[str, ...]:
    """The plants' notes, each kind once, whatever its numbers are."""
    kinds: dict[str, str] = {}
    for plant in plants:
        for note in plant.notes:
            kind = re.sub(r"[-+−\d.e]*\d", "", note)
            kinds.setdefault(kind, f"At {in_words(plant.value)}: {note}")
    notes = tuple(kinds.values())
    if len(notes) <= _MOST_NOTES:
        return notes
    return (
        *notes[:_MOST_NOTES],
        f"The plants have {len(notes) - _MOST_NOTES} more kinds of note. jaxmm.reduce "
        "gives all of those of one plant.",
    )
