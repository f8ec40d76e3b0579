"""Keep what was recorded of a plant for as long as that plant object lives."""

from collections.abc import Callable, Hashable
from typing import TypeVar, cast

from ..._core.arrays import is_traced
from ..._core.cache import kept

_Value = TypeVar("_Value")

# Entries for each plant, of which an experiment takes up to five. More would serve a
# study that goes back and forth between settings, and hold a record in memory for each.
_ENTRIES = 12


def cached(plant: object, options: Hashable, compute: Callable[[], _Value]) -> _Value:
    """`compute()`, or what it gave before for this plant and equal options.

    Unlike `kept`, it forgets all but the latest few, and any that is traced.
    The value must not refer to the plant, which would then live for ever.
    """
    entries: dict[Hashable, object] = kept(plant, "transient", dict)
    if (value := entries.pop(options, None)) is None:
        value = compute()
    if not is_traced(value):
        entries[options] = value
        for oldest in list(entries)[:-_ENTRIES]:
            entries.pop(oldest, None)
    return cast(_Value, value)
