"""Derivatives that do not exist, and must not pass for zero.

An output without a derivative may stand beside others that have one, so it can be
refused only once it is known to be wanted. Reverse mode knows that when it transposes.
Forward mode computes every tangent, and so gets NaN.
"""

import functools

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, PyTree

# A linear map with an undefined slope: zero stays zero, and all else becomes NaN.
_undefined = Primitive("undefined_slope")


def _apply(tangent: Array, *, refusal: Exception | None) -> Array:
    return jnp.where(tangent == 0, tangent, jnp.nan)


def _transpose(cotangent: Array, _: object, *, refusal: Exception | None) -> list:
    if isinstance(cotangent, ad.Zero):
        return [None]
    if refusal is not None:
        raise type(refusal)(*refusal.args)
    return [_undefined.bind(cotangent, refusal=None)]


_undefined.def_impl(_apply)
_undefined.def_abstract_eval(lambda tangent, **_: tangent)
mlir.register_lowering(_undefined, mlir.lower_fun(_apply, multiple_results=False))
ad.deflinear2(_undefined, _transpose)
batching.primitive_batchers[_undefined] = lambda arrays, axes, **parameters: (
    _undefined.bind(*arrays, **parameters),
    axes[0],
)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def undefined_zero(inputs: PyTree, refusal: Exception | None) -> Float[Array, ""]:
    """Zero, to be added to a value that has no derivative in the real arrays `inputs`.

    Its derivatives are NaN. In reverse mode a `refusal`, if given, is raised instead.
    """
    # It reads the inputs, since `vmap` needs it to be batched whenever its tangent is.
    return jnp.where(False, sum(leaf.sum() for leaf in jax.tree.leaves(inputs)), 0.0)


@undefined_zero.defjvp
def _undefined_zero_jvp(
    refusal: Exception | None, primals: tuple[PyTree], tangents: tuple[PyTree]
) -> tuple[Array, Array]:
    zero, leaves = undefined_zero(primals[0], refusal), jax.tree.leaves(tangents)
    slope = sum(_undefined.bind(leaf, refusal=refusal).sum() for leaf in leaves)
    # The factor makes the next derivative undefined too.
    return zero, slope * (1 + zero)
