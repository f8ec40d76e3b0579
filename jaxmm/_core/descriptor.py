"""Descriptor plants, whose E is singular, so that some states obey algebraic equations.

Outside a circle that holds every finite pole, (sE − A)⁻¹ is a Laurent series in s. Its
coefficients are contour integrals, which the trapezoidal rule turns into averages over
that circle. So they take only solves with sE − A, whatever the index, where a QZ or
staircase form would be dense. Positive powers make the plant improper, the constant is
feedthrough, and the coefficient of 1/s is the spectral projector on the finite poles.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse import csc_array, csr_array

from .._numerics.sparse_lu import solve_equilibrated
from .arrays import Matrices
from .errors import InputError, ReductionError
from .matrices import Realization
from .pencil import Pencil, pencil_of

# The upper half of 16 points on the unit circle; the others are their conjugates. With
# the poles within a tenth of the radius, an average over them is exact to rounding.
_TURNS = np.exp(2j * np.pi * (np.arange(8) + 0.5) / 16)
# The powers of s that are looked for: 16 points cannot tell 8 and up from negative
# ones.
_HIGHEST_POWER = 6

# A solve more sensitive than this says more of rounding than of the plant.
_TRUSTED = 0.02
# The count of poles ends once it is steady over this many decades of s. Each costs one
# factorization; fewer would miss poles that lie far above all the others.
_QUIET_DECADES = 12


class FinitePoles(NamedTuple):
    """How many poles are finite, and the radius of a circle well outside them."""

    number: int
    radius: float


def proper_pencil(plant: Realization) -> Pencil:
    """The pencil of a descriptor plant, with no polynomial part but D."""
    pencil = pencil_of(plant)
    radius = finite_poles(pencil).radius
    proper = proper_part(pencil, radius)
    check_split(pencil, proper, radius)
    return proper


def without_algebraic_states(plant: Realization) -> Realization:
    """A dense descriptor plant as one without E."""
    pencil = pencil_of(plant)
    number, radius = finite_poles(pencil)
    proper = proper_part(pencil, radius)
    regular = Realization(*eliminate(proper, number), proper.D, plant.dt)
    check_split(pencil, pencil_of(regular), radius)
    return regular


def finite_poles(pencil: Pencil) -> FinitePoles:
    """Count the finite poles as the degree of det(sE − A), read from its growth.

    The count climbs by decades, until it has long been steady or until A is lost in the
    rounding of sE. Poles beyond that are the rounding of infinite ones.
    """
    points, logarithms = [], []
    # The odd factor keeps the points off the poles of plants with round numbers.
    for point in 0.1371 * pencil.rate * 10.0 ** np.arange(60):
        logarithm = _log_determinant(pencil, point)
        if logarithm is not None:
            points.append(point)
            logarithms.append(logarithm)
        elif point > 1e4 * (points[-1] if points else 1e6 * pencil.rate):
            break
        slopes = np.diff(logarithms) / np.diff(np.log(points))
        if len(slopes) >= _QUIET_DECADES and np.ptp(slopes[-_QUIET_DECADES:]) < 0.1:
            break
    if len(points) < 2:
        raise InputError(
            "sE − A is singular for every s, to working precision, so the equations do "
            "not fix the states and there is no transfer function. Look for a repeated "
            "equation, or a state that is in none, such as a node with no path to "
            "ground."
        )
    slopes = np.diff(logarithms) / np.diff(np.log(points))
    number = round(slopes[-1])
    unsettled = np.flatnonzero(np.abs(slopes - number) > 0.25)
    # The nearest point that is well outside: at index 3, rounding grows as the cube.
    for point in points[min(unsettled.max(initial=-1) + 1, len(points) - 1) :]:
        if (largest := _largest_pole(pencil, point)) < 0.1 * point:
            break
    return FinitePoles(number, max(12 * largest, pencil.rate))  # pyright: ignore[reportPossiblyUnboundVariable]


def _log_determinant(pencil: Pencil, point: float) -> float | None:
    try:
        factors = pencil.factor(point)
    except np.linalg.LinAlgError:
        return None
    return factors.log_determinant() if factors.sensitivity() < _TRUSTED else None


def _largest_pole(pencil: Pencil, point: float) -> float:
    """Roughly the size of the largest finite pole, given a point far outside it.

    s (sE − A)⁻¹ E has the eigenvalue s/(s − λ) for a finite pole λ, and 0 for the rest.
    """
    factors = pencil.factor(point)
    vector = np.random.default_rng(0).normal(size=len(pencil.B))
    growths = []
    for _ in range(12):
        for _ in range(4):
            vector = point * factors.solve(pencil.E @ vector)
        length = np.linalg.norm(vector)
        if length == 0:
            return 0.0
        vector = (point * factors.solve(pencil.E @ vector) - vector) / length
        growths.append(np.linalg.norm(vector))
    return point * min(float(np.prod(growths[4:]) ** (1 / 8)), 0.1)


def proper_part(pencil: Pencil, radius: float, widenings: int = 3) -> Pencil:
    """The same plant, with its value at infinity in D and no trace of it in B and C."""
    samples = [pencil.factored_sample(radius * turn) for turn in _TURNS]
    right = sum((x.point * x.right).real for x in samples) / len(_TURNS)
    left = sum((x.point * x.left).real for x in samples) / len(_TURNS)
    B, C = pencil.E @ right, (pencil.E.T @ left).T
    values = np.array([x.value for x in samples])
    powers = np.arange(_HIGHEST_POWER + 1)
    terms = np.tensordot(_TURNS ** -powers[:, None], values, 1).real / len(_TURNS)
    # The power k − 16 passes for k. That is small beside the states, but not beside the
    # response of a plant of high relative degree.
    lengths = np.max([np.linalg.norm(x.right, axis=0) for x in samples], axis=0)
    states = np.outer(np.linalg.norm(C, axis=1), lengths)
    sure = np.abs(terms) - states * 7.0 ** (powers - 15)[:, None, None]
    rounding = np.max([x.rounding for x in samples], axis=0)
    size = np.abs(values).max(axis=0)
    rising = sure[1:] > 100 * rounding + 1e-8 * size + 1e-13 * size.max()
    if rising[-1].any():
        # No plant has so high an index: this is the series of a pole near the circle.
        if not widenings:
            raise _inseparable_error()
        return proper_part(pencil, 2.5 * radius, widenings - 1)
    if rising.any():
        raise _improper_error(terms, rising, radius, pencil.dt)
    constant = np.where(sure[0] > 10 * rounding, terms[0], 0.0)
    return pencil._replace(B=B, C=C, D=pencil.D + constant, radius=radius)


def _improper_error(
    terms: np.ndarray, rising: np.ndarray, radius: float, dt: float | None
) -> ReductionError:
    degree = 1 + np.flatnonzero(rising.any(axis=(1, 2)))[-1]
    leading = np.where(rising[degree - 1], terms[degree], 0.0) / radius**degree
    output, input_ = np.unravel_index(np.abs(leading).argmax(), leading.shape)
    power = ("s" if dt is None else "z") + (f"^{degree}" if degree > 1 else "")
    effect = "derivatives" if dt is None else "future samples"
    proper = np.argwhere(~rising.any(axis=0)) + 1
    choice = ""
    if len(proper):
        row, column = min(proper, key=np.ptp)
        choice = "keep only proper channels, "
        choice += f"such as input {column} to output {row}, or "
    return ReductionError(
        f"The transfer function is improper: from input {input_ + 1} to output "
        f"{output + 1} it grows like {leading[output, input_]:.4g}·{power}. The output "
        f"holds {effect} of the input, which no model (A, B, C, D) can give, so every "
        f"such model has an infinite H2 error. To reduce it, {choice}add the dynamics "
        "that limit the bandwidth of the inputs, such as a source resistance."
    )


def check_split(plant: Pencil, proper: Pencil, radius: float) -> None:
    """Refuse a proper part that does not have the plant's own transfer function."""
    misses, sizes = [], []
    for size in (1e-4 * plant.rate, 0.1 * plant.rate, 0.1 * radius):
        point = size * np.exp(0.7j)
        whole = plant.factored_sample(point)
        part = proper.factored_sample(point).value if len(proper.B) else 0.0
        miss = np.abs(whole.value + plant.D - part - proper.D)
        misses.append((miss - 100 * whole.rounding).max())
        sizes.append(np.abs(whole.value).max())
    if max(misses) > 1e-6 * max(sizes):
        raise _inseparable_error()


