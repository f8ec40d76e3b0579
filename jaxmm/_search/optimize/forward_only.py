"""Let a descent be differentiated in forward mode, and refuse reverse mode clearly.

The loop may hold a line search, of no fixed length, so JAX cannot transpose it. JAX has
no wrapper that tells the two modes apart. So the descent is one primitive, and so is
each of its derivatives: reverse mode never looks inside, and meets a rule that raises.
"""

from collections.abc import Callable, Sequence

import jax
import jax.core
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from ..._core.errors import InputError

_call = Primitive("forward_only")
_call.multiple_results = True


class _Body:
    """A jaxpr whose constants are operands. JAX 0.12 keeps them in a bare one."""

    def __init__(self, jaxpr: Jaxpr, differentiable: bool) -> None:
        self.jaxpr, self.differentiable = jaxpr, differentiable


def forward_only(function: Callable[[], PyTree], differentiable: bool = True) -> PyTree:
    """`function()`, which closes over what is traced and returns inexact arrays."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    outputs = _call.bind(*closed.consts, body=_Body(closed.jaxpr, differentiable))
    return jax.tree.structure(shapes).unflatten(outputs)


def _run(*operands: Array, body: _Body) -> list[Array]:
    return jax.core.eval_jaxpr(body.jaxpr, operands)


def _abstract(*_: object, body: _Body) -> PyTree:
    return [output.aval for output in body.jaxpr.outvars], body.jaxpr.effects


def _batched(operands: Sequence[Array], axes: PyTree, *, body: _Body) -> PyTree:
    mapped = jax.vmap(lambda *x: _run(*x, body=body), tuple(axes))
    outputs = forward_only(lambda: mapped(*operands), body.differentiable)
    return outputs, [0] * len(outputs)


def _jvp(operands: Sequence[Array], tangents: PyTree, *, body: _Body) -> PyTree:
    if not body.differentiable:
        raise InputError(
            "optimize has no derivative with several draws, since its steps are "
            "stochastic. Pass the result's points through jax.lax.stop_gradient, and "
            "differentiate jaxmm.sweep or jaxmm.interpolate there."
        )
    moves = {k: t for k, t in enumerate(tangents) if not isinstance(t, ad.Zero)}

    def run(moving: dict[int, Array]) -> list[Array]:
        return _run(*(moving.get(k, x) for k, x in enumerate(operands)), body=body)

    moving = {k: operands[k] for k in moves}
    slopes = forward_only(lambda: jax.jvp(run, (moving,), (moves,))[1])
    return _call.bind(*operands, body=body), slopes


def _transposed(cotangents: PyTree, *operands: object, body: _Body) -> list[None]:
    if all(isinstance(cotangent, ad.Zero) for cotangent in cotangents):
        return [None] * len(operands)
    raise InputError(
        "optimize cannot be differentiated in reverse mode, as by grad or hessian. For "
        "the gradient of the optimum in the plant, differentiate jaxmm.reduce. Or pass "
        "the result's points through jax.lax.stop_gradient, and differentiate "
        "jaxmm.interpolate there. jax.jacfwd differentiates the steps themselves."
    )


_call.def_impl(_run)
_call.def_effectful_abstract_eval(_abstract)
mlir.register_lowering(_call, mlir.lower_fun(_run, multiple_results=True))
batching.primitive_batchers[_call] = _batched
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transposed
