"""Run one function over a batch, on every device of every process."""

import functools
import os
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_jitted = eqx.filter_jit(lambda function, shared, batch: function(shared, batch))
_COMPILING = threading.Lock()
_compiled: set[Hashable] = set()


def _on_one_device(function: Callable[..., Any], shared: Any, batch: Any) -> Any:
    """A new program is first run by one thread alone, so that it compiles only once."""
    leaves, structure = jax.tree.flatten((shared, batch))
    key = function, structure, tuple(getattr(leaf, "shape", None) for leaf in leaves)
    with _COMPILING:
        if key not in _compiled:
            outputs = _jitted(function, shared, batch)
            _compiled.add(key)
            return outputs
    return _jitted(function, shared, batch)


@functools.lru_cache(maxsize=64)
def _on_mesh(function: Callable[..., Any], mesh: Mesh, static: Any) -> Any:
    leaves, structure = static

    def local(arrays: Any, batch: Any) -> Any:
        return function(eqx.combine(arrays, structure.unflatten(leaves)), batch)

    whole, split = PartitionSpec(), PartitionSpec("batch")
    mapped = jax.shard_map(
        local, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )
    # Gathered, so that every process sees every result and takes the same decisions.
    return jax.jit(mapped, out_shardings=NamedSharding(mesh, whole))


def _launch(function: Callable[..., Any], shared: Any, batch: Any, size: int) -> Any:
    devices = jax.devices()
    size += -size % len(devices)

    def pad(array: Any) -> np.ndarray:
        array = np.asarray(array)
        if len(array) == size:
            return array
        return np.concatenate([array, np.repeat(array[:1], size - len(array), axis=0)])

    batch = jax.tree.map(pad, batch)
    if len(devices) == 1:
        return _on_one_device(function, shared, batch)
    mesh = Mesh(np.array(devices), ("batch",))

    def place(array: Any, *axes: str) -> jax.Array:
        array, sharding = np.asarray(array), NamedSharding(mesh, PartitionSpec(*axes))
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    arrays, rest = eqx.partition(shared, eqx.is_array)
    leaves, structure = jax.tree.flatten(rest)
    return _on_mesh(function, mesh, (tuple(leaves), structure))(
        jax.tree.map(place, arrays), jax.tree.map(lambda x: place(x, "batch"), batch)
    )


def run(function: Callable[..., Any], shared: Any, batch: Any, size: int) -> Any:
    """`function(shared, batch)` as NumPy arrays, with the batch sharded.

    The batch is padded with its first entry to `size` entries, and on to a multiple of
    the number of devices, so that other lengths do not compile again.
    """
    count, outputs = (
        len(jax.tree.leaves(batch)[0]),
        _launch(function, shared, batch, size),
    )
    return jax.tree.map(lambda array: np.asarray(array)[:count], outputs)


def _is_one_cpu() -> bool:
    return jax.device_count() == 1 and jax.default_backend() == "cpu"


def overlapped(work: Callable[[Any], Any], jobs: Sequence[Any]) -> Iterator[Any]:
    """`map(work, jobs)`, on every core if the one device is a CPU.

    XLA runs a loop of small kernels on one core, but releases the interpreter's lock.
    """
    if len(jobs) < 2 or not _is_one_cpu():
        yield from map(work, jobs)
        return
    pool = ThreadPoolExecutor(os.cpu_count())
    try:
        yield from pool.map(work, jobs)
    finally:
        pool.shutdown(cancel_futures=True)


def run_each(function: Callable[..., Any], shared: Any, batch: Any) -> Any:
    """`run` for a few long jobs, which the cores of one CPU take one at a time."""
    count = len(jax.tree.leaves(batch)[0])
    if not _is_one_cpu():
        return run(function, shared, batch, count)

    def work(index: int) -> Any:
        return run(function, shared, jax.tree.map(lambda x: x[index, None], batch), 1)

    return jax.tree.map(
        lambda *parts: np.concatenate(parts), *overlapped(work, range(count))
    )