def _inseparable_error() -> ReductionError:
    return ReductionError(
        "E is singular, and the fastest poles cannot be told from the infinite ones in "
        "double precision. Set the negligible entries of E to zero, or write the "
        "algebraic equations as rows of E that are exactly zero."
    )


def eliminate(pencil: Pencil, number: int) -> Matrices:
    """Dense (A, B, C) without E for the `number` finite poles of a proper part."""
    A, identity = pencil.A, np.eye(len(pencil.B))
    constant = np.zeros_like(identity)
    for point in pencil.radius * _TURNS:
        constant += np.real(pencil.factor(point).solve(identity)) / len(_TURNS)
    V, W = _finite_basis(constant, A, number), _finite_basis(constant.T, A.T, number)
    mass = W.T @ (pencil.E @ V)
    solved = solve_equilibrated(mass, W.T @ np.hstack([A @ V, pencil.B]))
    return solved[:, :number], solved[:, number:], pencil.C @ V


def _finite_basis(
    constant: np.ndarray, A: csc_array | csr_array, number: int
) -> np.ndarray:
    """Columns of I + constant · A, the projector that removes the algebraic states.

    They keep the plant's own states. An orthonormal basis would mix slow states with
    fast ones, whose rounding would swamp them.
    """
    projector = np.eye(len(constant)) + constant @ A
    order = np.asarray(scipy.linalg.qr(projector, mode="r", pivoting=True)[-1])
    basis = projector[:, np.sort(order[:number])]
    # So far out, A is partly lost in the rounding of sE. Projecting again mends that.
    for _ in range(2):
        basis = basis + constant @ (A @ basis)
    return basis
