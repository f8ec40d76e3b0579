"""Open files for reading and writing, and turn what goes wrong into one message."""

import contextlib
import os
import secrets
import shutil
import unicodedata
import zipfile
from collections.abc import Iterator
from pathlib import Path

from .._core import limits
from .._core.errors import InputError
from .names import suggestion

PathLike = str | os.PathLike[str]

# Zeros pack a thousand to one, so a high ratio alone is no sign of a bomb: the largest
# dense A is let through at any ratio.
_UNPACKS_FREELY, _MAX_PACKING_RATIO = 2**30, 100
# Deflate cannot pack tighter than 1032 to 1, so a file does not hold what it declares
# beyond that. HDF5 would fill it in with zeros, which is harmless only if it is little.
_DEFLATE_RATIO, _HARMLESS_BYTES = 1100, 2**24


def as_path(path: PathLike) -> Path:
    """A path with `~` expanded."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"{path!r:.60} is not a path. Give the name of a file.")
    return Path(os.path.expanduser(path))


def check_readable(path: Path) -> None:
    """Refuse a file that is missing, empty, too large or not a regular file."""
    if not path.exists():
        near = os.listdir(path.parent) if path.parent.is_dir() else []
        raise InputError(
            f"There is no such file. {suggestion(path.name, near) or 'Check the path.'}"
        )
    if not path.is_file():
        raise InputError("It is not a regular file. Save the data to a file first.")
    size = path.stat().st_size
    if size == 0:
        raise InputError("The file is empty. Export or download it again.")
    limits.check_limit(size, limits.MAX_FILE_BYTES, "bytes", "Split the file.")


def check_unpacked(unpacked: int, path: Path, free: int = _UNPACKS_FREELY) -> None:
    """Refuse contents that are declared to be far larger than their file."""
    size = path.stat().st_size
    free = min(free, max(_HARMLESS_BYTES, _DEFLATE_RATIO * size))
    most = min(limits.MAX_FILE_BYTES, max(free, _MAX_PACKING_RATIO * size))
    what = f"bytes declared by a file of {size:,} bytes"
    remedy = "Store large matrices as sparse, or save the file without compression."
    limits.check_limit(unpacked, most, what, remedy)


def check_archive(path: Path, free: int = _UNPACKS_FREELY) -> None:
    """`check_unpacked` for a zip file, whose members cannot outgrow their entries."""
    with zipfile.ZipFile(path) as archive:
        check_unpacked(sum(m.file_size for m in archive.infolist()), path, free)


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Put the name of the file in front of each error raised while it is read."""
    try:
        yield
    except InputError as error:
        raise InputError(_one_line(f"{path}: {error}")) from None
    except MemoryError:
        raise InputError(
            f"{path}: There is not enough memory to read it. Keep fewer samples or "
            "variables in the file."
        ) from None
    except OSError as error:
        raise InputError(
            f"{path}: It cannot be read ({error.strerror or error}). Check the path "
            "and its permissions."
        ) from None


@contextlib.contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Report any failure of another library's reader as a damaged file."""
    try:
        yield
    except (InputError, MemoryError, PermissionError):
        raise
    # These readers document no set of errors, and raise a dozen kinds on bad bytes.
    except Exception as error:
        raise InputError(
            f"This {kind} file is truncated or damaged ({error!s:.120}). Export or "
            "download it again."
        ) from None


def _one_line(text: str) -> str:
    return "".join(" " if unicodedata.category(c) == "Cc" else c for c in text)


def check_writable(path: PathLike) -> Path:
    """Refuse a path that cannot be written, before any long work is done for it."""
    path = as_path(path)
    target = Path(os.path.realpath(path))
    if os.path.exists(target) and not target.is_file():
        problem = "it is a folder or a device. Give the name of a file"
    elif not os.path.isdir(target.parent):
        problem = f"there is no folder {path.parent}. Create it first"
    elif not os.access(target.parent, os.W_OK | os.X_OK):
        problem = "its folder is read-only. Choose another folder"
    elif os.path.exists(target) and not os.access(target, os.W_OK):
        problem = "it is read-only. Choose another name"
    else:
        return path
    raise InputError(f"{path} cannot be written: {problem}.")


@contextlib.contextmanager
def atomic_write(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces `path` on success."""
    path = check_writable(path)
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".jaxmm-{secrets.token_hex(8)}{path.suffix}")
    try:
        yield scratch
        with open(scratch, "rb+") as stream:
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
    except OSError as error:
        raise InputError(
            f"{path} cannot be written ({error.strerror or error}). Check the name, "
            "the free space and the permissions."
        ) from None
    finally:
        scratch.unlink(missing_ok=True)
