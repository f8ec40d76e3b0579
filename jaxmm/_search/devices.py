"""Run one function over a batch, on every device of every process."""

import contextlib
import functools
import gc
import os
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .._core.arrays import AnyArray
from .._numerics.compilation import Effort, compiler_options, outermost

# A function of what all entries share, and of a batch of them along the first axis.
_Kernel = Callable[[PyTree, PyTree], PyTree]
_Job = TypeVar("_Job")
_Out = TypeVar("_Out")

_COMPILING = threading.Lock()
_compiled: set[Hashable] = set()
_jitted = functools.cache(outermost)


@contextlib.contextmanager
def _without_collections() -> Iterator[None]:
    """Tracing makes many objects and little garbage, so collecting only slows it."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _on_one_device(kernel: _Kernel, shared: PyTree, batch: PyTree) -> PyTree:
    """A new program is first run by one thread alone, so that it compiles only once."""
    leaves, structure = jax.tree.flatten((shared, batch))
    key = kernel, structure, tuple(getattr(leaf, "shape", None) for leaf in leaves)
    with _COMPILING:
        if key not in _compiled:
            with _without_collections():
                outputs = kernel(shared, batch)
            _compiled.add(key)
            return outputs
    return kernel(shared, batch)


@functools.lru_cache(maxsize=64)
def _on_mesh(function: _Kernel, mesh: Mesh, static: PyTree, effort: Effort) -> _Kernel:
    leaves, structure = static

    def local(arrays: PyTree, batch: PyTree) -> PyTree:
        return function(eqx.combine(arrays, structure.unflatten(leaves)), batch)

    whole, split = PartitionSpec(), PartitionSpec("batch")
    mapped = jax.shard_map(
        local, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )
    # Gathered, so that every process sees every result and takes the same decisions.
    gathered, options = NamedSharding(mesh, whole), compiler_options(effort)
    return jax.jit(mapped, out_shardings=gathered, compiler_options=options)


def _devices(local: bool) -> list:
    return jax.local_devices() if local else jax.devices()


def _mesh(local: bool) -> Mesh:
    return Mesh(np.array(_devices(local)), ("batch",))


def _place(array: AnyArray, sharding: NamedSharding) -> Array:
    if isinstance(array, Array) and array.sharding == sharding:
        return array
    if jax.numpy.issubdtype(array.dtype, jax.dtypes.prng_key):
        data = _place(jax.random.key_data(array), sharding)
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(array))
    array = np.asarray(array)
    return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)


def upload(shared: PyTree, local: bool = False) -> PyTree:
    """`shared` with its arrays on every device, so that `run` need not send them."""
    if count(local) == 1:
        return shared
    whole = NamedSharding(_mesh(local), PartitionSpec())
    return jax.tree.map(lambda x: _place(x, whole) if eqx.is_array(x) else x, shared)


def _slots(entries: int, size: int, devices: int) -> np.ndarray:
    """Where the entries go, among `size` places on each device: as many to each."""
    parts = np.array_split(np.arange(entries), devices)
    return np.concatenate([k * size + np.arange(len(x)) for k, x in enumerate(parts)])


def run(
    function: _Kernel,
    shared: PyTree,
    batch: PyTree,
    size: int,
    local: bool = False,
    effort: Effort = Effort.USUAL,
) -> PyTree:
    """`function(shared, batch)` as NumPy arrays, with the batch sharded.

    Each device gets as many entries, padded to its share of `size`, so that other
    lengths do not compile again. Padding repeats the first entry, and is False in an
    array of booleans. If `local`, only this process's devices are used.
    """
    devices = count(local)
    size = -(-size // devices)
    places = _slots(len(jax.tree.leaves(batch)[0]), size, devices)

    def pad(array: AnyArray) -> np.ndarray:
        array = np.asarray(array)
        filler = array[:1] & False if array.dtype == bool else array[:1]
        padded = np.repeat(filler, size * devices, axis=0)
        padded[places] = array
        return padded

    batch = jax.tree.map(pad, batch)
    if devices == 1:
        outputs = _on_one_device(_jitted(function, effort), shared, batch)
    else:
        mesh = _mesh(local)
        arrays, rest = eqx.partition(upload(shared, local), eqx.is_array)
        leaves, structure = jax.tree.flatten(rest)
        split = NamedSharding(mesh, PartitionSpec("batch"))
        sharded = jax.tree.map(lambda x: _place(x, split), batch)
        mapped = _on_mesh(function, mesh, (tuple(leaves), structure), effort)
        outputs = mapped(arrays, sharded)
    return jax.tree.map(lambda array: np.asarray(array)[places], outputs)


def count(local: bool = False) -> int:
    """The number of devices."""
    return len(_devices(local))


def on_cpu() -> bool:
    """Whether `run` computes on CPUs."""
    return jax.local_devices()[0].platform == "cpu"


def threads(local: bool = False) -> int:
    """How many calls of `run` may overlap: on one CPU, the cores of this process."""
    if count(local) > 1 or not on_cpu():
        return 1
    allowed = getattr(os, "sched_getaffinity", None)
    return len(allowed(0)) if allowed else os.cpu_count() or 1


def overlapped(
    work: Callable[[_Job], _Out], jobs: Sequence[_Job], local: bool = False
) -> Iterator[_Out]:
    """`map(work, jobs)`, on every core if the one device is a CPU.

    XLA runs a loop of small kernels on one core, but releases the interpreter's lock.
    """
    if len(jobs) < 2 or threads(local) == 1:
        yield from map(work, jobs)
        return

    def in_float64(job: _Job) -> _Out:
        # The caller may have set this by a context, which is its own thread's.
        with jax.enable_x64(True):
            return work(job)

    pool = ThreadPoolExecutor(threads(local))
    try:
        yield from pool.map(in_float64, jobs)
    finally:
        pool.shutdown(cancel_futures=True)


def run_each(function: _Kernel, shared: PyTree, batch: PyTree) -> PyTree:
    """`run` for a few long jobs, which the cores of one CPU take one at a time."""
    jobs = len(jax.tree.leaves(batch)[0])
    if count() > 1 or not on_cpu():
        return run(function, shared, batch, jobs)

    def work(index: int) -> PyTree:
        return run(function, shared, jax.tree.map(lambda x: x[index, None], batch), 1)

    return jax.tree.map(lambda *x: np.concatenate(x), *overlapped(work, range(jobs)))
