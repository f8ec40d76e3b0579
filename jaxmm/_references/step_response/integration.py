"""Integrate one chunk with diffrax, in a time that counts samples.

Each function returns the states at 0, 1, …, `CHUNK`, and whether the solve worked. If
`differentiable`, it has derivatives in both modes, which diffrax's default has not.
"""

from typing import cast

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._core.arrays import AnyArray
from .responses import CHUNK

# Steps in one chunk after which an adaptive solver is taken to have met a stiff plant.
_MAX_STEPS = 2**18


def euler_chunk(
    term: diffrax.ODETerm, start: AnyArray, differentiable: bool
) -> tuple[Array, Array]:
    """One Euler step for each sample."""
    solver = diffrax.Euler()
    if not differentiable:
        return _solve(term, start, False, solver, diffrax.ConstantStepSize(), CHUNK)

    # A plain loop over the steps is ten times as quick as `diffrax.DirectAdjoint`.
    def step(state: Array, time: Array) -> tuple[Array, Array]:
        return solver.step(term, time, time + 1, state, None, None, False)[0], state

    last, states = jax.lax.scan(step, jnp.asarray(start), jnp.arange(float(CHUNK)))
    return jnp.concatenate([states, last[None]]), jnp.array(True)


def adaptive_chunk(
    term: diffrax.ODETerm,
    start: AnyArray,
    differentiable: bool,
    solver: diffrax.AbstractSolver,
    rtol: float,
    atol: Array,
) -> tuple[Array, Array]:
    """Steps under error control, which stop at each sample."""
    control = diffrax.ClipStepSizeController(
        diffrax.PIDController(rtol, atol), step_ts=jnp.arange(CHUNK + 1.0)
    )
    return _solve(term, start, differentiable, solver, control, _MAX_STEPS)


def _solve(
    term: diffrax.ODETerm,
    start: AnyArray,
    differentiable: bool,
    solver: diffrax.AbstractSolver,
    control: diffrax.AbstractStepSizeController,
    max_steps: int,
) -> tuple[Array, Array]:
    solution = diffrax.diffeqsolve(
        term,
        solver,
        t0=0.0,
        t1=float(CHUNK),
        dt0=1.0,
        y0=start,
        saveat=diffrax.SaveAt(ts=jnp.arange(CHUNK + 1.0)),
        stepsize_controller=control,
        max_steps=max_steps,
        adjoint=diffrax.DirectAdjoint() if differentiable else diffrax.ForwardMode(),
        throw=False,
    )
    return cast(Array, solution.ys), solution.result == diffrax.RESULTS.successful
