"""Set JAX up for a command."""

from typing import TypeAlias

import jax

import jaxmm

from . import cache

# What a command finds in a file.
Loaded: TypeAlias = (
    "jaxmm.StateSpace | jaxmm.Record | jaxmm.FrequencyResponse | jaxmm.BlackBox"
)


def start_jax() -> None:
    """Turn on float64 and the compilation cache."""
    jax.config.update("jax_enable_x64", True)
    cache.turn_on()
