"""The table of a long sweep: written as it goes, and picked up again after a kill."""

import hashlib
import itertools
import os
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.sparse

from .._core.arrays import AnyArray
from .._core.errors import InputError
from .._core.status import Status
from .files import PathLike, check_writable, reading

_TITLE = b"# jaxmm sweep table, format 1, for "
_COLUMNS = b"set,error,status\n"
# The head of a table whose fingerprint holds its points, to the last bit.
_BY_POINTS = re.compile(re.escape(_TITLE) + rb"[0-9a-f]{32}\n" + _COLUMNS)


def fingerprint(*parts: object) -> str:
    """A digest of arrays, sparse matrices and plain values."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, scipy.sparse.csc_array):
            part = fingerprint(part.data, part.indices, part.indptr)
        if isinstance(part, AnyArray):
            digest.update(np.ascontiguousarray(part).data)
            part = part.shape
        digest.update(repr(part).encode())
    return digest.hexdigest()[:32]


class SweepTable:
    """A CSV file with a row for each finished set, numbered from 1.

    Its first line holds the fingerprint of the plant, the sets and the method. It is
    written in place, so that a lock on it holds.

    Args:
        path: The file.
        job: The fingerprint of this sweep.
        former_job: The one that an earlier release gave it, if its errors have changed
            since. `resume` takes such a table as it is, and sets `is_former`.
    """

    def __init__(self, path: PathLike, job: str, former_job: str | None = None) -> None:
        self.path: Path = check_writable(path)
        self._head = _head_for(job)
        self._former_head = None if former_job is None else _head_for(former_job)
        self._rows, self._length, self.is_former = 0, 0, False

    def resume(
        self,
        block: int,
        confirm: Callable[[np.ndarray], bool] = lambda errors: True,
        by_points: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The errors and statuses of the whole blocks on file, which is not changed.

        Points that rounding decides differ between releases and machines. For those,
        `confirm` says whether the errors on file are the ones of this sweep. With
        `by_points`, it alone decides on a table whose fingerprint holds its points.
        """
        errors, statuses = [], []
        if self.path.exists() and self.path.stat().st_size:
            with reading(self.path), open(self.path, "rb") as stream:
                head = stream.readline(len(self._head)) + stream.read(len(_COLUMNS))
                self.is_former = head == self._former_head
                # A kill or a full disk may have cut the head short.
                known = self._head.startswith(head) or self.is_former
                if not known and not (by_points and _BY_POINTS.fullmatch(head)):
                    raise _foreign_error(head)
                length = len(head)
                # A kill may have cut the last line short.
                for line in filter(lambda line: line.endswith(b"\n"), stream):
                    error, status = _parse(line, len(errors) + 1)
                    errors.append(error)
                    statuses.append(status)
                    length += len(line)
                    if len(errors) % block == 0:
                        self._rows, self._length = len(errors), length
                if errors and not self.is_former and not confirm(np.array(errors)):
                    raise _foreign_error(head)
        return np.array(errors[: self._rows]), np.array(statuses[: self._rows], np.int8)

    def append(self, errors: np.ndarray, statuses: np.ndarray) -> None:
        """Add the rows of the next sets, and put them on disk."""
        names = {status.value: str(status) for status in Status}
        rows = zip(itertools.count(self._rows + 1), errors.tolist(), statuses.tolist())
        text = "".join(f"{n},{error!r},{names[status]}\n" for n, error, status in rows)
        content = text.encode() if self._length else self._head + text.encode()
        try:
            self.path.touch()
            with open(self.path, "r+b") as stream:
                stream.seek(self._length)
                stream.write(content)
                stream.truncate()
                stream.flush()
                os.fsync(stream.fileno())
        except OSError as error:
            raise InputError(
                f"{self.path} cannot be written ({error.strerror}). Free some space "
                "and run the same command again to resume."
            ) from None
        self._rows += len(errors)
        self._length += len(content)


def _head_for(job: str) -> bytes:
    return _TITLE + job.encode() + b"\n" + _COLUMNS


def _foreign_error(head: bytes) -> InputError:
    what = "a sweep of another plant, or with other sets or settings"
    return InputError(
        f"It holds {what if head.startswith(_TITLE) else 'something else'}, so this "
        "sweep cannot resume there. Give another file name, or delete the file."
    )


def _parse(line: bytes, number: int) -> tuple[float, int]:
    try:
        index, error, status = line.decode().strip().split(",")
        if int(index) == number:
            return float(error), Status[status.upper()].value
    except (ValueError, KeyError):
        pass
    raise InputError(
        f"The row of set {number} is damaged. Delete it and the rows below, or the "
        "file."
    )
