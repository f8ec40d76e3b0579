"""The Levenberg–Marquardt method, for any sum of squares.

Each step minimizes a quadratic model of the cost plus damping × ‖step‖². This module
keeps the damping and decides when to stop. The caller solves for the step, since that
is where each problem's structure lies. optimistix took 3 to 5 times as long on the fits
to samples, and 3 s to compile for each of the many orders.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

_State = TypeVar("_State")

# The most dampings that are tried for one step.
_ATTEMPTS = 10


class Trial(NamedTuple, Generic[_State]):
    """Where one damped step leads.

    Attributes:
        state: The unknowns after the step, with whatever the caller keeps of them.
        gain: The fall in the cost. The step is taken if this is above zero.
        promised: The fall that the quadratic model foresaw.
        slow: Whether that gain is too small to matter.
        rescale: A factor for the damping, if the step changed the scale of the cost.
    """

    state: _State
    gain: float
    promised: float
    slow: bool
    rescale: float = 1.0


# From a damping to the step that it gives, or to None if it gives none.
Stepper = Callable[[float], Trial[_State] | None]


def levenberg_marquardt(
    start: _State,
    linearized: Callable[[_State, int], Stepper[_State] | None],
    *,
    damping: float,
    steps: int,
    on_step: Callable[[_State], None] | None = None,
) -> _State:
    """Descend until two steps in a row are slow, or no damping gives a gain.

    Args:
        start: The first state.
        linearized: From a state and the number of steps left to the `Stepper` about
            that state, or to None if the state is good enough.
        damping: The first damping.
        steps: The most steps.
        on_step: Called with each new state.
    """
    state, slow_steps = start, 0
    for left in range(steps, 0, -1):
        if slow_steps == 2 or (stepper := linearized(state, left)) is None:
            break
        for attempt in range(_ATTEMPTS):
            if (trial := stepper(damping)) is not None and trial.gain > 0:
                break
            damping *= 4 * 2**attempt
        else:
            break
        # Marquardt's rule: trust the quadratic model more if half its promise was kept.
        damping /= 5 if trial.gain > 0.5 * trial.promised else 1
        damping *= trial.rescale
        state, slow_steps = trial.state, slow_steps + 1 if trial.slow else 0
        if on_step is not None:
            on_step(state)
    return state
