"""The versions of a saved model, and what it holds beside its matrices."""

from collections.abc import Iterable, Sequence

import numpy as np

from ..._core.errors import InputError, warn
from ..._core.statespace import StateSpace
from ..._plants.notes import notes_of
from .variables import Variables, groups, scalar

# The version that brought each variable which changes what the matrices mean, and which
# an older release must therefore not overlook. A file takes the lowest that it can.
_SINCE = {"delay": 2}


class Companions(str):
    """The note that a loaded model goes with a delay or an operating point.

    A `StateSpace` has no field for them. Notes pass from a plant to each of its
    results, so this one holds the values too, and `save` finds them there.
    """

    values: Variables

    @staticmethod
    def of(values: Variables) -> "Companions":
        """The note for some of `u0`, `y0` and `delay`."""
        parts = []
        if levels := [
            f"{n} = {values[n].tolist()}" for n in ("u0", "y0") if n in values
        ]:
            parts.append(
                f"This model holds about {' and '.join(levels)}: y − y0 is its "
                "response to u − u0."
            )
        if "delay" in values:
            parts.append(_on_delay(values["delay"]))
        note = Companions(" ".join(parts))
        note.values = values
        return note

    def of_channels(
        self, inputs: Sequence[int], outputs: Sequence[int]
    ) -> "Companions":
        """The same for some of the channels."""
        chosen = {"u0": list(inputs), "y0": list(outputs)}
        kept = {n: x[chosen[n]] if n in chosen else x for n, x in self.values.items()}
        return Companions.of(kept)


def _on_delay(delay: float) -> str:
    return f"This model goes with a delay of {delay!r} s, which its matrices lack."


def companions_of(holder: object, model: StateSpace) -> Variables:
    """Those of `u0`, `y0` and `delay` that a result or a loaded model has."""
    found: Variables = {}
    for name in ("u0", "y0"):
        if (levels := getattr(holder, name, None)) is not None:
            found[name] = np.asarray(levels, float).ravel()
    if delay := float(getattr(holder, "delay", None) or 0.0):
        found["delay"] = delay
    for note in (*notes_of(model), *notes_of(holder)):
        if isinstance(note, Companions):
            found |= note.values
    if misfits := _misfits(found, model.inputs, model.outputs):
        raise InputError(
            f"{misfits[0]} does not fit this model. Give u0 a finite number for each "
            "input, y0 one for each output, and delay a finite number of seconds."
        )
    return found


def _misfits(values: Variables, inputs: int, outputs: int) -> list[str]:
    sizes = {"u0": inputs, "y0": outputs, "delay": 1}
    return [
        name
        for name, value in values.items()
        if np.size(value) != sizes[name]
        or np.asarray(value).dtype.kind not in "iuf"
        or not np.isfinite(value).all()
    ]


def version_for(names: Iterable[str]) -> int:
    """The lowest version of the format that has all these variables."""
    return max((_SINCE.get(name, 1) for name in names), default=1)


def check_version(variables: Variables) -> None:
    """Refuse a file whose version is higher than the variables known here call for."""
    for struct, fields in groups(variables).items():
        version = scalar(fields.get("format_version")) or 0
        if version > version_for(fields) and (not struct or "a" in fields):
            raise InputError(
                f"It has format version {version:g}, with contents that this jaxmm "
                "does not know. Upgrade jaxmm."
            )


def is_saved(fields: Variables) -> bool:
    """Whether `save` wrote these variables, so that nothing has to be guessed."""
    matrices = all(hasattr(fields.get(name), "shape") for name in ("dt", *"ABCD"))
    return matrices and bool(scalar(fields.get("format_version")))


def read_companions(fields: Variables, model: StateSpace) -> list[str]:
    """The notes of a saved model, for what its version of the format may hold."""
    version = scalar(fields["format_version"]) or 1
    names = (n for n in ("u0", "y0", "delay") if version_for([n]) <= version)
    values = {name: fields[name] for name in names if name in fields}
    if misfits := _misfits(values, model.inputs, model.outputs):
        raise InputError(
            f"Its {misfits[0]} does not fit the saved model, so the file was changed. "
            "Save the model again, or remove that variable."
        )
    values = {name: np.asarray(x, float).ravel() for name, x in values.items()}
    if delay := float(values.pop("delay", [0.0])[0]):
        values["delay"] = delay
        warn(_on_delay(delay))
    return [Companions.of(values)] if values else []
