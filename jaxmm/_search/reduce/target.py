"""A stable plant, factored once so that models are scored by matrix products alone."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.balancing import Balanced
from ..._numerics.powers import MAX_SQUARINGS


def bucket(size: int) -> int:
    """The next of 8, 12, 16, 24, 32, 48, …: few shapes mean few compilations."""
    power = max(8, 1 << (size - 1).bit_length())
    return 3 * power // 4 if power > 8 and size <= 3 * power // 4 else power


def normalize(system: Balanced) -> tuple[Balanced, float, float]:
    """(W̃, rate, gain) with W(s) = gain · W̃(s / rate), ‖W̃‖ = 1 and poles around 1.

    The search sees W̃ alone, so its result cannot depend on units.
    """
    sizes = np.abs(np.linalg.eigvals(system.A))
    rate = float(np.sqrt(sizes.min() * sizes.max()))
    gain = float(np.sqrt(np.sum(system.hankel * system.B.T**2) / rate))
    root = np.sqrt(rate * gain)
    scaled = system.A / rate, system.B / root, system.C / root, system.hankel / gain
    return Balanced(*scaled), rate, gain


class Target(NamedTuple):
    """A balanced plant and its Cayley transform M = (I − A)⁻¹ (I + A), zero-padded."""

    B: Float[Array, "states inputs"]
    C: Float[Array, "outputs states"]
    hankel: Float[Array, " states"]
    fastest: Float[Array, ""]  # a bound on the size of the poles
    # M, M², M⁴, …; those from index `squarings` on are negligible.
    powers: Float[Array, "powers states states"]
    squarings: Int[Array, ""]
    start: Float[Array, "states inputs"]  # √2 (I − A)⁻¹ B
    probe: Float[Array, "outputs states"]  # √2 C (I − A)⁻¹


def make_target(system: Balanced, states: int) -> Target:
    """The target for a normalized system, padded to `states` states, on the host."""
    order, extra = len(system.A), states - len(system.A)
    inverse = np.linalg.inv(np.eye(order) - system.A)
    powers = [2 * inverse - np.eye(order)]
    # A balanced M is a contraction, so the size of a power bounds all that follows.
    while np.abs(powers[-1]).max() > 1e-15 and len(powers) < MAX_SQUARINGS:
        powers.append(powers[-1] @ powers[-1])
    table = np.zeros((24 if len(powers) <= 24 else MAX_SQUARINGS, states, states))
    table[: len(powers), :order, :order] = powers
    table[np.abs(table) < 1e-100] = 0  # subnormal numbers are slow
    rows, columns = ((0, extra), (0, 0)), ((0, 0), (0, extra))
    B, C = np.pad(system.B, rows), np.pad(system.C, columns)
    hankel, fastest = np.pad(system.hankel, (0, extra)), np.linalg.norm(system.A)
    start = np.pad(np.sqrt(2) * inverse @ system.B, rows)
    probe = np.pad(np.sqrt(2) * system.C @ inverse, columns)
    arrays = B, C, hankel, fastest, table, len(powers), start, probe
    return Target._make(map(np.asarray, arrays))
