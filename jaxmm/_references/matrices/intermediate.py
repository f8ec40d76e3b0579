"""A small dense model that stands for a sparse plant: adaptive rational Krylov.

The search needs many H2 inner products with the plant, and sparse solves are
too slow for that. So a projection is grown greedily until it can stand in. Each round
samples the plant at the mirror images of the projection's poles, heaviest first,
skipping those that earlier points already pin down. What the projection missed there,
before it absorbed the sample, is the estimate of its error. An unstable pole of the
projection is sampled at close range, and kept only if the plant has it too.
"""

from typing import NamedTuple

import numpy as np

from ..._core.arrays import Matrices
from ..._core.errors import ReductionError
from ..._core.poles import kernel_norm, mirror, outward
from ..._core.transfer import host_transfer
from ..._numerics.shifted_sparse import ShiftedSolver
from .pencil import Pencil
from .rational_krylov import RationalKrylov
from .ritz import Ritz, ritz_of

# The projection's largest order. Its bases take 16 bytes times this for each state of
# the plant, and each round costs its cube; a plant that needs more gets a note.
MAX_STATES = 600
# Each unstable pole takes a factorization to confirm, and a state of the model.
_MAX_UNSTABLE = 100
# Rounds after which a projection that still misses its tolerance is used, with a note.
_MAX_ROUNDS = 60
# The largest |z| that is sampled. Further out, the Krylov vectors hardly differ.
FARTHEST = 1e3

# An unstable pole lighter than this share of the stable part is taken for rounding.
_HIDDEN = 1e-10


class Parts(NamedTuple):
    """The stable and the unstable part of a plant."""

    stable: Matrices
    unstable: Matrices
    error: float  # an estimate of the stable part's relative H2 error
    unresolved: bool  # whether some resonances kept as unstable may in truth be stable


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
    open: np.ndarray  # which unstable poles are yet to be confirmed or refuted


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
        # Real points many decades apart, among which any pole leaves a trace.
        rates = 1.371 * 10.0 ** np.arange(-6, 3, 2)
        both_ends = np.append(1 + rates, -1 - rates[1:3])
        for point in both_ends if self._discrete else pencil.rate * rates:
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
                self._absorb(plan.targets[index], tolerance, plan.open[index])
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
        distance = pencil.pole_distance(factors) if suspect and factors else np.nan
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
        return ritz_of(self._projection, origin + 1.0731 * middle)

    def _plan(self, ritz: Ritz) -> _SamplingPlan:
        poles = np.real(ritz.poles) + 1j * np.abs(np.imag(ritz.poles))
        discrete = self._discrete
        beside = poles + ritz.offsets * outward(poles, discrete)
        targets = np.where(ritz.unstable, beside, mirror(poles, discrete, FARTHEST))
        # A real point costs less, and serves as well for a pole that barely oscillates.
        blunt = np.abs(np.imag(targets)) < 0.2 * np.abs(targets - poles)
        targets = np.where(blunt, np.real(targets), targets)
        finite = np.abs(poles) <= self._pencil.radius
        stable, kernels = finite & ~ritz.unstable, kernel_norm(targets, discrete)
        if stable.any():
            self._norm = max(ritz.gains(stable, targets[stable]) * kernels[stable])
        norms = ritz.residues() / kernels * (np.abs(targets) if discrete else 1.0)
        examined, confirmed, faint = self._verdicts(ritz)
        weights = np.where(finite & ~faint, norms, 0.0) / (self._norm or 1.0)
        heavy = ritz.unstable & (weights > _HIDDEN)
        if np.sum(heavy & confirmed) > _MAX_UNSTABLE:
            raise ReductionError(
                f"The plant has over {_MAX_UNSTABLE} poles that are unstable or on the "
                "boundary, and a model would have to keep them all. Add damping, or "
                "stabilize the plant first."
            )
        kept, unexamined = heavy & confirmed, heavy & ~examined
        return _SamplingPlan(targets, weights, stable, kept, unexamined)

    def _verdicts(self, ritz: Ritz) -> np.ndarray:
        """Which unstable poles were sampled at close range, which of those the plant
        has too, and which show no more than rounding there, so are hidden."""
        verdicts = np.zeros((3, len(ritz.poles)), bool)
        for sample in self._samples:
            gaps = np.abs(ritz.poles[:, None] - [sample.point, np.conj(sample.point)])
            close = ritz.unstable & (gaps.min(axis=1) <= 3 * ritz.offsets)
            if close.any() and not np.isnan(sample.pole_distance):
                gain = ritz.gains(close, np.array([sample.point]))[0]
                verdicts[0] |= close
                verdicts[1] |= close & (sample.pole_distance <= 10 * ritz.offsets)
                verdicts[2, close] = gain <= 4 * sample.rounding
        return verdicts

    def _scores(self, plan: _SamplingPlan, tolerance: float) -> np.ndarray:
        """The share of the norm that each pole has, and that no sample has checked."""
        leftovers = np.array([sample.leftover for sample in self._samples])
        points = self._points[leftovers <= 10 * self._floor(tolerance)]
        scores = plan.weights * _unchecked(plan.targets, points, self._discrete)
        # However light it is, an unstable pole must be confirmed or refuted.
        urgent = np.maximum(plan.weights, 2 * tolerance)
        return np.where(plan.stable, scores, np.where(plan.open, urgent, 0.0))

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
        stable, unstable = ritz.part(plan.stable), ritz.part(plan.kept)
        points = self._points
        values = np.array([sample.value for sample in self._samples])
        for part in (stable, unstable):
            values = values - host_transfer(*part, None, points, self._discrete)
        # Beside a kept pole, the last digits of that pole swamp everything else.
        gaps = np.abs(points[:, None] - ritz.poles[plan.kept])
        rounding = gaps**-2.0 @ (ritz.residues() * ritz.offsets)[plan.kept]
        rounding += [4 * sample.rounding for sample in self._samples]
        misses = np.maximum(np.linalg.norm(values, axis=(1, 2)) - rounding, 0.0)
        worst = self._relative([max(misses * kernel_norm(points, self._discrete))])
        unproven = np.where(plan.stable, scores, plan.weights)[~plan.kept]
        error = np.linalg.norm([self._miss, worst, *unproven])
        unresolved = np.any(ritz.unresolved() & plan.kept)
        return Parts(stable, unstable, float(error), bool(unresolved))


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
