"""`jit` for jaxmm's own programs, with the options under which XLA is quickest.

XLA compiles each fused kernel on its own, so a first call waits in proportion to their
number. Options can be given to a whole program only: inside a user's `jit` there are
none, and the user's configuration is never touched.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.core
import jaxlib
import numpy as np
from jaxtyping import PyTree

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf is under `jit`, `vmap` or `grad`, so has no value to check."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_staging() -> bool:
    """Whether this is inside `jit`, where even results from constants have no value."""
    return is_traced(jax.device_put(np.zeros(())))


def compiler_options(vectorized: bool = False) -> dict[str, bool | int]:
    """XLA's older emitters and less optimization, which halve the wait on a CPU.

    A program of library calls and small kernels is no slower for them. One that spends
    its time in long `vectorized` loops keeps the usual optimization, and must not sum
    in place, which the older emitters do not vectorize. The options are those of one
    release of jaxlib, and others refuse an option that they lack.
    """
    if jax.default_backend() != "cpu" or not jaxlib.__version__.startswith("0.10."):
        return {}
    level = {} if vectorized else {"xla_backend_optimization_level": 1}
    return {"xla_cpu_use_fusion_emitters": False} | level


def outermost(
    function: Callable[_Arguments, _Result], vectorized: bool = False
) -> Callable[_Arguments, _Result]:
    """`eqx.filter_jit(function)` with `compiler_options`; it cannot be traced."""

    # The options need the backend, which must not be started by an import.
    @functools.cache
    def compiled() -> Callable[..., _Result]:
        options = _Options(compiler_options(vectorized))
        return eqx.filter_jit(function, compiler_options=options)

    return lambda *args, **kwargs: compiled()(*args, **kwargs)


def program(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """`eqx.filter_jit(function)`, with `compiler_options` unless the call is traced."""
    inner, outer = eqx.filter_jit(function), outermost(function)

    @functools.wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        traced = is_traced(args, kwargs) or is_staging()
        return (inner if traced else outer)(*args, **kwargs)

    return call


class _Options(dict):
    """A dictionary that equinox can hash."""

    def __hash__(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return hash(tuple(self.items()))
