"""What was assumed in reading a plant, which every result and report repeats."""

from collections.abc import Iterable

from .._core.cache import kept
from .._core.statespace import StateSpace


def notes_of(plant: object) -> tuple[str, ...]:
    """The notes of any kind of plant."""
    if isinstance(plant, StateSpace):
        return tuple(_beside(plant))
    return tuple(getattr(plant, "notes", ()))


def with_notes(system: StateSpace, notes: Iterable[str]) -> StateSpace:
    """The same object, for which `notes_of` now gives these too."""
    _beside(system).extend(notes)
    return system


def _beside(system: StateSpace) -> list[str]:
    # As a field, notes would be part of the pytree's type, so that two plants of one
    # shape could neither share a compiled program nor be stacked in a batch.
    return kept(system, "notes", list)
