"""The feedthrough of a co-simulation FMU, which its samples show one step late.

FMI forbids reading an output between setting an input and the next step, so what is
read at step k is C x[k] + D u[k − 1]. Adding D (u[k] − u[k − 1]) gives the sample.
The FMU's model structure says which entries of D may differ from zero, and they are
measured in one of two ways that the standard allows:

- By steps so short that the states stay where they are.
- From the outputs after initializations with other inputs, if the states do not start
  from those. This serves an FMU that has a fixed step.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

# A short step, as a part of dt. It is still resolved after a million samples.
SHORT_STEP = 2.0**-20
# An output that moves by this part of its range in a short step with a constant input
# belongs to an FMU that ignores the length of a step.
_STILL = 1e-4
# A jump is feedthrough only if it is this many times what the states can account for.
_CLEAR = 100.0

Inputs = Float[np.ndarray, "samples inputs"]
Outputs = Float[np.ndarray, "samples outputs"]
Matrix = Float[np.ndarray, "outputs inputs"]
Pattern = Bool[np.ndarray, "outputs inputs"]


def dependencies(
    description: Any, inputs: list[str], outputs: list[str]
) -> tuple[Pattern, Pattern]:
    """The entries of D that the model structure allows, and those that it lists.

    An output with no list of dependencies may depend on every input.
    """
    lists = {
        unknown.variable.name: {x.name for x in unknown.dependencies}
        for unknown in description.outputs
        if unknown.dependencies is not None
    }
    listed = np.array([[x in lists.get(y, ()) for x in inputs] for y in outputs])
    return listed | np.array([[y not in lists] for y in outputs]), listed


def probing_moves(level: np.ndarray, u: Inputs, allowed: Pattern) -> Inputs:
    """A move from `level` for each input that changes in `u` and may feed through.

    It goes to the farthest value of that input, at which the FMU is known to run.
    """
    farthest = u[np.abs(u - level).argmax(axis=0), np.arange(len(level))]
    moves = farthest - level
    return np.diag(moves)[(moves != 0) & allowed.any(axis=0)]


def short_step_inputs(level: np.ndarray, moves: Inputs) -> Inputs:
    """The inputs of three short steps for each move: one before it and two after.

    The moves are made again in reverse order, so that a late answer to one of them is
    not taken for the feedthrough of another.
    """
    return level + np.kron(np.vstack([moves, moves[::-1]]), [[0.0], [1.0], [1.0]])


def from_short_steps(readings: Outputs, moves: Inputs, y: Outputs) -> Matrix | None:
    """D from the outputs after those steps, or None if the FMU did not take them.

    `y` is a whole run with such moves, which gives the range of each output.
    """
    count = len(moves)
    if len(readings) < 6 * count or not np.isfinite(readings).all():
        return None
    before, after, later = readings[0::3], readings[1::3], readings[2::3]
    creep = later - after
    jumps = after - before - creep
    faults = np.vstack([creep, jumps - jumps[::-1]])
    if np.any(np.abs(faults) > _STILL * np.ptp(np.vstack([y, readings]), axis=0)):
        return None
    return _slopes(jumps[:count], creep[:count], moves)


def from_initializations(
    first_step: Callable[[np.ndarray], Outputs], level: np.ndarray, moves: Inputs
) -> Matrix | None:
    """D from initializations at `level` and after each move, or None if they fail.

    `first_step` gives the outputs after an initialization with these inputs, and after
    one step from there with the inputs at `level`. If the second row depends on the
    initialization, so do the states, as they do where the FMU starts at rest.
    """
    runs = [first_step(start) for start in (level, *(level + moves))]
    if any(len(run) < 2 or not np.isfinite(run).all() for run in runs):
        return None
    changes = np.array(runs[1:]) - runs[0]
    return _slopes(changes[:, 0], changes[:, 1], moves)


def _slopes(jumps: Outputs, state_changes: Outputs, moves: Inputs) -> Matrix:
    """D, from the outputs' jumps at each move. It is zero where none stands out."""
    clear = np.abs(jumps) > _CLEAR * np.abs(state_changes)
    return (clear * jumps / moves.sum(axis=1, keepdims=True)).T @ (moves != 0)
