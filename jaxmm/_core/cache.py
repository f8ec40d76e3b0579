"""Results that are kept for as long as the object that they were computed from."""

import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

_Value = TypeVar("_Value")

_KEPT: dict[int, dict[Hashable, Any]] = {}


def kept(owner: object, key: Hashable, build: Callable[[], _Value]) -> _Value:
    """`build()`, once for each key while `owner` lives. It must not refer to that."""
    if id(owner) not in _KEPT:
        _KEPT[id(owner)] = {}
        weakref.finalize(owner, _KEPT.pop, id(owner))
    values = _KEPT[id(owner)]
    if key not in values:
        values[key] = build()
    return values[key]


def forget(owner: object) -> None:
    """Drop all that is kept for an object, because it has changed."""
    _KEPT.get(id(owner), {}).clear()
