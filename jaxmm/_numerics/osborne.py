"""Osborne's balancing of a traced matrix, which undoes a bad choice of units.

Products do not mind the units of the states, but pivots and orthonormal bases do. On
the host, LAPACK does this.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# All states move at once, by half of what each would alone. Units that differ by a
# factor of 1e30 are undone in fewer sweeps than this.
_SWEEPS = 12


@jax.jit
def balancing_scales(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    """Powers of two d, for which each row of diag(d)⁻¹ · matrix · diag(d) has about the
    sum of its column. They have no derivative."""
    sizes = abs(jax.lax.stop_gradient(matrix))

    def sweep(_: Array, scales: Array) -> Array:
        ratios = (sizes @ scales / scales) / ((1 / scales) @ sizes * scales)
        return (
            scales * jnp.where((ratios > 0) & (ratios < jnp.inf), ratios, 1.0) ** 0.25
        )

    scales = jax.lax.fori_loop(0, _SWEEPS, sweep, jnp.ones(len(sizes)))
    return jnp.ldexp(1.0, jnp.frexp(scales * 0.5**0.5)[1])
