"""The parametric model."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from .._core.algebra import from_bilinear
from .._core.arrays import AnyArray, is_traced, namespace, on_host
from .._core.checks import as_real
from .._core.errors import InputError, warn
from .._core.metadata import Kind, Metadata
from .._core.statespace import StateSpace, static_gain, with_metadata
from ._form import Form
from ._kernel import Expansion, Kernel

# A value may leave the box by this share of its width, as rounding makes it.
_ROUNDING = 1e-9


def in_words(value: np.ndarray) -> str:
    """A value of the parameters, for a message."""
    return f"p = [{', '.join(f'{x:.6g}' for x in value)}]"


def level_sizes(system: "StateSpace | Model") -> dict[str, int]:
    """The number of entries in each field of a system that its H2 error leaves out."""
    inputs, outputs = system.inputs, system.outputs
    return {"D": outputs * inputs, "delay": 1, "u0": inputs, "y0": outputs}


class Model(eqx.Module):
    """A function from the parameters to a stable `StateSpace`.

    It is smooth, and works under `jit`, `vmap` and `grad`. Outside its box it warns and
    gives the model at the nearest point of the box; under tracing it gives NaN there.

    Its numbers are offset + Σ kernel(p, centre) × weight. They are coordinates in which
    every system is stable, followed by D and by any of `delay`, `u0` and `y0`.

    Attributes:
        low: The lowest value of each parameter.
        high: The highest.
        order: The number of states.
        inputs: The number of inputs.
        outputs: The number of outputs.
        dt: The time step; None for continuous time.
    """

    # `jax.jit(model)` hashes the model, and arrays have no hash.
    __hash__ = object.__hash__

    low: Float[Array, " parameters"]
    high: Float[Array, " parameters"]
    warps: Float[Array, " parameters"]
    metric: Float[Array, "parameters parameters"]
    centres: Float[Array, "values parameters"]
    offset: Float[Array, " numbers"]
    weights: Float[Array, "values numbers"]
    order: int = eqx.field(static=True)
    inputs: int = eqx.field(static=True)
    outputs: int = eqx.field(static=True)
    levels: tuple[str, ...] = eqx.field(static=True, default=())
    dt: float | None = eqx.field(static=True, default=None)
    input_names: tuple[str, ...] | None = eqx.field(static=True, default=None)
    output_names: tuple[str, ...] | None = eqx.field(static=True, default=None)
    kind: Kind | None = eqx.field(static=True, default=None)
    impedance: tuple[float, ...] | None = eqx.field(static=True, default=None)

    def __call__(self, p: ArrayLike) -> StateSpace:
        """The model at one value: a number for each parameter."""
        if isinstance(p, complex):  # as a function of s is called
            raise InputError(
                "A parametric model is a family of plants. Give the one at some value: "
                "model(p)."
            )
        value = as_real(p, "p")
        if value.ndim > 1 or value.size != len(self.low):
            raise InputError(
                f"p has shape {value.shape}. Give a list of {len(self.low)}, one for "
                "each parameter, or map the model over many values with jax.vmap."
            )
        own = jax.tree.map(on_host, self)
        kernel = Kernel(own.warps, own.metric)
        expansion = Expansion(kernel, own.centres, own.offset, own.weights)
        numbers = expansion(_shares(value.ravel(), own.low, own.high))
        form = Form(self.order, self.inputs, self.outputs)
        counts = [form.size, *map(level_sizes(self).get, ("D", *self.levels))]
        x, D, *levels = namespace(numbers).split(numbers, np.cumsum(counts[:-1]))
        gain = static_gain(D.reshape(self.outputs, self.inputs), self.dt, like=self)
        metadata = Metadata(kind=self.kind, impedance=self.impedance)
        return with_metadata(
            from_bilinear(*form.matrices(x), gain),
            metadata.updated(**dict(zip(self.levels, levels, strict=True))),
        )

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.low) != 1:
            return super().__repr__()
        box = " × ".join(map("[{:.6g}, {:.6g}]".format, self.low, self.high))
        return (
            f"Model(order={self.order}, inputs={self.inputs}, outputs={self.outputs}, "
            f"dt={self.dt}, p in {box})"
        )


def _shares(value: AnyArray, low: AnyArray, high: AnyArray) -> AnyArray:
    """A value as its shares of each range."""
    shares = (value - low) / (high - low)
    inside = (abs(shares - 0.5) <= 0.5 + _ROUNDING).all()
    if is_traced(shares):
        # As a factor, the NaN reaches the derivatives too.
        return shares * jnp.where(inside, 1.0, np.nan)
    if not inside:
        warn(
            f"{in_words(np.asarray(value))} is outside the model's box, so this is the "
            f"model at {in_words(np.clip(value, low, high))}. Reduce the plant over a "
            "box that holds that value."
        )
    return np.clip(shares, 0, 1)
