"""What the snapshots themselves show to be wrong with an experiment."""

import jax
import numpy as np
import scipy.linalg

from ..._core.arrays import all_finite
from ..._core.errors import ReductionError, warn
from ..._core.moments import Moments
from ...estimators import Snapshots

# Condition numbers of the snapshots of ω, which multiply what is left of the transient:
# past the first there is a warning, and past the second only rounding is left.
_POOR_WINDOW, _USELESS_WINDOW = 1e3, 1e10

# The share of the largest moment by which an estimate may still be moving with no
# warning. Noise moves it too, so is allowed several times as much.
_UNSETTLED = 0.02


def check_snapshots(snapshots: Snapshots, moments: Moments, noisy: bool) -> None:
    """Refuse or warn of moments that the record itself shows to be poor."""
    record = jax.tree.map(np.asarray, snapshots)
    lengths = scipy.linalg.svdvals(record.generator_states)
    condition = lengths[0] / max(lengths[-1], 1e-300)
    message = (
        "The window cannot tell the direct points apart: its snapshots have condition "
        f"number {condition:.1e}. Points lie too close, or alias at this dt. Give a "
        "larger window or another dt, or leave time out of the Experiment."
    )
    if condition > _USELESS_WINDOW:
        raise ReductionError(message)
    if not all_finite(moments):
        raise ReductionError(
            "The estimator gave NaN or infinity. Check that the plant responds to its "
            'inputs, or use estimator="loewner".'
        )
    if condition > _POOR_WINDOW:
        warn(message)
    cause = "The transient has not died out" + ", or the noise is strong" * noisy
    # How far e^(−Qt) ϖ(t) strays from its last value, relative to the largest.
    Q, times = np.asarray(moments.swapped_generator.Q), record.impulse_times
    estimates = scipy.linalg.expm(-Q * times[:, None, None]) @ record.impulse_states
    drift = np.abs(estimates - estimates[-1]).max() / (np.abs(estimates).max() or 1.0)
    if drift > _UNSETTLED * (1 + 4 * noisy):
        warn(
            f"{cause}: the estimate of ΥB still moved by {drift:.0%} in the last "
            "quarter of its experiment. Give a longer impulse_time."
        )
    # The share of the output that no choice of CΠ explains.
    basis, y = np.linalg.qr(record.generator_states)[0], record.outputs
    residual = np.linalg.norm(y - basis @ (basis.T @ y)) / (np.linalg.norm(y) or 1.0)
    if residual > _UNSETTLED * (1 + 9 * noisy):
        warn(
            f"{cause}, or the plant is not linear: {residual:.0%} of the output in the "
            "window is not at the direct points. Give a longer time."
        )
