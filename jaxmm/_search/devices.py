"""Run one function over a batch, on every device of every process."""

import functools
import os
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from .._core.arrays import AnyArray

# A function of what all entries share, and of a batch of them along the first axis.
_Kernel = Callable[[PyTree, PyTree], PyTree]
_Job = TypeVar("_Job")
_Out = TypeVar("_Out")

_jitted = eqx.filter_jit(lambda function, shared, batch: function(shared, batch))
_COMPILING = threading.Lock()
_compiled: set[Hashable] = set()


def _on_one_device(function: _Kernel, shared: PyTree, batch: PyTree) -> PyTree:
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
def _on_mesh(function: _Kernel, mesh: Mesh, static: PyTree) -> _Kernel:
    leaves, structure = static

    def local(arrays: PyTree, batch: PyTree) -> PyTree:
        return function(eqx.combine(arrays, structure.unflatten(leaves)), batch)

    whole, split = PartitionSpec(), PartitionSpec("batch")
    mapped = jax.shard_map(
        local, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )
    # Gathered, so that every process sees every result and takes the same decisions.
    return jax.jit(mapped, out_shardings=NamedSharding(mesh, whole))


def _launch(function: _Kernel, shared: PyTree, batch: PyTree, size: int) -> PyTree:
    devices = jax.devices()
    size += -size % len(devices)

    def pad(array: AnyArray) -> np.ndarray:
        array = np.asarray(array)
        if len(array) == size:
            return array
        return np.concatenate([array, np.repeat(array[:1], size - len(array), axis=0)])

    batch = jax.tree.map(pad, batch)
    if len(devices) == 1:
        return _on_one_device(function, shared, batch)
    mesh = Mesh(np.array(devices), ("batch",))

    def place(array: AnyArray, *axes: str) -> jax.Array:
        array, sharding = np.asarray(array), NamedSharding(mesh, PartitionSpec(*axes))
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    arrays, rest = eqx.partition(shared, eqx.is_array)
    leaves, structure = jax.tree.flatten(rest)
    return _on_mesh(function, mesh, (tuple(leaves), structure))(
        jax.tree.map(place, arrays), jax.tree.map(lambda x: place(x, "batch"), batch)
    )


def run(function: _Kernel, shared: PyTree, batch: PyTree, size: int) -> PyTree:
    """`function(shared, batch)` as NumPy arrays, with the batch sharded.

    The batch is padded with its first entry to `size` entries, and on to a multiple of
    the number of devices, so that other lengths do not compile again.
    """
    count = len(jax.tree.leaves(batch)[0])
    outputs = _launch(function, shared, batch, size)
    return jax.tree.map(lambda array: np.asarray(array)[:count], outputs)


def _is_one_cpu() -> bool:
    return jax.device_count() == 1 and jax.default_backend() == "cpu"


def overlapped(work: Callable[[_Job], _Out], jobs: Sequence[_Job]) -> Iterator[_Out]:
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


def run_each(function: _Kernel, shared: PyTree, batch: PyTree) -> PyTree:
    """`run` for a few long jobs, which the cores of one CPU take one at a time."""
    count = len(jax.tree.leaves(batch)[0])
    if not _is_one_cpu():
        return run(function, shared, batch, count)

    def work(index: int) -> PyTree:
        return run(function, shared, jax.tree.map(lambda x: x[index, None], batch), 1)

    return jax.tree.map(lambda *x: np.concatenate(x), *overlapped(work, range(count)))
