"""A user's function as a pytree that compiled loops can call, and that is never stale.

JAX keeps the first trace of a function, even if a variable that it reads has changed
since. So the function is traced anew in each call of the public API, and programs are
told apart by what they compute. The arrays that it closes over become operands, so new
values of those do not compile again.
"""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.core
from jax.extend.core import Jaxpr
from jaxtyping import Array, PyTree

from .errors import InputError


class UntraceableError(InputError):
    """JAX cannot trace a user's function."""


@dataclasses.dataclass(frozen=True)
class _Program:
    """A jaxpr whose constants are operands."""

    jaxpr: Jaxpr = dataclasses.field(compare=False)
    source: object = dataclasses.field(compare=False)  # kept, so its id stays its own
    outputs: Any  # a tree's structure
    identity: Hashable
    calls_host: bool


class Staged(eqx.Module):
    """A function of one pytree, with the work that does not depend on that done."""

    constants: list
    program: _Program = eqx.field(static=True)

    def __call__(self, argument: PyTree) -> PyTree:
        leaves = jax.tree.leaves(argument)
        found = jax.core.eval_jaxpr(self.program.jaxpr, self.constants, *leaves)
        return self.program.outputs.unflatten(found)


def staged(
    function: Callable[[PyTree], PyTree], like: PyTree, source: object, name: str
) -> Staged:
    """`function` for arguments that are shaped `like` this one.

    Args:
        function: What is traced.
        like: An argument, or its shapes.
        source: The user's own function or class. Rules of derivatives do not show in a
            program, so two programs are the same only if this is too.
        name: What to call it in a message.
    """
    try:
        # A new function object, for which JAX has no trace yet.
        whole, shapes = jax.make_jaxpr(lambda x: function(x), return_shape=True)(like)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise UntraceableError(
            f"JAX cannot trace {name} ({str(error).splitlines()[0]}). Write it with "
            "jax.numpy, and with no Python `if` or float() on its arguments' values."
        ) from error

    def folded(*leaves: Array) -> list[Array]:
        with jax.ensure_compile_time_eval():
            return jax.core.eval_jaxpr(whole.jaxpr, whole.consts, *leaves)

    rest = jax.make_jaxpr(folded)(*jax.tree.leaves(like))
    operands = list(rest.consts), *jax.tree.leaves(like)
    operands = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), operands)
    run = jax.jit(functools.partial(jax.core.eval_jaxpr, rest.jaxpr))
    text = run.lower(*operands).as_text()
    # What a call back to the host computes cannot be seen, so it equals no other.
    calls_host = "_callback" in text
    digest = object() if calls_host else hashlib.sha256(text.encode()).digest()
    program = _Program(
        rest.jaxpr, source, jax.tree.structure(shapes), (id(source), digest), calls_host
    )
    return Staged(list(rest.consts), program)
