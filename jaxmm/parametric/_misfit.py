"""The error of a model against one plant, and its Gauss–Newton model.

In output-normal states, A + Aᵀ + CᵀC = 0, the rows of C (s − A)⁻¹ are orthonormal and
Θ = I − C (s − A)⁻¹ Cᵀ is all-pass. With Aᵀ Z + Z A₀ + Cᵀ C₀ = 0, the H2 error against
the plant (A₀, B₀, C₀) has two orthogonal parts,

    C (s − A)⁻¹ (Z B₀ − B)    and    Θ (C₀ − C Z) (s − A₀)⁻¹ B₀,

so it is a sum of squares that no subtraction of norms spoils. Any small change of the
model is likewise C (s − A)⁻¹ δB + Θ X (s − A)⁻¹ B. With P the Gramian, δB and X √P are
orthonormal coordinates for it. These are the model's freedoms, and the Jacobian has one
row for each. No frequency is sampled, so no resonance can slip between samples.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

from .._core.arrays import Matrices
from .._numerics import EPS
from ._form import Form

_lapack = scipy.linalg.get_lapack_funcs(
    ("gees", "trsyl", "potrf", "trtri"), dtype=float
)
_gees, _trsyl, _potrf, _trtri = _lapack  # pyright: ignore[reportGeneralTypeIssues]


def _schur(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> tuple[Matrices, np.ndarray]:
    """A system in real Schur form, and the basis of that form."""
    if not np.isfinite(A).all():
        raise np.linalg.LinAlgError
    A, _, _, _, basis, _, _ = _gees(lambda *_: None, A)
    return (A, basis.T @ B, C @ basis), basis


def _shifted(A: np.ndarray, blur: float) -> np.ndarray:
    return A - blur * np.eye(len(A)) if blur else A


def _sylvester(
    left: np.ndarray, right: np.ndarray, term: np.ndarray, sides: str
) -> np.ndarray:
    """X with left X + X right + term = 0, for matrices in real Schur form. Each is
    transposed where `sides` has a T."""
    return -_trsyl(left, right, term, *sides)[0]


def _factor(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The upper Cholesky factor, which rounding does not leave singular, and its
    inverse."""
    floor = 10 * len(gram) * EPS * gram.diagonal()
    gram.flat[:: len(gram) + 1] += floor + EPS * floor.max()
    factor, failed = _potrf(gram)
    if failed:
        raise np.linalg.LinAlgError
    return factor, _trtri(factor)[0]


class _OutputNormal:
    """A model in output-normal states, whose A is in real Schur form."""

    def __init__(self, A: np.ndarray, B: np.ndarray, C: np.ndarray) -> None:
        (A, B, C), basis = _schur(A, B, C)
        root, inverse = _factor(_sylvester(A, A, C.T @ C, "TN"))
        self.A, self.B, self.C = root @ A @ inverse, root @ B, C @ inverse
        self.into, self.back = root @ basis.T, basis @ inverse

    @functools.cached_property
    def reach(self) -> tuple[np.ndarray, np.ndarray]:
        """√P transposed, and the inverse of that."""
        return _factor(_sylvester(self.A, self.A, self.B @ self.B.T, "NT"))

    def parts(self, other: Matrices) -> tuple[np.ndarray, np.ndarray]:
        """Z B₀ − B and C₀ − C Z, for another system in real Schur form."""
        cross = _sylvester(self.A, other[0], self.C.T @ other[2], "TN")
        return cross @ other[1] - self.B, other[2] - self.C @ cross

    def toward(self, other: Matrices) -> Float[np.ndarray, " freedoms"]:
        """The difference from such a system, projected on the freedoms."""
        in_b, beyond = self.parts(other)
        shared = _sylvester(other[0], self.A, other[1] @ self.B.T, "NT")
        return np.concatenate([in_b, beyond @ shared @ self.reach[1]], axis=None)

    def gradients(self) -> Matrices:
        """Those of each freedom in the A, B and C that were given.

        A change of A and C is one of the states, T, and a part X. Each freedom takes
        one solve with the adjoint of Aᵀ T + T A + δA + Cᵀ δC = 0.
        """
        A, B, C, into, back = self.A, self.B, self.C, self.into, self.back
        units = np.eye(B.size + C.size)
        of_b = units[:, : B.size].reshape(-1, *B.shape)
        of_c = units[:, B.size :].reshape(-1, *C.shape) @ self.reach[0]
        of_a = np.array([_sylvester(A, A, x, "NT") for x in of_b @ B.T - C.T @ of_c])
        return into.T @ of_a @ back.T, into.T @ of_b, (of_c + C @ of_a) @ back.T


