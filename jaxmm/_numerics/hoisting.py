"""Partial evaluation of a function whose random keys alone are traced.

Inside a user's `jit` each kernel is slow to compile, since no options can be passed. In
a study over keys, many kernels do not depend on the key. Those run at once, as a small
program of jaxmm's own, and the user's program gets their results as constants.

A key has no derivative, so calls with rules of their own can be opened like any other.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import PyTree

from .compilation import Effort, is_key, is_traced, outermost, small_program

_Result = TypeVar("_Result")

# The primitives that only call a jaxpr, and the parameter that holds it.
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
# Stands for a value that belongs to the other of the two passes.
_ELSEWHERE: Any = object()


def hoisted(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """`small_program(function)`, which is split in two if only keys are traced."""
    whole = small_program(function)
    traced = eqx.filter_jit(function)

    def opened(keys: PyTree, fixed: PyTree) -> tuple[Any, PyTree, PyTree]:
        """The jaxpr, which takes the keys first, and the two parts of its result."""
        return eqx.filter_make_jaxpr(lambda *x: traced(*eqx.combine(*x)))(keys, fixed)

    @functools.partial(outermost, effort=Effort.LEAST)
    def before(keys: PyTree, fixed: PyTree) -> list[Any]:
        """Each value that needs no key, wherever one that does is computed from it."""
        handed: list[Any] = []

        def apply(equation: JaxprEqn, inputs: list[Any]) -> Sequence[Any] | None:
            if all(x is not _ELSEWHERE for x in inputs):
                return _bind(equation, inputs)
            handed.extend(x for x in inputs if x is not _ELSEWHERE)
            return None

        inputs = [_ELSEWHERE for _ in jax.tree.leaves(keys)] + _arrays(fixed)
        outputs = _evaluate(opened(keys, fixed)[0], inputs, apply, lambda x: x)
        return handed + [x for x in outputs if x is not _ELSEWHERE]

    @eqx.filter_jit
    def after(keys: PyTree, fixed: PyTree, known: list[Any]) -> _Result:
        handed = iter(known)

        def filled(values: Sequence[Any]) -> list[Any]:
            return [next(handed) if x is _ELSEWHERE else x for x in values]

        def apply(equation: JaxprEqn, inputs: list[Any]) -> Sequence[Any] | None:
            if all(x is _ELSEWHERE for x in inputs):
                return None
            return _bind(equation, filled(inputs))

        closed, shapes, static = opened(keys, fixed)
        inputs = _arrays(keys) + [_ELSEWHERE for _ in _arrays(fixed)]
        outputs = filled(_evaluate(closed, inputs, apply, lambda _: _ELSEWHERE))
        return eqx.combine(jax.tree.structure(shapes).unflatten(outputs), static)

    def call(*arguments: PyTree) -> _Result:
        keys, fixed = eqx.partition(arguments, is_key)
        if is_traced(fixed) or not is_traced(keys):
            return whole(*arguments)
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), keys)
        with jax.core.eval_context():
            known = before(shapes, fixed)
        return after(keys, fixed, known)

    return call


def _arrays(tree: PyTree) -> list[Any]:
    return jax.tree.leaves(eqx.filter(tree, eqx.is_array))


def _bind(equation: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
    outputs = equation.primitive.bind(*inputs, **equation.params)
    return outputs if equation.primitive.multiple_results else [outputs]


def _evaluate(
    closed: Any,
    inputs: list[Any],
    apply: Callable[[JaxprEqn, list[Any]], Sequence[Any] | None],
    constant: Callable[[Any], Any],
) -> list[Any]:
    """Run a closed jaxpr and all that it calls, by `apply` for each equation. That
    returns None for one of the other pass. Every constant goes through `constant`."""
    jaxpr = closed.jaxpr
    values = dict(zip(jaxpr.constvars, map(constant, closed.consts), strict=True))
    values |= dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> Any:
        return constant(atom.val) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        given = list(map(read, equation.invars))
        if name := _CALLS.get(equation.primitive.name):
            outputs = _evaluate(equation.params[name], given, apply, constant)
        else:
            outputs = apply(equation, given) or [_ELSEWHERE] * len(equation.outvars)
        values.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))
