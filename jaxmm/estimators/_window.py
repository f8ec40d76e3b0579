"""The paper's estimates from one window of snapshots: plain functions of arrays.

Each is linear least squares on an identity of the steady state, given in its docstring.
Where ω is noisy too, scaled total least squares takes its place.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import AnyArray, MatrixLike, Scalar, is_traced
from .._core.errors import InputError
from .._core.generators import DirectGenerator, SwappedGenerator, require_generator
from .._core.statespace import StateSpace
from .._numerics.batching import unbatched
from .._numerics.exponential import exponential
from .._numerics.linalg import least_squares, solve
from .._numerics.sylvester import solve_sylvester

_least_squares, _solve_sylvester = jax.jit(least_squares), jax.jit(solve_sylvester)

# Eigenvalues of S and Q that differ by at most this share are one point, but for
# rounding.
_SAME_POINT = 1e-12


def regress(
    regressors: AnyArray,
    targets: AnyArray,
    noise_ratio: Scalar | None = None,
    *,
    solver: Callable[[Array, Array], Array] = _least_squares,
) -> Array:
    """The matrix that best takes each row of `regressors` to its row of `targets`.

    It is found by `solver`, or by total least squares if there is a `noise_ratio`.
    """
    regressors, targets = jnp.asarray(regressors, float), jnp.asarray(targets, float)
    if regressors.ndim != 2 or targets.ndim != 2 or len(regressors) != len(targets):
        raise InputError(
            f"The snapshots have shapes {regressors.shape} and {targets.shape}. Give "
            "each as a matrix with one row for each time."
        )
    window, order = regressors.shape
    if window < order:
        raise InputError(
            f"{window} snapshots cannot fix {order} unknowns. Give {order} or more."
        )
    if noise_ratio is None:
        return solver(regressors, targets).T
    return total_least_squares(regressors, targets, noise_ratio).T


def estimate_direct(
    generator_states: Float[Array, "window order"],
    outputs: Float[Array, "window outputs"],
    noise_ratio: Scalar | None = None,
) -> Float[Array, "outputs order"]:
    """Estimate CΠ from y = CΠ ω, which holds once the transient has died out.

    Args:
        generator_states: Snapshots of ω, of which `order` are linearly independent.
        outputs: y at the same times.
        noise_ratio: If ω is noisy too, the standard deviation of its noise over that of
            the noise on y. The estimate is then by scaled total least squares.
    """
    return regress(generator_states, outputs, noise_ratio)


def estimate_swapped(
    Q: Float[Array, "order order"],
    filter_state: Float[Array, "order *inputs"],
    time: Scalar,
) -> Float[Array, "order *inputs"]:
    """Estimate ΥB as e^(−Qt) ϖ(t). What it lacks is e^(−Qt) Υ e^(At) B.

    Args:
        Q: The filter's matrix.
        filter_state: ϖ at `time` after an impulse; a column for each input.
        time: t.
    """
    return exponential(-jnp.asarray(Q) * time) @ filter_state


def estimate_two_sided(
    generator_states: Float[Array, "window order"],
    surrogate_states: Float[Array, "window order"],
    filter_states: Float[Array, "window order"],
    noise_ratio: Scalar | None = None,
) -> Float[Array, "order order"]:
    """Estimate ΥΠ from d − ϖ = ΥΠ ω, which holds once the transient has died out.

    Args:
        generator_states: Snapshots of ω, of which `order` are linearly independent.
        surrogate_states: d̂ at the same times, or the true d.
        filter_states: ϖ at the same times.
        noise_ratio: If ω is noisy too, the standard deviation of its noise over that of
            the noise on ϖ. The estimate is then by scaled total least squares.
    """
    return regress(generator_states, surrogate_states - filter_states, noise_ratio)


def estimate_inverse(
    generator_states: Float[Array, "window order"],
    surrogate_states: Float[Array, "window order"],
    filter_states: Float[Array, "window order"],
) -> Float[Array, "order order"]:
    """Estimate (ΥΠ)⁻¹ from ω = (ΥΠ)⁻¹ (d − ϖ), with no inversion.

    It needs the error in d − ϖ to be below the least singular value of ΥΠ, and so a
    longer experiment than `estimate_two_sided`, whose arguments it shares.
    """
    return regress(surrogate_states - filter_states, generator_states)


def realize_inverse(
    direct: Float[Array, "outputs order"],
    swapped: Float[Array, "order inputs"],
    inverse: Float[Array, "order order"],
    generator: SwappedGenerator,
    feedthrough: MatrixLike | None = None,
) -> StateSpace:
    """The model (Q − RH, ΥB, H) with H = CΠ (ΥΠ)⁻¹, from `estimate_inverse`.

    Args:
        direct: CΠ.
        swapped: ΥB.
        inverse: (ΥΠ)⁻¹.
        generator: (Q, R).
        feedthrough: The plant's D; zero by default.
    """
    gain = direct @ inverse
    return StateSpace(generator.Q - generator.R @ gain, swapped, gain, feedthrough)


def loewner(
    direct: Float[Array, "outputs order"],
    swapped: Float[Array, "order inputs"],
    direct_generator: DirectGenerator,
    swapped_generator: SwappedGenerator,
) -> Float[Array, "order order"]:
    """ΥΠ from the other two moments: Q ΥΠ − ΥΠ S = R CΠ − ΥB L.

    Args:
        direct: CΠ.
        swapped: ΥB.
        direct_generator: (S, L).
        swapped_generator: (Q, R), where Q shares no eigenvalue with S.
    """
    require_generator(direct_generator, DirectGenerator)
    require_generator(swapped_generator, SwappedGenerator)
    S, Q = direct_generator.S, swapped_generator.Q
    if not is_traced(S, Q):
        s, q = np.linalg.eigvals(S), np.linalg.eigvals(Q)[:, None]
        if np.any(np.abs(s - q) <= _SAME_POINT * np.abs(s)):
            raise InputError(
                "A point is common to both sides. ΥΠ holds a derivative there, which "
                "CΠ and ΥB do not give: use estimate_two_sided."
            )
    constant = swapped_generator.R @ direct - swapped @ direct_generator.L
    return _solve_sylvester(Q, S, constant)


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
    left, values, right = unbatched(
        lambda a: jnp.linalg.svd(a, full_matrices=False)[:3], fixed
    )
    change = left.T @ (joint - fixed) @ right.T
    large, small = values[None, :rank], values[rank:, None]
    coupling = small * change[rank:, :rank] + large * change[:rank, rank:].T
    return right[:rank].T + right[rank:].T @ (coupling / (large**2 - small**2))
