"""A small dense model that stands for a sparse plant: adaptive rational Krylov.

The search needs many H2 inner products with the plant, and sparse solves are
too slow for that. So a projection is grown greedily until it can stand in. Each round
samples the plant at the mirror images of the projection's poles, heaviest first,
skipping those that earlier points already pin down. What the projection missed there,
before it absorbed the sample, is the estimate of its error. An unstable pole of the
projection is sampled at close range, and kept only if the plant has it too.

`RationalKrylov` is the projection. The directions at each point are tangential, and
chosen as those in which the projection misses the plant most. Whole blocks would spend
states on channels that are matched.

`Ritz` holds its poles, the Ritz values. First-order perturbation bounds say which of
them rounding could make unstable. `Intermediate` chooses the points.
"""

import functools
from typing import NamedTuple, cast

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Complex, Float

from .._numerics import EPS, OFF_ROUND
from .._numerics.shifted_sparse import ShiftedSolver
from .._numerics.sparse_lu import SparseLU
from .arrays import Matrices
from .errors import ReductionError
from .pencil import Pencil, Sample
from .poles import kernel_norm, mirror, outward, stability_margin
from .rigid_body import damped_rigid_poles
from .schur import split_spectrum
from .transfer import host_transfer

# What is left of a unit vector outside a basis is rounding if it is shorter than this.
_DEPENDENT = 1e-13

_lengths = functools.partial(np.linalg.norm, axis=1)

# The projection's largest order. Its bases take 16 bytes times this for each state of
# the plant, and each round costs its cube; a plant that needs more gets a note.
MAX_STATES = 600
# Each unstable pole takes a factorization to confirm, and a state of the model.
_MAX_UNSTABLE = 100
# Rounds after which a projection that still misses its tolerance is used, with a note.
_MAX_ROUNDS = 60
# The largest |z| that is sampled. Further out, the Krylov vectors hardly differ.
FARTHEST = 1e3
# The first points, as shares of the plant's typical rate. They are real, not round, and
# many decades apart, so that any pole leaves a trace among them.
_FIRST_POINTS = 1.371 * 10.0 ** np.arange(-6, 3, 2)
# An unstable pole lighter than this share of the stable part is taken for rounding.
_HIDDEN = 1e-10


class Miss(NamedTuple):
    """The largest gain of the projection's error at a point, beyond rounding."""

    before: float
    after: float


