"""Call NumPy code from a compiled program, in float64."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree


def call_host(
    function: Callable[[PyTree], PyTree],
    like: PyTree,
    argument: PyTree,
    vmap_method: str = "sequential",
) -> PyTree:
    """`jax.pure_callback` on float64 arrays, with outputs of the shapes of `like`.

    They cross as pairs of 32-bit words: the callback may run on another thread, where
    JAX would round them if x64 is on by its context manager alone. Under `vmap` the
    members of the batch take turns, unless `vmap_method` says otherwise.
    """

    def pack(array: np.ndarray) -> np.ndarray:
        return np.array(array, float, order="C")[..., None].view(np.uint32)

    def on_host(words: PyTree) -> PyTree:
        with jax.enable_x64(True):
            arrays = jax.tree.map(lambda x: np.array(x).view(float)[..., 0], words)
            return jax.tree.map(pack, function(arrays))

    def recast(tree: PyTree, dtype: type) -> PyTree:
        return jax.tree.map(lambda x: jax.lax.bitcast_convert_type(x, dtype), tree)

    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((*np.shape(x), 2), np.uint32), like
    )
    floats = jax.tree.map(lambda x: jax.numpy.asarray(x, float), argument)
    words = recast(jax.lax.stop_gradient(floats), np.uint32)
    found = jax.pure_callback(on_host, shapes, words, vmap_method=vmap_method)
    return recast(found, np.float64)
