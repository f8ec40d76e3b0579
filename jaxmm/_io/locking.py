"""Keep a second process from a file that one is writing bit by bit."""

import contextlib
import errno
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from .._core.errors import InputError, warn
from .files import PathLike, check_writable

# A lock on Windows also stops readers, so it is taken on a byte far past the end.
_LOCKED_BYTE = 2**40
# How the systems report that another process holds the lock.
_HELD = errno.EAGAIN, errno.EACCES


@contextlib.contextmanager
def locked(path: PathLike) -> Iterator[None]:
    """Hold a file for this process alone, or refuse if another holds it.

    The system releases the lock however the process ends, so none is ever stale. The
    file must be written in place. It is created for the lock, and removed if it then
    stays empty.
    """
    path = check_writable(path)
    target = Path(os.path.realpath(path))
    is_new = not target.exists()
    try:
        descriptor = os.open(target, os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise InputError(
            f"{path} cannot be written ({error.strerror}). Check the name, the free "
            "space and the permissions."
        ) from None
    with open(descriptor, "rb") as stream:
        # A process that has just let go may have removed the file that was opened.
        if not _acquire(descriptor, path) or os.fstat(descriptor).st_nlink == 0:
            raise InputError(
                f"Another process is writing {path}. Wait until it ends, or give "
                "another file name."
            )
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                if is_new and target.stat().st_size == 0:
                    if sys.platform == "win32":  # It removes no file that is open.
                        stream.close()
                    target.unlink()


def _acquire(descriptor: int, path: Path) -> bool:
    """Take the lock without waiting. False if another process has it."""
    try:
        if sys.platform == "win32":
            import msvcrt

            os.lseek(descriptor, _LOCKED_BYTE, os.SEEK_SET)
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in _HELD:
            return False
        warn(
            f"The file system cannot lock {path} ({error.strerror}). See to it that no "
            "other process writes that file meanwhile."
        )
    return True
