"""A stable plant, factored once so that models are scored by matrix products alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Array, Complex, Float, Int

from ..._core.arrays import ArrayT
from ..._core.balancing import Balanced
from ..._numerics.powers import MAX_SQUARINGS

# A sum over the modes loses the digits of their basis's condition number. It may lose
# this many, and must leave this share of the error that is sought.
_MOST_CONDITION, _RESOLVED = 1e4, 1e-10
# What is left of a series once a power is this small, is the square of that.
_LAST_POWER = 3e-8


def bucket(size: int) -> int:
    """The next of 8, 12, 16, 24, 32, 48, …: few shapes mean few compilations."""
    power = max(8, 1 << (size - 1).bit_length())
    return 3 * power // 4 if power > 8 and size <= 3 * power // 4 else power


def normalize(system: Balanced, poles: np.ndarray) -> tuple[Balanced, float, float]:
    """(W̃, rate, gain) with W(s) = gain · W̃(s / rate), ‖W̃‖ = 1 and poles around 1.

    The search sees W̃ alone, so its result cannot depend on units.
    """
    rate = float(np.sqrt(np.abs(poles).min() * np.abs(poles).max()))
    gain = float(np.sqrt(np.sum(system.hankel * system.B.T**2) / rate))
    root = np.sqrt(rate * gain)
    scaled = system.A / rate, system.B / root, system.C / root, system.hankel / gain
    return Balanced(*scaled), rate, gain


class Modes(NamedTuple):
    """A balanced plant in modal states: two for each pole on or above the real axis.

    Read as one complex number, the two are multiplied by the pole's conjugate.
    """

    poles: Complex[np.ndarray, " modes"]
    basis: Float[np.ndarray, "states two_modes"]  # from modal states to balanced ones
    inverse: Float[np.ndarray, "two_modes states"]
    condition: float


def modes_of(system: Balanced) -> Modes:
    """The modes of a plant. The condition is infinite where it has too few."""
    poles, vectors = np.linalg.eig(system.A)
    kept = np.imag(poles) >= 0
    poles = poles[kept] + 0j
    basis = np.ascontiguousarray(vectors[:, kept], complex).view(float)
    used = np.column_stack([np.ones(len(poles), bool), poles.imag > 0]).ravel()
    inverse = np.zeros(basis.shape[::-1])
    try:
        inverse[used] = np.linalg.inv(basis[:, used])
    except np.linalg.LinAlgError:
        return Modes(poles, basis, inverse, np.inf)
    # The columns have unit length, so this is the worst eigenvalue's condition number.
    return Modes(poles, basis, inverse, float(scipy.linalg.norm(inverse, axis=1).max()))


class Target(NamedTuple):
    """A plant and its Cayley transform M = (I − A)⁻¹ (I + A), in balanced states or in
    modal ones. Each matrix has the states along its rows."""

    B: Float[Array, "inputs states"]
    C: Float[Array, "outputs states"]
    hankel: Float[Array, " balanced"]
    fastest: Float[Array, ""]  # a bound on the size of the poles
    # M, M², M⁴, …, or their eigenvalues; from index `squarings` on they are padding.
    powers: Float[Array, "powers states states"] | Complex[Array, "powers modes"]
    squarings: Int[Array, ""]
    start: Float[Array, "inputs states"]  # √2 (I − A)⁻¹ B
    probe: Float[Array, "outputs states"]  # √2 C (I − A)⁻¹
    basis: Float[Array, "states balanced"] | None = None  # of modal states


def resolves(modes: Modes, error: float) -> bool:
    """Whether modal states are accurate enough to seek models with this error."""
    return modes.condition < min(_MOST_CONDITION, _RESOLVED * error / 1e-16)


def powers_of(
    first: ArrayT, multiply: Callable[..., Any], most: int = MAX_SQUARINGS
) -> list[ArrayT]:
    """M, M², M⁴, … of a contraction, of which each bounds all that follow."""
    powers = [first]
    while len(powers) < most and not np.abs(powers[-1]).max() <= _LAST_POWER:
        powers.append(multiply(powers[-1], powers[-1]))
    return powers


def make_target(system: Balanced, modes: Modes | None = None) -> Target:
    """The target for a normalized system, on the host. With `modes`, a model's score
    costs the plant's number of states, and not its square."""
    A, B, C, hankel = system
    if modes is None:
        inverse = np.linalg.inv(np.eye(len(A)) - A)
        powers, B, basis = powers_of(2 * inverse - np.eye(len(A)), np.matmul), B.T, None
        start, probe = B @ inverse.T, C @ inverse
    else:
        inverse, basis = 1 / (1 - modes.poles), np.ascontiguousarray(modes.basis.T)
        powers = powers_of(2 * inverse - 1, np.multiply)
        B, C = B.T @ modes.inverse.T, C @ modes.basis
        start = (B.view(complex) * inverse.conj()).view(float)
        probe = (C.view(complex) * inverse).view(float)
    powers = np.where(np.abs(powers) < 1e-100, 0, powers)  # subnormal numbers are slow
    ends = len(powers), np.sqrt(2) * start, np.sqrt(2) * probe
    arrays = map(np.asarray, (B, C, hankel, np.linalg.norm(A), powers, *ends))
    return Target._make((*arrays, basis))


def padded(target: Target) -> Target:
    """A target in balanced states, with zeros up to a shape that others share."""
    states, count = len(target.hankel), len(target.powers)
    more, table = bucket(states) - states, 24 if count <= 24 else MAX_SQUARINGS
    rows = {
        name: np.pad(getattr(target, name), ((0, 0), (0, more)))
        for name in ("B", "C", "start", "probe")
    }
    powers = np.pad(target.powers, ((0, table - count), (0, more), (0, more)))
    return target._replace(
        hankel=np.pad(target.hankel, (0, more)), powers=powers, **rows
    )  # pyright: ignore[reportArgumentType]
