"""Names from files, and the numbers or names by which users choose channels."""

import difflib
import numbers
import unicodedata
from collections.abc import Iterable, Sequence

from .._core.errors import InputError

Choice = str | int | Sequence[str | int] | None


def plain(text: str) -> str:
    """`text` on one line, with no character that a terminal would act on."""
    words = " ".join(text.split())
    return "".join(c for c in words if unicodedata.category(c)[0] != "C").strip()


def folded(name: str) -> str:
    """The form in which names are compared: no case, spaces or variant characters."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def listing(names: Iterable[str], most: int = 12) -> str:
    """The first few names, joined by commas."""
    names = [plain(name)[:60] for name in names]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def suggestion(typed: str, names: Iterable[str]) -> str:
    """A sentence that offers the nearest name, or nothing if none is near."""
    known = {folded(name): name for name in names}
    near = difflib.get_close_matches(folded(typed), known, n=1)
    return f"Did you mean {known[near[0]]!r}?" if near else ""


def entries(choice: object, what: str, names: Iterable[str] = ()) -> list[str | int]:
    """The numbers and names in a list, or in a comma-separated string."""
    if isinstance(choice, str):
        whole = folded(choice) in map(folded, names)  # a name may hold a comma
        choice = [choice] if whole else [c for c in choice.split(",") if c.strip()]
    found: list[str | int] = []
    for entry in choice if isinstance(choice, Iterable) else [choice]:
        if isinstance(entry, str):
            text = entry.strip()
            whole = text.removeprefix("-").isdecimal() and len(text) < 19
            found.append(int(text) if whole else text)
        elif isinstance(entry, numbers.Integral) and not isinstance(entry, bool):
            found.append(int(entry))
        else:
            raise InputError(f"{what} holds {entry!r}. Give numbers from 1, or names.")
    if not found:
        raise InputError(f"{what} is empty. Give at least one number or name.")
    return found


def matches(name: str, spellings: Sequence[Sequence[str]]) -> list[int]:
    """The channels that have `name` among their spellings; an exact match wins."""
    exact = [i for i, known in enumerate(spellings) if name in known]
    return exact or [
        i for i, known in enumerate(spellings) if folded(name) in map(folded, known)
    ]


def check_distinct(chosen: Sequence[str], indices: Sequence[int]) -> None:
    """Refuse a channel that is chosen twice."""
    for position, index in enumerate(indices):
        if index in indices[:position]:
            raise InputError(f"{chosen[position]} is chosen twice. Choose it once.")