class SystemTarget:
    """A stable system, from which the relative H2 error is taken.

    It is compared with each model along the line Re s = `blur`. There a resonance is at
    least that wide, and so draws a pole from afar.
    """

    def __init__(self, system: Matrices, blur: float = 0.0) -> None:
        self.blur, (A, B, C) = blur, system
        self._system = A, B, C = _schur(_shifted(A, blur), B, C)[0]
        self._gramian = _sylvester(A, A, B @ B.T, "NT")
        self._norm = np.sqrt(np.sum(C @ self._gramian * C))

    def near(self, system: Matrices, blur: float) -> "Target":
        """The target of the same kind for another system."""
        return SystemTarget(system, blur)

    def cost(self, model: _OutputNormal) -> float:
        """The squared relative error."""
        in_b, beyond = model.parts(self._system)
        squares = np.vdot(in_b, in_b) + np.vdot(beyond @ self._gramian, beyond)
        return abs(squares) / self._norm**2

    def projected(self, model: _OutputNormal) -> tuple[np.ndarray, np.ndarray]:
        """M and r for which a change f of the freedoms leaves the error r − M f, beside
        a part that no small change removes."""
        residual = model.toward(self._system)
        return np.eye(len(residual)) / self._norm, residual / self._norm


class SampleTarget(NamedTuple):
    """Samples of a transfer function, from which the relative RMS error is taken.

    At each point the model gives `gains` × C (s − A)⁻¹ B + D, with the best D. The
    gains are those of the bilinear transform, and `factors` the roots of the weights.
    """

    points: Complex[np.ndarray, " samples"]
    gains: Complex[np.ndarray, " samples"]
    values: Complex[np.ndarray, "samples outputs inputs"]
    factors: Float[np.ndarray, "samples outputs inputs"]
    blur: float = 0.0

    def near(self, system: Matrices, blur: float) -> "Target":
        """The target of the same kind for another system."""
        values = self._responses(_shifted(system[0], blur), *system[1:])
        return self._replace(values=values[0], blur=blur)

    def feedthrough(self, system: Matrices) -> np.ndarray:
        """The best D for a model."""
        return self._mean(self.values - self._responses(*system)[0])

    def cost(self, model: _OutputNormal) -> float:
        """The squared relative error."""
        misses = self.values - self._responses(model.A, model.B, model.C)[0]
        return float(np.sum(np.abs(self._weighted(misses)) ** 2))

    def projected(self, model: _OutputNormal) -> tuple[np.ndarray, np.ndarray]:
        """As `SystemTarget.projected`."""
        A, B, C = model.A, model.B, model.C
        values, resolvents = self._responses(A, B, C)
        seen, gains = C @ resolvents, self.gains[:, None, None]
        all_pass = np.eye(len(C)) - seen @ C.T
        states = gains * model.reach[1].T @ (resolvents @ B)
        of_b = np.einsum("kpi,mj->ijkpm", gains * seen, np.eye(B.shape[1]))
        of_c = np.einsum("kpq,klm->qlkpm", all_pass, states)
        rows = [
            x.reshape(-1, *values.shape) for x in (of_b, of_c, self.values - values)
        ]
        rows = self._weighted(np.concatenate(rows)).reshape(B.size + C.size + 1, -1)
        triangle = np.linalg.qr(np.hstack([np.real(rows), np.imag(rows)]).T, "r")
        triangle = np.pad(triangle, ((0, len(rows) - len(triangle)), (0, 0)))
        return triangle[:-1, :-1], triangle[:-1, -1]

    def _responses(
        self, A: np.ndarray, B: np.ndarray, C: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values of a system without D, and (s − A)⁻¹."""
        resolvents = np.linalg.inv(self.points[:, None, None] * np.eye(len(A)) - A)
        return self.gains[:, None, None] * (C @ resolvents @ B), resolvents

    def _mean(self, misses: np.ndarray) -> np.ndarray:
        weights = self.factors**2
        return np.sum(weights * np.real(misses), axis=-3) / weights.sum(axis=0)

    def _weighted(self, misses: np.ndarray) -> np.ndarray:
        """What the best D leaves of them, relative to the samples."""
        misses = misses - self._mean(misses)[..., None, :, :]
        return self.factors * misses / np.linalg.norm(self.factors * self.values)


Target = SystemTarget | SampleTarget


class Misfit:
    """The squared relative error of the model at the coordinates `x`. It is infinite if
    they overflow."""

    def __init__(self, form: Form, target: Target, x: np.ndarray) -> None:
        self._form, self._target, self.x = form, target, x
        try:
            A, B, C = form.matrices(x)
            self._model = _OutputNormal(_shifted(A, target.blur), B, C)
            cost = target.cost(self._model)
        except np.linalg.LinAlgError:
            cost = np.inf
        self.cost = float(cost) if np.isfinite(cost) else np.inf

    @functools.cached_property
    def linearized(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """J and r for which a step δx leaves the error r − J δx, and M."""
        try:
            metric, residual = self._target.projected(self._model)
            jacobian = self._form.pulled_back(self.x, *self._model.gradients())
        except np.linalg.LinAlgError:  # no input reaches some state
            count = self._form.freedoms
            return np.zeros((count, len(self.x))), np.zeros(count), np.eye(count) * 0
        return metric @ jacobian, residual, metric

    def residual_at(self, other: "Misfit") -> np.ndarray:
        """What r has become at another model, in the same directions."""
        (_, residual, metric), moved = self.linearized, other._model
        if not metric.any():
            return residual
        return residual - metric @ self._model.toward((moved.A, moved.B, moved.C))
