"""Scaled total least squares, for snapshots with noise on both sides."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.arrays import Scalar
from .._numerics.linalg import solve, unbatched


@jax.jit
def total_least_squares(
    matrix: Float[Array, "rows columns"],
    targets: Float[Array, "rows targets"],
    noise_ratio: Scalar = 1.0,
) -> Float[Array, "columns targets"]:
    """The X for which the least change to both sides makes matrix · X = targets.

    The change is measured as ‖[Δmatrix, noise_ratio · Δtargets]‖ (Frobenius). This is
    the estimate of maximum likelihood under white noise on both sides, where ordinary
    least squares is biased towards zero.

    Args:
        matrix: The regressors, one row for each snapshot.
        targets: What they should give.
        noise_ratio: The standard deviation of the noise in `matrix` over that in
            `targets`, above 0. Towards 0, the result is that of least squares.
    """
    columns = matrix.shape[1]
    joint = jnp.hstack([matrix, noise_ratio * targets])
    signal = _leading_space(joint, columns)
    return solve(signal[:columns].T, signal[columns:].T) / noise_ratio


def _leading_space(joint: Array, rank: int) -> Array:
    """A basis of the leading right singular vectors, good for the first derivative.

    The SVD's own derivative divides by the gaps within that space, which sinusoids
    close. Only the gap to the rest matters, so the SVD is held fixed and the space is
    turned by first-order perturbation, which is zero in value.
    """

    rows, columns = joint.shape
    joint = jnp.pad(joint, ((0, max(columns - rows, 0)), (0, 0)))
    fixed = jax.lax.stop_gradient(joint)
    left, values, right = unbatched(lambda a: jnp.linalg.svd(a, False)[:3], fixed)
    change = left.T @ (joint - fixed) @ right.T
    large, small = values[None, :rank], values[rank:, None]
    coupling = small * change[rank:, :rank] + large * change[:rank, rank:].T
    return right[:rank].T + right[rank:].T @ (coupling / (large**2 - small**2))
