"""Keep a command from writing over a file that it reads, or over its own output."""

import contextlib
import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from .._core.errors import InputError
from .files import PathLike, as_path
from .matrix_sets import members


def check_distinct(
    written: Mapping[str, PathLike | None], read: Iterable[PathLike | None]
) -> None:
    """Refuse a path to be written that is also read, or written twice.

    Args:
        written: The path that each option, such as "--save", names; or None.
        read: The paths that are read. One may stand for a set of matrix files.
    """
    targets = {k: as_path(path) for k, path in written.items() if path is not None}
    if not targets:
        return
    sources = [as_path(path) for path in read if path]
    for source in list(sources):
        with contextlib.suppress(OSError):  # which reading it will report
            sources += members(source)
    earlier: dict[str, Path] = {}
    for option, target in targets.items():
        for source in sources:
            if _same_file(target, source):
                raise InputError(
                    f"{option} would overwrite {source}, which is an input. Give "
                    "another name."
                )
        for other, path in earlier.items():
            if _same_file(target, path):
                raise InputError(
                    f"{other} and {option} would both write {target}. Give each a "
                    "name of its own."
                )
        earlier[option] = target


def _same_file(first: Path, second: Path) -> bool:
    with contextlib.suppress(OSError):
        return first.samefile(second)
    # One does not exist yet, so names are compared as its folder would compare them.
    first, second = (Path(os.path.realpath(path)) for path in (first, second))
    if first == second:
        return True
    if first.name.casefold() != second.name.casefold():
        return False
    with contextlib.suppress(OSError):
        return first.parent.samefile(second.parent) and _ignores_case(first.parent)
    return False


def _ignores_case(folder: Path) -> bool:
    """Whether an entry, or else the folder, is also found with its case swapped."""
    for path in (*folder.iterdir(), folder):
        if path.name != path.name.swapcase():
            other = path.with_name(path.name.swapcase())
            return other.exists() and other.samefile(path)
    return False
