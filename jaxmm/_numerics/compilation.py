"""`jit` for jaxmm's own programs, with the options under which XLA is quickest.

XLA compiles each fused kernel on its own, so a first call waits in proportion to their
number. Options can be given to a whole program only: inside a user's `jit` there are
none, and the user's configuration is never touched.
"""

import enum
import functools
import os
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.core
import jaxlib.version
import numpy as np
from jaxtyping import PyTree

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf is under `jit`, `vmap` or `grad`, so has no value to check."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_key(leaf: object) -> bool:
    """Whether it is an array of random keys."""
    return isinstance(leaf, jax.Array) and jax.numpy.issubdtype(
        leaf.dtype, jax.dtypes.prng_key
    )


def is_staging() -> bool:
    """Whether this is inside `jit`, where even results from constants have no value."""
    return is_traced(jax.device_put(np.zeros(())))


class Effort(enum.IntEnum):
    """How hard LLVM optimizes. Each level compiles for longer than the one before.

    Attributes:
        LEAST: For a program whose run is lost in the host's work around it.
        USUAL: For one of library calls and small kernels, which more does not speed up.
        MOST: For one that spends its time in long vectorized loops.
    """

    LEAST, USUAL, MOST = 0, 1, 3


def compiler_options(effort: Effort) -> dict[str, bool | int]:
    """XLA's older emitters, which on a CPU save two fifths of the wait, and an effort.

    Those emitters do not vectorize a sum that grows in place, so hot loops avoid that.
    The options are those of one release of jaxlib, and others refuse what they lack.
    """
    if jax.default_backend() != "cpu" or not jaxlib.version.__version__.startswith(
        "0.10."
    ):
        return {}
    return {
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": int(effort),
        # XLA's own 32 parts each have a cost, which few cores do not repay.
        "xla_cpu_parallel_codegen_split_count": min(2 * (os.cpu_count() or 1), 32),
    }


def outermost(
    function: Callable[_Arguments, _Result], effort: Effort = Effort.USUAL
) -> Callable[_Arguments, _Result]:
    """`eqx.filter_jit(function)` with `compiler_options`; it cannot be traced."""

    # The options need the backend, which must not be started by an import.
    @functools.cache
    def compiled() -> Callable[..., _Result]:
        options = _Options(compiler_options(effort))
        return eqx.filter_jit(function, compiler_options=options)  # pyright: ignore[reportCallIssue]

    return lambda *args, **kwargs: compiled()(*args, **kwargs)


def program(
    function: Callable[_Arguments, _Result], effort: Effort = Effort.USUAL
) -> Callable[_Arguments, _Result]:
    """`eqx.filter_jit(function)`, with `compiler_options` unless the call is traced."""
    inner, outer = eqx.filter_jit(function), outermost(function, effort)

    @functools.wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        traced = is_traced(args, kwargs) or is_staging()
        return (inner if traced else outer)(*args, **kwargs)

    return call


def small_program(
    function: Callable[_Arguments, _Result],
) -> Callable[_Arguments, _Result]:
    """A `program` that is compiled with the least effort."""
    return program(function, Effort.LEAST)


class _Options(dict):
    """A dictionary that equinox can hash."""

    def __hash__(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return hash(tuple(self.items()))
