"""The three matrices that fix a two-sided model, and the model they fix."""

from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from .._numerics.linalg import solve
from .arrays import MatrixLike, is_traced
from .batches import batch_shape, over_batch
from .checks import as_positive, as_shaped
from .errors import InputError, ReductionError
from .generators import DirectGenerator, SwappedGenerator, infinity_error
from .matrices import feedthrough_matrix
from .printing import with_values
from .statespace import StateSpace


class Moments(eqx.Module):
    """The moments of a plant's strictly proper part at a set of points.

    Π and Υ solve A Π + B L = Π S and Q Υ = Υ A + R C.

    Args:
        direct: CΠ.
        swapped: ΥB.
        two_sided: ΥΠ.
        direct_generator: (S, L).
        swapped_generator: (Q, R).
        feedthrough: The plant's D, which the model keeps; zero by default.
        dt: The plant's time step, or None in continuous time.
        shifted: ΥAΠ. It follows from the others at finite points, and is None there.

    At infinity the columns of CΠ and the rows of ΥB are Markov parameters. Each
    generator then has an F, with A Π F + B L = Π S and Q Υ = F Υ A + R C.
    """

    direct: Float[Array, "outputs order"]
    swapped: Float[Array, "order inputs"]
    two_sided: Float[Array, "order order"]
    direct_generator: DirectGenerator
    swapped_generator: SwappedGenerator
    feedthrough: Float[Array, "outputs inputs"]
    dt: float | None = eqx.field(static=True)
    shifted: Float[Array, "order order"] | None = None

    def __init__(
        self,
        direct: ArrayLike,
        swapped: ArrayLike,
        two_sided: ArrayLike,
        direct_generator: DirectGenerator,
        swapped_generator: SwappedGenerator,
        feedthrough: MatrixLike | None = None,
        dt: float | None = None,
        shifted: ArrayLike | None = None,
    ) -> None:
        inputs, columns = direct_generator.L.shape
        rows, outputs = swapped_generator.R.shape
        self.direct = as_shaped(direct, "CΠ", (outputs, columns))
        self.swapped = as_shaped(swapped, "ΥB", (rows, inputs))
        self.two_sided = as_shaped(two_sided, "ΥΠ", (rows, columns))
        if rows != columns:
            raise InputError(
                f"S has order {columns} and Q has order {rows}. Give both the same."
            )
        self.direct_generator = direct_generator
        self.swapped_generator = swapped_generator
        self.feedthrough = feedthrough_matrix(feedthrough, outputs, inputs)
        self.dt = None if dt is None else as_positive(dt, "The time step dt")
        finite = direct_generator.F is None and swapped_generator.F is None
        if shifted is None and not finite:
            raise infinity_error()
        shape = rows, columns
        self.shifted = None if shifted is None else as_shaped(shifted, "ΥAΠ", shape)

    def __repr__(self) -> str:
        return with_values(self)


def as_moments(moments: object) -> Moments:
    """`moments`, once it is known to be `Moments`."""
    if not isinstance(moments, Moments):
        raise InputError(
            f"moments is a {type(moments).__name__}. Give what jaxmm.moments(plant, "
            "points) returns."
        )
    return moments


def singular_error() -> ReductionError:
    """The error for points at which no model of their order exists."""
    return ReductionError(
        "ΥΠ is singular, so these points fix no model of their order. The plant has "
        "fewer states than that, or points nearly coincide: use fewer points, move "
        "them apart, or let jaxmm.reduce choose them."
    )


def is_regular(matrix: Float[Array, "order order"]) -> Bool[Array, ""]:
    """Whether a solve with the matrix keeps some digits, whatever its scaling."""
    matrix = jax.lax.stop_gradient(matrix)
    matrix /= jnp.linalg.norm(matrix, axis=0, keepdims=True)
    matrix /= jnp.linalg.norm(matrix, axis=1, keepdims=True)
    # One step of inverse iteration gives the condition number's magnitude.
    probe = np.random.default_rng(0).normal(size=len(matrix))
    return jnp.linalg.norm(solve(matrix, probe)) < 1e12


def _solve_on_host(matrix: Array, rhs: Array) -> np.ndarray:
    try:
        return np.linalg.solve(matrix, rhs)
    except np.linalg.LinAlgError:
        raise singular_error() from None


def realize(
    moments: Moments, form: Literal["swapped", "direct"] = "swapped"
) -> StateSpace:
    """The one model of the generators' order that matches the moments on both sides.

    Args:
        moments: CΠ, ΥB and an invertible ΥΠ. A batch from `jax.vmap` gives a batch of
            models, with NaN where ΥΠ is singular.
        form: "swapped" is (Q − RH, ΥB, H) with H = CΠ (ΥΠ)⁻¹, and "direct" is
            (S − GL, G, CΠ) with G = (ΥΠ)⁻¹ ΥB. With exact moments they differ only in
            coordinates; the first suffers far less from an error in ΥΠ.
    """
    if batch_shape(as_moments(moments)):
        return over_batch(realize)(moments, form)
    # NumPy has nothing to compile for a model that is needed once.
    divide = solve if is_traced(moments) else _solve_on_host
    moments = moments if is_traced(moments) else jax.tree.map(np.asarray, moments)
    shifted = moments.shifted
    if form == "direct":
        generator = moments.direct_generator
        B, C = divide(moments.two_sided, moments.swapped), moments.direct
        A = generator.S - B @ generator.L
        A = A if shifted is None else divide(moments.two_sided, shifted)
    elif form == "swapped":
        filter_ = moments.swapped_generator
        B, C = moments.swapped, divide(moments.two_sided.T, moments.direct.T).T
        A = filter_.Q - filter_.R @ C
        A = A if shifted is None else divide(moments.two_sided.T, shifted.T).T
    else:
        raise InputError(f'form is {form!r}. Give "direct" or "swapped".')
    if not is_traced(A) and not np.isfinite(A).all():
        raise singular_error()
    return StateSpace(A, B, C, moments.feedthrough, moments.dt)
