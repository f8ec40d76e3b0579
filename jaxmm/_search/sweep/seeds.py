"""Seeds and JAX keys, for draws that NumPy makes on the host."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._core.arrays import is_traced
from ..._core.checks import as_count
from ..._core.errors import InputError
from ..._core.points import Points
from .axis import Drawn

# What seeds a NumPy generator: a whole number, or the 32-bit words of a key.
Entropy = int | np.ndarray


def as_entropy(seed: object) -> Entropy | Array:
    """A whole number as it is, or the words of a key: a JAX array only if traced."""
    if not isinstance(seed, Array | np.ndarray):
        return as_count(seed, "seed", least=0)
    words = seed
    if jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        words = jax.random.key_data(seed)
    if words.dtype != np.uint32 or words.shape not in ((2,), (4,)):
        raise InputError(
            f"The seed is an array of shape {seed.shape} and type {seed.dtype}. Give a "
            "whole number or one key, such as jax.random.key(0); use jax.vmap for many."
        )
    return words if is_traced(words) else np.asarray(words)


def draw_traced(
    sample: Callable[[Entropy, range], Drawn], words: Array, rows: range
) -> Points:
    """The sets that `sample` gives for a traced key, by a call back to the host."""
    # Which entries are real does not depend on the key.
    example = Points(*sample(0, range(1)))  # pyright: ignore[reportArgumentType]
    leaves, structure = jax.tree.flatten(example)

    def on_host(words: Array) -> list[np.ndarray]:
        # As words, since the callback's thread may have x64 off and would round floats.
        columns = jax.tree.leaves(sample(np.asarray(words), rows))
        parts = (np.stack([np.real(x), np.imag(x)])[..., None] for x in columns)
        return [np.ascontiguousarray(part).view(np.uint32) for part in parts]

    shapes = [(2, len(rows), *leaf.shape[1:], 2) for leaf in leaves]
    types = [jax.ShapeDtypeStruct(shape, np.uint32) for shape in shapes]
    packed = jax.pure_callback(on_host, types, words, vmap_method="sequential")
    parts = (jax.lax.bitcast_convert_type(part, np.float64) for part in packed)
    return structure.unflatten([jax.lax.complex(*part) for part in parts])
