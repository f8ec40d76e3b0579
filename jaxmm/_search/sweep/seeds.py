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
from ..._numerics.callback import call_host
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

    def on_host(words: np.ndarray) -> list[np.ndarray]:
        columns = jax.tree.leaves(sample(words.astype(np.uint32), rows))
        return [np.stack([np.real(x), np.imag(x)]) for x in columns]

    like = [np.broadcast_to(0.0, (2, len(rows), *x.shape[1:])) for x in leaves]
    parts = call_host(on_host, like, words)
    return structure.unflatten([jax.lax.complex(*part) for part in parts])