class RationalKrylov:
    """The system (Wᵀ E V, Wᵀ A V, Wᵀ B, C V), for orthonormal V and W.

    It matches the plant and its slope at each point and direction it has absorbed.
    """

    def __init__(self, pencil: Pencil) -> None:
        self.pencil = pencil
        # The bases are stored as rows, so that those in use are contiguous.
        self._rows = np.zeros((2, 0, len(pencil.B)))
        self.A, self.E = np.zeros((0, 0)), np.zeros((0, 0))
        self.B, self.C = pencil.B[:0], pencil.C[:, :0]

    @property
    def order(self) -> int:
        return len(self.A)

    @property
    def V(self) -> Float[np.ndarray, "states order"]:
        return self._rows[0, : self.order].T

    @property
    def W(self) -> Float[np.ndarray, "states order"]:
        return self._rows[1, : self.order].T

    def transfer(self, point: complex) -> np.ndarray:
        """The strictly proper part of the transfer function."""
        point = point if point.imag else point.real
        pencil = point * self.E - self.A
        try:
            return self.C @ np.linalg.solve(pencil, self.B)
        except np.linalg.LinAlgError:
            # Slow poles may be lost in the rounding of fast ones.
            return self.C @ np.linalg.lstsq(pencil, self.B)[0]

    def absorb(self, sample: Sample, threshold: float, room: int) -> Miss:
        """Match the sample in each direction in which it is missed by over `threshold`.

        The directions are the singular vectors of the miss, on which the Schur
        complement of the grown pencil is diagonal: it cannot become singular here.
        """
        miss = sample.value - self.transfer(sample.point)
        outputs, gains, inputs = np.linalg.svd(miss, full_matrices=False)
        rounding = 4 * np.linalg.norm(sample.rounding) + 1e-14 * gains[0]
        count = int(np.sum(gains > max(threshold, rounding)))
        count = min(count, max(room, 0) // (2 if sample.point.imag else 1))
        if count:
            right = _new_directions(self.V, sample.right @ inputs[:count].conj().T)
            left = _new_directions(self.W, sample.left @ outputs[:, :count].conj())
            width = min(right.shape[1], left.shape[1])
            self._extend(right[:, :width], left[:, :width])
        gains = np.maximum(np.append(gains, 0.0) - rounding, 0.0)
        return Miss(gains[0], gains[count])

    def _extend(self, right: np.ndarray, left: np.ndarray) -> None:
        old, new = self.order, self.order + right.shape[1]
        if new > self._rows.shape[1]:
            rows = np.empty((2, 2 * new, len(right)))
            rows[:, :old] = self._rows[:, :old]
            self._rows = rows
        self._rows[0, old:new], self._rows[1, old:new] = right.T, left.T
        A, E = self.pencil.A, self.pencil.E
        columns = np.hsplit(self._rows[1, :new] @ np.hstack([A @ right, E @ right]), 2)
        rows = np.vsplit(np.hstack([A.T @ left, E.T @ left]).T @ self.V, 2)
        self.A = np.hstack([np.vstack([self.A, rows[0]]), columns[0]])
        self.E = np.hstack([np.vstack([self.E, rows[1]]), columns[1]])
        self.B = np.vstack([self.B, left.T @ self.pencil.B])
        self.C = np.hstack([self.C, self.pencil.C @ right])


def _new_directions(basis: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Orthonormal real columns for what `vectors` add to `basis`, largest first."""
    vectors = vectors / np.linalg.norm(vectors, axis=0)
    if np.iscomplexobj(vectors):
        vectors = np.hstack([np.real(vectors), np.imag(vectors)])
    rest = vectors - basis @ (basis.T @ vectors)
    Q, R, _ = map(np.asarray, scipy.linalg.qr(rest, mode="economic", pivoting=True))
    rest = Q[:, np.abs(np.diag(R)) > _DEPENDENT]
    return np.linalg.qr(rest - basis @ (basis.T @ rest))[0]


class Ritz(NamedTuple):
    """A projection as C (I + (s − shift) M)⁻¹ B, and its poles.

    The eigenvalues of M are 1/(shift − pole). With the shift amid the poles, both the
    slowest and the fastest keep their digits, and a singular Wᵀ E V does no harm.
    """

    M: Float[np.ndarray, "order order"]
    B: Float[np.ndarray, "order inputs"]
    C: Float[np.ndarray, "outputs order"]
    shift: float
    discrete: bool
    poles: Complex[np.ndarray, " order"]
    # Which poles are unstable, or on the boundary to working precision.
    unstable: Bool[np.ndarray, " order"]
    # How near each pole the plant can be sampled, clear of rounding.
    offsets: Float[np.ndarray, " order"]
    # With `outputs`, the factors of each pole's residue.
    inputs: Complex[np.ndarray, "order inputs"]
    outputs: Complex[np.ndarray, "order outputs"]

    def residues(self) -> Float[np.ndarray, " order"]:
        """The size of each pole's residue."""
        return _lengths(self.inputs) * _lengths(self.outputs)

    def unresolved(self) -> Bool[np.ndarray, " order"]:
        """Which resonances are on the boundary only since rounding hides their side."""
        sizes = np.abs(np.imag(self.poles))
        uncertain = (1e-3 * sizes < self.offsets) & (self.offsets < 10 * sizes)
        return self.unstable & uncertain

    def gains(self, chosen: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The size at each point of the chosen poles' part of the transfer function."""
        inputs, outputs = self.inputs[chosen], self.outputs[chosen].T
        gaps = points[:, None] - self.poles[chosen]
        return np.array([np.linalg.norm((outputs / gap) @ inputs) for gap in gaps])

    def part(self, chosen: np.ndarray) -> Matrices:
        """(A, B, C) for the chosen poles' part, by Schur vectors: poles may repeat."""
        if not chosen.any():
            return np.zeros((0, 0)), self.B[:0], self.C[:, :0]
        values = 1 / (self.shift - self.poles)

        def is_chosen(real: float, imag: float) -> bool:
            value = complex(real, abs(imag))
            index = np.argmin(np.abs(values - value))
            if not chosen[index] or self.unstable[index]:
                return chosen[index]
            # Found a second time, an uncertain pole may have crossed the boundary.
            pole = np.array(self.shift - 1 / value)
            return bool(stability_margin(pole, self.discrete) > 0)

        M, B, C = split_spectrum((self.M, self.B, self.C), is_chosen)[0]
        inverse = np.linalg.inv(M)
        return self.shift * np.eye(len(M)) - inverse, inverse @ B, C


def ritz_of(projection: RationalKrylov, shift: float) -> Ritz:
    """The poles of a projection, found about a real `shift` that is not one of them."""
    # V and W may be nearly orthogonal, as they are for a flow that carries the input
    # far from the output. Sharing the inverse between the two sides keeps M small.
    before, sizes, after = np.linalg.svd(shift * projection.E - projection.A)
    roots = np.sqrt(np.maximum(sizes, EPS * sizes.max(initial=0)))
    before, after = (before / roots).T, after.T / roots
    M = before @ projection.E @ after
    B, C = before @ projection.B, projection.C @ after
    values, right = np.linalg.eig(M)
    values, left = values.astype(complex), np.linalg.inv(right)
    noise = EPS * np.linalg.norm(M, 1)
    values[np.abs(values) < noise] = noise
    poles = shift - 1 / values
    # The rows of `duals` are left eigenvectors y of the pencil, with yᵀ E x = 1.
    duals = left @ before / values[:, None]
    own = noise * _lengths(left) / np.abs(values) ** 2
    uncertainty = 5 * own + _plant_uncertainty(projection, poles, after @ right, duals)
    discrete = projection.pencil.dt is not None
    margins = stability_margin(poles, discrete)
    on_boundary = _on_boundary(projection.pencil, poles, uncertainty)
    close = np.clip(100 * uncertainty, 1e-6 * abs(margins), 1e-3 * abs(margins))
    unstable = on_boundary | (margins <= 0)
    offsets = np.where(on_boundary, 100 * uncertainty, close)
    residues = left @ B / values[:, None], (C @ right).T
    return Ritz(M, B, C, shift, discrete, poles, unstable, offsets, *residues)


def _plant_uncertainty(
    projection: RationalKrylov, poles: np.ndarray, right: np.ndarray, duals: np.ndarray
) -> np.ndarray:
    """How far rounding the entries of A and E could move each pole."""
    pencil = projection.pencil
    A, E = abs(pencil.A), abs(pencil.E)
    norms = A.sum(axis=0).max() + np.abs(poles) * E.sum(axis=0).max()
    bounds = EPS * norms * _lengths(duals) * _lengths(right.T)
    # Entry by entry the bound is sharper but costs more, so is taken where it matters.
    margins = np.abs(stability_margin(poles, bool(pencil.dt)))
    for j in np.flatnonzero(margins <= 10 * bounds):
        x, y = _lifted(projection.V, right[:, j]), _lifted(projection.W, duals[j])
        bounds[j] = EPS * y @ (A @ x + abs(poles[j]) * (E @ x))
    return bounds


def _lifted(basis: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return np.hypot(basis @ np.real(vector), basis @ np.imag(vector))


def _on_boundary(
    pencil: Pencil, poles: np.ndarray, uncertainty: np.ndarray
) -> np.ndarray:
    """Which poles lie on the boundary of stability, to working precision.

    The poles of a convective plant are very uncertain and yet safely stable. So the
    plant is asked whether it is singular at the nearest point of the boundary.
    """
    margins = np.abs(stability_margin(poles, bool(pencil.dt)))
    upper = np.real(poles) + 1j * abs(np.imag(poles))
    nearest = np.exp(1j * np.angle(upper)) if pencil.dt else 1j * np.imag(upper)
    found = margins <= np.minimum(2 * uncertainty, 1e-4 * (pencil.rate + abs(poles)))
    for point in np.unique(nearest[found]):
        if pencil.sensitivity(point) < 1e-3:
            found[nearest == point] = False
    return found


class Parts(NamedTuple):
    """The stable and the unstable part of a plant."""

    stable: Matrices
    unstable: Matrices
    error: float  # an estimate of the stable part's relative H2 error
    unresolved: bool  # whether some resonances kept as unstable may in truth be stable
    rigid: bool  # whether the unstable part holds damped rigid-body motion


class _Evaluation(NamedTuple):
    """What is remembered of a sample."""

    point: complex
    value: np.ndarray
    rounding: float
    leftover: float  # the H2 error that the projection was left to show there
    pole_distance: float  # how far the plant's nearest pole is, where one was suspected


class _SamplingPlan(NamedTuple):
    """For each pole of a projection, where to sample it and its share of the norm."""

    targets: np.ndarray
    weights: np.ndarray
    stable: np.ndarray
    kept: np.ndarray  # which poles are unstable ones that the plant is known to have
    rigid: np.ndarray  # which stable poles go with those, as rigid-body motion
    unexamined: np.ndarray  # which unstable poles are yet to be confirmed or refuted


class Intermediate:
    """The adaptive projection of one plant."""

    def __init__(self, pencil: Pencil, solver: ShiftedSolver) -> None:
        self._pencil, self._solver = pencil, solver
        self._discrete = pencil.dt is not None
        self._projection = RationalKrylov(pencil)
        self._random = np.random.default_rng(0)
        self._samples: list[_Evaluation] = []
        # A lower bound on the stable part's H2 norm, and the last round's error.
        self._norm, self._miss = 0.0, np.inf
        both_ends = np.append(1 + _FIRST_POINTS, -1 - _FIRST_POINTS[1:3])
        for point in both_ends if self._discrete else pencil.rate * _FIRST_POINTS:
            self._norm = max(self._norm, self._absorb(complex(point), 1e-9))

    @property
    def is_full(self) -> bool:
        """Whether the projection may grow no more."""
        return self._projection.order >= MAX_STATES

    @property
    def _points(self) -> np.ndarray:
        return np.array([sample.point for sample in self._samples], complex)

    def refined(self, tolerance: float) -> Parts:
        """Grow until the relative error seems below `tolerance`, or is stuck."""
        rounds, grown = 0, True
        while True:
            ritz = self._ritz()
            plan = self._plan(ritz)
            scores = self._scores(plan, tolerance)
            # If a round added nothing, what is still missed is rounding.
            settled = self._miss <= tolerance or not grown
            stuck = self.is_full or rounds == _MAX_ROUNDS
            if stuck or (settled and np.all(scores <= tolerance)):
                return self._parts(ritz, plan, scores)
            order = self._projection.order
            misses = [
                self._absorb(plan.targets[index], tolerance, plan.unexamined[index])
                for index in self._choose(plan, scores, tolerance)
            ]
            misses.append(self._absorb(self._spot_check(ritz), tolerance))
            self._miss = self._relative(misses)
            rounds, grown = rounds + 1, self._projection.order > order

    def check(self, points: np.ndarray, tolerance: float) -> float:
        """Absorb the plant at points, and give the relative error that they showed."""
        return self._relative([self._absorb(point, tolerance) for point in points])

    def _relative(self, misses: list[float]) -> float:
        return float(np.linalg.norm(misses)) / (self._norm or 1.0)

    def _absorb(self, point: complex, tolerance: float, suspect: bool = False) -> float:
        pencil = self._pencil
        # Only the factors at a point can show whether the plant has a pole beside it.
        solve = self._solver.direct if suspect else self._solver.solve
        try:
            solution = solve(point)
        except np.linalg.LinAlgError:
            point = point + 1e-7 * (abs(point) or pencil.rate)
            solution = solve(point)
        sample, factors = pencil.sample(point, solution), solution.factors
        weight = float(kernel_norm(np.array(point), self._discrete))
        room = MAX_STATES + 20 - self._projection.order
        miss = self._projection.absorb(sample, self._floor(tolerance) / weight, room)
        distance = np.nan
        if suspect:
            distance = pencil.pole_distance(cast(SparseLU, factors))
        errors = float(np.linalg.norm(sample.rounding)), weight * miss.after
        self._samples.append(_Evaluation(point, sample.value, *errors, distance))
        # Beside a pole the miss tells where that pole is, and nothing of the norm.
        return 0.0 if suspect else weight * miss.before

    def _floor(self, tolerance: float) -> float:
        # A resonance that no pole stands for yet shows only faintly at other points.
        return 1e-3 * tolerance * self._norm

    def _ritz(self) -> Ritz:
        # Amid the points, but not at one: one beside an unstable pole is nearly a pole.
        origin = 1.0 if self._discrete else 0.0
        distances = np.maximum(abs(self._points - origin), 1e-8 * self._pencil.rate)
        middle = np.sqrt(distances.min() * distances.max())
        return ritz_of(self._projection, origin + OFF_ROUND * middle)

    def _plan(self, ritz: Ritz) -> _SamplingPlan:
        poles = np.real(ritz.poles) + 1j * np.abs(np.imag(ritz.poles))
        discrete = self._discrete
        beside = poles + ritz.offsets * outward(poles, discrete)
        targets = np.where(ritz.unstable, beside, mirror(poles, discrete, FARTHEST))
        # A real point costs less, and serves as well for a pole that barely oscillates.
        well_damped = np.abs(np.imag(targets)) < 0.2 * np.abs(targets - poles)
        targets = np.where(well_damped, np.real(targets), targets)
        finite = np.abs(poles) <= self._pencil.radius
        stable, kernels = finite & ~ritz.unstable, kernel_norm(targets, discrete)
        examined, confirmed, hidden = self._unstable_evidence(ritz)
        rigid = damped_rigid_poles(ritz.poles, stable, confirmed, ritz.part, discrete)
        if (rest := stable & ~rigid).any():
            self._norm = max(ritz.gains(rest, targets[rest]) * kernels[rest])
        norms = ritz.residues() / kernels * (np.abs(targets) if discrete else 1.0)
        weights = np.where(finite & ~hidden, norms, 0.0) / (self._norm or 1.0)
        heavy = ritz.unstable & (weights > _HIDDEN)
        if np.sum(heavy & confirmed) > _MAX_UNSTABLE:
            raise ReductionError(
                f"The plant has over {_MAX_UNSTABLE} poles that are unstable or on the "
                "boundary, and a model would have to keep them all. Add damping, or "
                "stabilize the plant first."
            )
        kept, unexamined = heavy & confirmed, heavy & ~examined
        return _SamplingPlan(targets, weights, stable, kept, rigid, unexamined)

    def _unstable_evidence(self, ritz: Ritz) -> np.ndarray:
        """Which unstable poles were sampled at close range, which of those the plant
        has too, and which show no more than rounding there, so are hidden."""
        evidence = np.zeros((3, len(ritz.poles)), bool)
        for sample in self._samples:
            gaps = np.abs(ritz.poles[:, None] - [sample.point, np.conj(sample.point)])
            close = ritz.unstable & (gaps.min(axis=1) <= 3 * ritz.offsets)
            if close.any() and not np.isnan(sample.pole_distance):
                gain = ritz.gains(close, np.array([sample.point]))[0]
                evidence[0] |= close
                evidence[1] |= close & (sample.pole_distance <= 10 * ritz.offsets)
                evidence[2, close] = gain <= 4 * sample.rounding
        return evidence

    def _scores(self, plan: _SamplingPlan, tolerance: float) -> np.ndarray:
        """The share of the norm that each pole has, and that no sample has checked."""
        leftovers = np.array([sample.leftover for sample in self._samples])
        points = self._points[leftovers <= 10 * self._floor(tolerance)]
        scores = plan.weights * _unchecked(plan.targets, points, self._discrete)
        # However light it is, an unstable pole must be confirmed or refuted.
        at_least = np.maximum(plan.weights, 2 * tolerance)
        return np.where(plan.stable, scores, np.where(plan.unexamined, at_least, 0.0))

    def _choose(
        self, plan: _SamplingPlan, scores: np.ndarray, tolerance: float
    ) -> list[int]:
        chosen: list[int] = []
        while len(chosen) < 3 + len(self._samples) // 4 and np.any(scores > tolerance):
            chosen.append(int(np.argmax(scores)))
            point = plan.targets[chosen[-1:]]
            scores = scores * _unchecked(plan.targets, point, self._discrete)
        return chosen

    def _spot_check(self, ritz: Ritz) -> complex:
        """A point near the boundary that owes little to the poles found so far."""
        poles = ritz.poles[np.abs(ritz.poles) <= self._pencil.radius]
        sizes = np.abs(np.log(poles + 1e-300) if self._discrete else poles)
        sizes = sizes[sizes > 1e-12 * self._pencil.rate]
        size = self._random.choice(sizes) if len(sizes) else self._pencil.rate
        point = size * 2 ** self._random.uniform(-1, 1) * (0.1 + 1j)
        return np.exp(point * min(1, 3 / abs(point))) if self._discrete else point

    def _parts(self, ritz: Ritz, plan: _SamplingPlan, scores: np.ndarray) -> Parts:
        """The projection less its spurious poles, judged again on every sample."""
        kept = plan.kept | plan.rigid
        stable, unstable = ritz.part(plan.stable & ~kept), ritz.part(kept)
        points = self._points
        values = np.array([sample.value for sample in self._samples])
        for part in (stable, unstable):
            values = values - host_transfer(*part, None, points, self._discrete)
        # Beside a kept pole, the last digits of that pole swamp everything else.
        gaps = np.abs(points[:, None] - ritz.poles[kept])
        rounding = gaps**-2.0 @ (ritz.residues() * ritz.offsets)[kept]
        rounding += [4 * sample.rounding for sample in self._samples]
        misses = np.maximum(np.linalg.norm(values, axis=(1, 2)) - rounding, 0.0)
        worst = self._relative([max(misses * kernel_norm(points, self._discrete))])
        unproven = np.where(plan.stable, scores, plan.weights)[~plan.kept]
        error = np.linalg.norm([self._miss, worst, *unproven])
        unresolved = np.any(ritz.unresolved() & plan.kept)
        flags = bool(unresolved), bool(plan.rigid.any())
        return Parts(stable, unstable, float(error), *flags)


def _unchecked(targets: np.ndarray, points: np.ndarray, discrete: bool) -> np.ndarray:
    """The share of an error that survives at each target, if it has double zeros at the
    points and their conjugates: the square of their Blaschke product."""
    points = np.append(points, points[np.imag(points) != 0].conj())
    near = np.abs(targets[:, None] - points)
    if discrete:
        far = np.abs(1 - targets[:, None] * points.conj())
    else:
        far = np.abs(targets[:, None] + points.conj())
    return np.prod(near / np.maximum(far, near + 1e-300), axis=1) ** 2
