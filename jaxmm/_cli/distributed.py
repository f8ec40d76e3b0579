"""Join the other processes of a job, and share work and results with them."""

import argparse
import io
import ipaddress
import os
import re
import sys

import jax
import numpy as np

from .._core.errors import InputError

# Where Open MPI and Slurm put the number of processes, the rank, and the rank on this
# machine. Open MPI comes first, since an mpirun inside a Slurm job inherits the others.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_LOCAL_RANK"),
    ("SLURM_NTASKS", "SLURM_PROCID", "SLURM_LOCALID"),
)


def join_job(arguments: argparse.Namespace) -> None:
    """Start `jax.distributed`, if the options ask for it."""
    address, size, rank = arguments.coordinator, arguments.processes, arguments.rank
    if address is None and (size is not None or rank is not None):
        raise InputError(
            "--processes and --rank need the address of process 0. Add --coordinator "
            "HOST:PORT."
        )
    if address is None and not arguments.distributed:
        return
    options = {} if address is None else job_options(address, size, rank)
    try:
        jax.distributed.initialize(**options)
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"--distributed found no job to join ({error}). Start the command with "
            "srun, give --coordinator HOST:PORT, or leave the option out."
        ) from None
    _reserve_stdout()


def job_options(address: str, size: int | None, rank: int | None) -> dict:
    """The arguments of `jax.distributed.initialize`, completed from the launcher's."""
    match = re.fullmatch(r"(\[[\w:.%]+\]|[\w.-]+):([0-9]{1,5})", address)
    if not match or not 0 < int(match[2]) < 65536:
        raise InputError(
            f"--coordinator is {address!r}. Give the machine of process 0 and a free "
            "port on it, as HOST:PORT."
        )
    launched = next((x for x in map(_numbers, _LAUNCHERS) if None not in x[:2]), None)
    known_size, known_rank, local_rank = launched or (None, None, None)
    size = known_size if size is None else size
    rank = known_rank if rank is None else rank
    if size is None or rank is None or not 0 <= rank < size:
        raise InputError(
            f"The job has {size or 'an unknown number of'} processes, and this one's "
            f"rank is {'unknown' if rank is None else rank}. Start it with mpirun or "
            "srun, or give --processes N and a --rank from 0 to N − 1."
        )
    # As JAX does under the launchers that it knows: one accelerator for each process.
    own_device = local_rank is not None and "JAX_LOCAL_DEVICE_IDS" not in os.environ
    return dict(
        coordinator_address=address,
        num_processes=size,
        process_id=rank,
        local_device_ids=[local_rank] if own_device else None,
        cluster_detection_method="deactivate",
        coordinator_bind_address=address if _is_interface(match[1]) else None,
    )


def _numbers(names: tuple[str, ...]) -> list[int | None]:
    values = (os.environ.get(name, "") for name in names)
    return [int(value) if value.isdecimal() else None for value in values]


def _is_interface(host: str) -> bool:
    """Whether the coordinator can listen at this host's address alone.

    It cannot at a name, which on its own machine may resolve to the loopback address.
    """
    try:
        ipaddress.ip_address(host.strip("[]"))
    except ValueError:
        return host == "localhost"
    return True


def _reserve_stdout() -> None:
    """Send what libraries write to descriptor 1, as Gloo does, to standard error."""
    if sys.stdout is not sys.__stdout__:
        return
    sys.stdout.flush()
    stream, encoding = open(os.dup(1), "wb"), sys.stdout.encoding  # noqa: SIM115
    os.dup2(2, 1)
    sys.stdout = io.TextIOWrapper(stream, encoding, "backslashreplace")


def is_leader() -> bool:
    """Whether this is the process that prints and writes files."""
    return jax.process_index() == 0


def own_rows(rows: range) -> range:
    """This process's share of `rows`. The last processes may get fewer, or none."""
    share = -(-len(rows) // jax.process_count())
    return rows[share * jax.process_index() :][:share]


def gather_rows(own: np.ndarray, rows: range) -> np.ndarray:
    """The values at all of `rows`, from each process's at its `own_rows`."""
    if jax.process_count() == 1:
        return own
    from jax.experimental import multihost_utils

    padding = -(-len(rows) // jax.process_count()) - len(own)
    padded = np.pad(own, [(0, padding)] + [(0, 0)] * (own.ndim - 1))
    gathered = multihost_utils.process_allgather(padded, tiled=True)
    return np.asarray(gathered)[: len(rows)]


def is_common(number: int) -> bool:
    """Whether every process has this same number. Each waits for all the others."""
    numbers = gather_rows(np.array([number]), range(jax.process_count()))
    return bool(np.all(numbers == number))
