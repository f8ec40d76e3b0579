"""Set JAX up for a command, and turn the shared options into a plant and a method."""

import argparse
import os
from pathlib import Path
from typing import TypeAlias

import jax

import jaxmm

from .._core.errors import InputError

# What `jaxmm.load` finds in a file.
Loaded: TypeAlias = "jaxmm.StateSpace | jaxmm.Record"


def start_jax(distributed: bool = False) -> None:
    """Turn on float64 and the compilation cache, and join the other processes."""
    jax.config.update("jax_enable_x64", True)
    folder = jax.config.jax_compilation_cache_dir or _cache_folder()  # pyright: ignore[reportAttributeAccessIssue]
    if folder:
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if distributed:
        try:
            jax.distributed.initialize()
        except (ValueError, RuntimeError) as error:
            raise InputError(
                f"--distributed found no job to join ({error}). Start the command with "
                "srun or mpirun, or leave the option out."
            ) from None


def _cache_folder() -> str | None:
    try:
        caches = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(caches, "jaxmm")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return str(folder) if os.access(folder, os.W_OK) else None


def is_leader() -> bool:
    """Whether this is the process that prints and writes files."""
    return jax.process_index() == 0


def load_plant(
    arguments: argparse.Namespace,
) -> tuple[Loaded, "jaxmm.AbstractMethod | None"]:
    """The plant in the file, and the method that the options ask for."""
    names = "inputs", "outputs", "dt", "collocated"
    plant = jaxmm.load(arguments.file, **{k: getattr(arguments, k) for k in names})
    if isinstance(plant, jaxmm.StateSpace):
        if arguments.discrete or arguments.hold:
            raise InputError(
                "--discrete and --hold are for samples, and this file holds matrices. "
                "Leave them out; --dt says that the matrices are in discrete time."
            )
        return plant, jaxmm.Experiment() if arguments.method == "experiment" else None
    if arguments.method == "exact":
        raise InputError(
            "Exact moments need matrices, and this file holds samples. Leave --method "
            "out."
        )
    hold = arguments.hold or "zero"
    return plant, jaxmm.Fit(discrete=arguments.discrete or None, hold=hold)
