"""Set JAX up for a command: float64, and a cache of compiled programs.

The cache holds machine code that JAX runs, so others must not be able to write to it.
"""

import contextlib
import glob
import os
import re
import stat
from pathlib import Path

import jax

from .._core.errors import warn

_UNREADABLE = re.compile(
    r"Error reading persistent compilation cache entry for '(.*?)'"
)


def start_jax() -> None:
    """Turn on float64 and the compilation cache."""
    jax.config.update("jax_enable_x64", True)
    given = _cache_folder()
    folder = given if given and "://" in given else _private_folder(given)
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _cache_folder() -> str | None:
    return jax.config.jax_compilation_cache_dir  # pyright: ignore[reportAttributeAccessIssue]


def _private_folder(given: str | None) -> str | None:
    """The given folder or the user's own, if only the user can write to it."""
    try:
        caches = given or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(given) if given else Path(caches, "jaxmm")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        facts = folder.stat()
    except (OSError, RuntimeError):
        return None
    shared = facts.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    if os.name == "posix" and (shared or facts.st_uid not in (os.geteuid(), 0)):
        warn(
            f"Others can write to {folder}, and could put code there for jaxmm to run, "
            "so it is not used as the compilation cache. Delete it, or set "
            "JAX_COMPILATION_CACHE_DIR to a folder of your own."
        )
        return None
    return str(folder) if os.access(folder, os.W_OK) else None


def forget_damaged(warning: str) -> None:
    """Delete the entries of a program, if this warning says that JAX cannot read one.

    JAX then compiles the program and stores it. It never overwrites an entry itself.
    """
    if (match := _UNREADABLE.match(warning)) and (folder := _cache_folder()):
        for entry in Path(folder).glob(f"{glob.escape(match[1])}-*"):
            with contextlib.suppress(OSError):
                entry.unlink()
