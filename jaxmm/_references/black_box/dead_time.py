"""Take a dead time, common to all channels, out of a black box's step responses.

The samples before the outputs move are dropped. What is left starts a part of a sample
into the response, which a model shows as feedthrough. That model's step response is
continued back in time to where it vanishes, and that is the end of the dead time.
"""

import numpy as np
import scipy.linalg
import scipy.optimize

from ..._core.statespace import StateSpace, host_matrices, replace
from ..amplitude import NOISE_PEAK, white_noise
from .step_tests import Responses

# What may be left of the first sample at the end of the dead time. If more is, the
# plant has feedthrough of its own.
_VANISHED = 0.2
# Trial times for each sample that is looked back, and the most samples: noise hides the
# start of a response that leaves zero slowly.
_TRIALS, _FURTHEST = 8, 32


def silent_samples(responses: Responses) -> int:
    """The samples after a step at which no output has moved yet."""
    counts = []
    for test in (test for test in responses.tests if test.response.any()):
        noise = white_noise(test.mismatch) if test.rough else 0.0
        floor = NOISE_PEAK * noise + 1e-12 * np.abs(test.response).max()
        counts.append(int(np.argmax((np.abs(test.response) > floor).any(axis=1))))
    return min(counts)


def from_its_start(
    system: StateSpace, dt: float, most: int
) -> tuple[StateSpace, float]:
    """The system without false feedthrough, and the seconds by which it starts sooner,
    which are at most `most` samples."""
    (A, B, C), D = host_matrices(system), np.asarray(system.D)
    if not (len(A) and D.any()):
        return system, 0.0
    steady = np.linalg.solve(A, B)

    def left(back: float) -> float:
        step = D + C @ (scipy.linalg.expm(-A * back) @ steady - steady)
        return float(np.nan_to_num(np.sum(step**2) / np.sum(D**2), nan=np.inf))

    width, back = dt / _TRIALS, 0.0
    while back < min(most, _FURTHEST) * dt and left(back + width) < left(back):
        back += width
    bounds = max(back - width, 0.0), min(back + width, most * dt)
    options = {"xatol": 1e-10 * dt}
    back = float(scipy.optimize.minimize_scalar(left, bounds=bounds, options=options).x)  # pyright: ignore[reportAttributeAccessIssue]
    if left(back) > _VANISHED**2:
        return system, 0.0
    return replace(system, B=scipy.linalg.expm(-A * back) @ B, D=0 * D), back
