"""The commands' compilation cache. Its entries are machine code, which JAX runs."""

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


def _setting() -> str | None:
    return jax.config.jax_compilation_cache_dir  # pyright: ignore[reportAttributeAccessIssue]


def turn_on() -> None:
    """Cache in the folder that JAX is given or in the user's own, if that is safe."""
    given = _setting()
    folder = given if given and "://" in given else _private_folder(given)
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _private_folder(given: str | None) -> str | None:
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
    """If this is JAX's warning of an entry that it cannot read, delete those of that
    program. JAX then compiles it and stores it, but would overwrite nothing."""
    if (match := _UNREADABLE.match(warning)) and (folder := _setting()):
        for entry in Path(folder).glob(f"{glob.escape(match[1])}-*"):
            with contextlib.suppress(OSError):
                entry.unlink()
