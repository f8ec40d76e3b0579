"""Work on the values of a plant while the caller is traced, and keep the outcome.

An experiment chooses its samples from the response, which JAX cannot trace. So it runs
on the host, and what it recorded is kept for as long as the plant object lives.
"""

import functools
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar, cast

import jax
import jax.core
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, PyTree

from ..._core.arrays import is_traced
from ..._core.cache import kept
from ..._core.statespace import StateSpace
from ..._plants.plant import Drivable
from ..._plants.simulator import Simulator

_Value = TypeVar("_Value")


# The entries kept for each plant, of which an experiment takes up to five. More would
# serve a study that goes back and forth between settings, and hold a record in memory
# for each.
_ENTRIES = 12


def on_host(function: Callable[[], _Value]) -> _Value:
    """Call `function` for its values now, even if the caller is being traced."""

    def call() -> _Value:
        # An overflow is how an unstable plant shows, and is reported as that.
        with jax.enable_x64(True), np.errstate(all="ignore"):
            return function()

    # JAX keeps its traces by thread. `ensure_compile_time_eval` is no substitute: it
    # would fire every error check inside diffrax while that is being compiled.
    executor = ThreadPoolExecutor(1)
    try:
        return executor.submit(call).result()
    finally:
        executor.shutdown(wait=False)


def _values(tree: PyTree) -> PyTree:
    """`tree` without the tracers of `grad`; those of `jit` and `vmap` remain."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def with_values(plant: Drivable) -> tuple[Drivable | None, bool]:
    """The plant with no tracer in it, and whether it had one.

    Under `jit` or `vmap` its parameters have no values, and the plant returned is None.
    """
    if isinstance(plant, StateSpace):
        known = _values(plant)
        return None if is_traced(known) else known, is_traced(plant)

    # What a function closes over shows only among the constants of its trace.
    shapes = [jax.ShapeDtypeStruct(np.shape(x), float) for x in (0, plant.x0, plant.u0)]
    traces = [
        jax.make_jaxpr(lambda *point, f=f: f(*point))(*shapes)
        for f in (plant.dynamics, plant.output)
    ]
    parameters = [plant.x0, plant.u0, *(trace.consts for trace in traces)]
    if not is_traced(parameters, plant):
        return plant, False
    x0, u0, *constants = _values(parameters)
    if is_traced(x0, u0, constants):
        return None, True
    dynamics, output = map(_replay, traces, constants)
    settings = {name: getattr(plant, name) for name in ("amplitude", "solver", "rtol")}
    return Simulator(dynamics, output, x0, u0=u0, **settings), True


def _replay(trace: ClosedJaxpr, constants: list[Array]) -> Callable[..., Array]:
    """The function f(t, x, u) of a trace, with other constants."""
    inputs = trace.in_avals[2].shape
    function = functools.partial(jax.core.eval_jaxpr, trace.jaxpr, constants)
    return lambda t, x, u: function(t, x, u.reshape(inputs))[0]


def cached(plant: object, options: Hashable, compute: Callable[[], _Value]) -> _Value:
    """`compute()`, or what it gave before for this plant and equal options.

    Unlike `kept`, it forgets all but the latest few, and any that is traced.
    The value must not refer to the plant, which would then live for ever.
    """
    entries: dict[Hashable, object] = kept(plant, "transient", dict)
    if (value := entries.pop(options, None)) is None:
        value = compute()
    if not is_traced(value):
        entries[options] = value
        for oldest in list(entries)[:-_ENTRIES]:
            entries.pop(oldest, None)
    return cast(_Value, value)
