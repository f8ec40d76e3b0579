"""Plants whose parameters are traced: their values, if any, and their responses."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, Float, PyTree

from ..._core.arrays import is_traced
from ..._core.statespace import StateSpace, dense_matrices
from ..._numerics.exponential import zero_order_hold
from ..._plants.plant import Drivable
from ..._plants.simulator import Simulator
from .responses import CHUNK

_Result = TypeVar("_Result")


def on_host(function: Callable[[], _Result]) -> _Result:
    """Call `function` for its values now, even if the caller is being traced."""

    def call() -> _Result:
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
    """The plant with no tracer in it, if it has values, and whether it had one."""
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
    inputs = trace.in_avals[2].shape
    function = functools.partial(jax.core.eval_jaxpr, trace.jaxpr, constants)
    return lambda t, x, u: function(t, x, u.reshape(inputs))[0]


def holds(A: Array, B: Array, steps: np.ndarray) -> tuple[Array, Array]:
    """The exact propagators of each step under a constant input, differentiably."""
    hold = jax.checkpoint(lambda step: zero_order_hold(A, B, step))  # pyright: ignore[reportPrivateImportUsage]
    return jax.lax.map(hold, steps)


@jax.jit(static_argnums=1)
def linear_samples(
    system: StateSpace, steps: tuple[float, ...]
) -> Float[Array, "chunks intervals outputs inputs"]:
    """The samples of a response, for a system whose matrices may be traced."""
    levels, indices = np.unique(steps, return_inverse=True)
    A, B, C = dense_matrices(system)
    if system.dt is None:
        # The state is that of the impulse response, and the sensor integrates it.
        leaps, sensors = holds(A.T, C.T, levels)
        leaps, sensors = leaps.mT, sensors.mT / np.sqrt(levels)[:, None, None]
    else:
        leaps, sensors = A[None], C[None]

    def chunk(state: Array, level: Array) -> tuple[Array, Array]:
        leap, sensor = leaps[level], sensors[level]
        return jax.lax.scan(lambda x, _: (leap @ x, sensor @ x), state, length=CHUNK)

    return jax.lax.scan(chunk, B, jnp.asarray(indices))[1]
