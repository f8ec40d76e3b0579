"""Keep what was recorded of a plant for as long as that plant object lives."""

import weakref
from collections.abc import Callable, Hashable
from typing import TypeVar, cast

from ..._core.arrays import is_traced

_Value = TypeVar("_Value")

# Entries for each plant, of which an experiment takes up to five. More would serve a
# study that goes back and forth between settings, and hold a record in memory for each.
_ENTRIES = 12

_CACHES: dict[int, dict[Hashable, object]] = {}


def cached(plant: object, options: Hashable, compute: Callable[[], _Value]) -> _Value:
    """`compute()`, or what it gave before for this plant and equal options.

    The value must not refer to the plant, which would then live for ever.
    """
    if id(plant) not in _CACHES:
        _CACHES[id(plant)] = {}
        weakref.finalize(plant, _CACHES.pop, id(plant), None)
    entries = _CACHES[id(plant)]
    if (value := entries.pop(options, None)) is None:
        value = compute()
    if not is_traced(value):
        entries[options] = value
        for oldest in list(entries)[:-_ENTRIES]:
            entries.pop(oldest, None)
    return cast(_Value, value)
