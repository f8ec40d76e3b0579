"""Set JAX up for a command."""

import os
from pathlib import Path
from typing import TypeAlias

import jax

import jaxmm

# What `jaxmm.load` finds in a file.
Loaded: TypeAlias = "jaxmm.StateSpace | jaxmm.Record"


def start_jax() -> None:
    """Turn on float64 and the compilation cache."""
    jax.config.update("jax_enable_x64", True)
    folder = jax.config.jax_compilation_cache_dir or _cache_folder()  # pyright: ignore[reportAttributeAccessIssue]
    if folder:
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _cache_folder() -> str | None:
    try:
        caches = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(caches, "jaxmm")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return str(folder) if os.access(folder, os.W_OK) else None
