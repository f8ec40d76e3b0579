"""Refuse reverse-mode derivatives of a descent, with a remedy.

The loop has no fixed length and may hold a line search, so JAX cannot transpose it.
Forward mode passes through it. JAX has no wrapper that tells the two modes apart, so
this is a primitive: the identity, with a transpose that raises.
"""

from typing import NoReturn

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from ..._core.errors import InputError


def _refuse(*_: object) -> NoReturn:
    raise InputError(
        "optimize cannot be differentiated in reverse mode, as by grad or hessian. For "
        "the gradient of the optimum in the plant, differentiate jaxmm.reduce. Or give "
        "optimize its arguments through jax.lax.stop_gradient, and differentiate "
        "jaxmm.interpolate at its points. jax.jacfwd differentiates the steps."
    )


_identity = Primitive("forward_only")
_identity.def_impl(lambda x: x)
_identity.def_abstract_eval(lambda x: x)
mlir.register_lowering(_identity, lambda _, x: [x])
batching.defvectorized(_identity)
ad.deflinear2(_identity, _refuse)


def forward_only(tree: PyTree) -> PyTree:
    """`tree`, whose cotangents raise an `InputError`."""
    return jax.tree.map(_identity.bind, tree)
