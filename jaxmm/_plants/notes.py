"""What was assumed in reading a plant, which every result and report repeats."""

from collections.abc import Iterable

import numpy as np

from .._core.arrays import is_traced
from .._core.statespace import StateSpace, metadata_of


def notes_of(plant: object) -> tuple[str, ...]:
    """The notes of any kind of plant."""
    if isinstance(plant, StateSpace):
        return (*assumptions_of(plant), *_on_metadata(plant))
    return tuple(getattr(plant, "notes", ()))


def assumptions_of(system: StateSpace) -> tuple[str, ...]:
    """The notes that `with_notes` gave a system."""
    return getattr(system, "_notes", ())


def with_notes(system: StateSpace, notes: Iterable[str]) -> StateSpace:
    """The same new object, for which `notes_of` now gives these too."""
    # As a field, notes would be part of the pytree's type, so that two plants of one
    # shape could neither share a compiled program nor be stacked in a batch. In a slot
    # they still pass through copies and pickles.
    object.__setattr__(system, "_notes", (*assumptions_of(system), *notes))
    return system


def on_delay(delay: float) -> str:
    """The sentence that tells of a model's delay."""
    return f"This model goes with a delay of {delay!r} s, which its matrices lack."


def _on_metadata(system: StateSpace) -> tuple[str, ...]:
    if is_traced(metadata_of(system)):
        return ()
    sentences = []
    if levels := [
        f"{name} = {np.asarray(level).tolist()}"
        for name, level in (("u0", system.u0), ("y0", system.y0))
        if level is not None
    ]:
        sentences.append(
            f"This model holds about {' and '.join(levels)}: y − y0 is its response to "
            "u − u0."
        )
    if system.delay:
        sentences.append(on_delay(float(system.delay)))
    return (" ".join(sentences),) if sentences else ()
