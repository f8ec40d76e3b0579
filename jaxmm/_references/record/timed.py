"""Fits at the true times of a record whose steps are uneven.

Resampling blurs such a record, and on a logarithmic grid it hides whole decades. So the
last descent is on the simulation error at the samples themselves: SciPy's trust-region
method moves the poles, with B, D, the offsets and any initial states projected out.

Where many steps are far shorter than those of the resampled record, that record cannot
suggest the fast poles either. Models are then also grown a mode at a time, each put
where a scan of all rates lowers the error most.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..._core.arrays import Quadruple
from ..._core.discretization import Hold
from ..._fitting.significance import RESOLUTION, independent_samples, is_better
from ..._plants.record import Run
from .simulation import filtered, modes

# The most samples × regressors × parameters for which a descent is worth its time.
_AFFORDABLE = 2e7
# A grid is graded if this share of its steps is under a quarter of the resampled one.
_GRADED = 0.1
# The rates in a decade at which a new mode is tried, and the dampings of a new pair.
_SCAN, _DAMPINGS = 3, (0.5, 0.1)
# Models stop growing once this many orders in a row were not worth their parameters,
# or at this relative error. A smooth curve would take ever more modes, at a cubic cost.
_PATIENCE, _RESOLVED = 2, 1e-4


class TimedFit(NamedTuple):
    """A model in continuous time, and its misfit at each sample that is not missing."""

    system: Quadruple
    residual: np.ndarray

    @property
    def cost(self) -> float:
        return float(np.mean(self.residual**2))

    def beats(self, plainer: "TimedFit", parameters: int) -> bool:
        """Whether the BIC prefers this fit, which has more parameters."""
        outputs = len(self.system[2])
        count = independent_samples(self.residual, self.cost + RESOLUTION, outputs)
        return is_better(self.cost, plainer.cost, parameters, count)


def is_affordable(runs: Sequence[Run], order: int) -> bool:
    """Whether a fit at the true times takes seconds rather than minutes."""
    equations, outputs = sum(run.y.size for run in runs), runs[0].y.shape[1]
    regressors = order * (runs[0].u.shape[1] + 1)
    return equations * regressors * outputs * (order + outputs) <= _AFFORDABLE


def is_graded(runs: Sequence[Run], step: float) -> bool:
    """Whether the samples show much that an even grid of this step cannot."""
    if runs[0].times is None:
        return False
    steps = np.concatenate([np.diff(np.asarray(run.times)) for run in runs])
    return bool(np.quantile(steps, _GRADED) < step / 4)


class TimedFits:
    """The fits to one record.

    Args:
        runs: Its experiments, with time in steps of the resampled record.
        hold: What the input does between samples.
        feedthrough: Whether a model may have a D, which it keeps if the BIC is for it.
        at_rest: Whether each run starts from the state zero, and not from a free one.
    """

    def __init__(
        self, runs: Sequence[Run], hold: Hold, feedthrough: bool, at_rest: bool
    ) -> None:
        self._runs, self._feedthrough, self._at_rest = runs, feedthrough, at_rest
        self._hold: Hold = hold
        clocks = [np.asarray(run.times) for run in runs]
        self._length = max(np.ptp(times) for times in clocks)
        self._shortest = min(np.diff(times).min() for times in clocks)
        self._grown = functools.cache(self._grow)

    def best(self, start: Quadruple) -> Quadruple:
        """The model of least error that has the order of `start`."""
        A, _, C, _ = start
        fits = [self._descended(A, C, self._feedthrough)]
        if is_graded(self._runs, 1.0):
            fits.append(self._grown(len(A)))
        rich = min(fits, key=lambda fit: fit.cost)
        if not self._feedthrough:
            return rich.system
        plain = self._descended(rich.system[0], rich.system[2], feedthrough=False)
        return (rich if rich.beats(plain, rich.system[3].size + 1) else plain).system

    def significant_order(self, most: int) -> int:
        """The order, up to `most`, at which the BIC of the grown models is least."""
        inputs, outputs = self._runs[0].u.shape[1], self._runs[0].y.shape[1]
        each = inputs + outputs + len(self._runs) * (not self._at_rest)
        best = 1
        for order in range(2, most + 1):
            enough = order > best + _PATIENCE or self._grown(best).cost < _RESOLVED**2
            if enough or not is_affordable(self._runs, order):
                break
            if self._grown(order).beats(self._grown(best), each * (order - best)):
                best = order
        return best

    def _grow(self, order: int) -> TimedFit:
        """From the model with one pole fewer, or from that with one pair fewer."""
        scanned = (
            self._regress(*pair, self._feedthrough)
            for size in (1, 2)[:order]
            for pair in self._with_one_more_mode(order - size, size)
        )
        A, _, C, _ = min(scanned, key=lambda fit: fit.cost).system
        return self._descended(A, C, self._feedthrough)

    def _with_one_more_mode(
        self, order: int, size: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The (A, C) of a grown model with `size` more states, at each rate."""
        outputs = self._runs[0].y.shape[1]
        A, C = np.zeros((0, 0)), np.zeros((outputs, 0))
        if order:
            A, _, C, _ = self._grown(order).system
        lines = np.random.default_rng(order).normal(size=(outputs, size))
        decades = np.log10(self._length / self._shortest)
        count = int(size * _SCAN * decades) + 2
        blocks = [[[-1.0]]] if size == 1 else [[[-z, 1], [-1, -z]] for z in _DAMPINGS]
        for rate in np.geomspace(1 / self._length, 1 / self._shortest, count):
            for block in blocks:
                joined = scipy.linalg.block_diag(A, rate * np.array(block))
                yield np.asarray(joined), np.hstack([C, lines])

    def _descended(self, A: np.ndarray, C: np.ndarray, feedthrough: bool) -> TimedFit:
        """The nearest minimum. A step adds K C to A, as a relocation of poles does."""
        import scipy.optimize  # slow to import, and seldom needed

        A, C, rates = _in_modal_states(A, C)
        (outputs, order), start = C.shape, self._regress(A, C, feedthrough)
        slowest, fastest = 1e-5 / self._length, 10 / self._shortest
        scale = np.linalg.norm(start.residual) + 1e-300

        def moved(step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            injection, mixing = np.vsplit(step.reshape(-1, outputs), [order])
            # Each pole moves in proportion to its size, however many decades they span.
            injected = A + rates[:, None] * injection @ C
            return injected, C + (mixing @ C if outputs > 1 else 0)

        def residual(step: np.ndarray) -> np.ndarray:
            A, C = moved(step)
            decays = -np.real(np.linalg.eigvals(A))
            highest = max(fastest, 2 * rates.max())
            if step.any() and not slowest < decays.min() <= decays.max() < highest:
                return np.ones(len(start.residual))
            return self._regress(A, C, feedthrough).residual / scale

        origin = np.zeros((order + outputs * (outputs > 1)) * outputs)
        step = scipy.optimize.least_squares(
            residual, origin, max_nfev=40, ftol=1e-4, gtol=1e-15
        ).x
        return self._regress(*moved(step), feedthrough)

    def _regress(self, A: np.ndarray, C: np.ndarray, feedthrough: bool) -> TimedFit:
        """The model with the best B and D for A and C."""
        poles, right, left, *_ = modes(A, C)
        residues = left.T[:, :, None] * right[:, None]
        (outputs, order), inputs = C.shape, self._runs[0].u.shape[1]
        identity, rows = np.eye(outputs), []
        for run in self._runs:
            paths = np.tensordot(filtered(poles, run, self._hold), residues, (0, 0))
            *driven, free = np.real(paths).reshape(inputs + 1, -1, order)
            offsets, known = (
                np.tile(identity, (len(run.u), 1)),
                ~np.isnan(run.y.ravel()),
            )
            own = offsets if self._at_rest else np.hstack([free, offsets])
            direct = [np.kron(run.u, identity)] if feedthrough else []
            shared = np.hstack([*driven, *direct, run.y.reshape(-1, 1)])[known]
            basis = np.linalg.qr(own[known])[0]
            rows.append(shared - basis @ (basis.T @ shared))
        matrix, target = np.hsplit(np.vstack(rows), [-1])
        sizes = np.linalg.norm(matrix, axis=0) + 1e-300
        gains = np.linalg.lstsq(matrix / sizes, target[:, 0])[0] / sizes
        B, D = np.split(gains, [inputs * order])
        D = D.reshape(inputs, outputs).T if feedthrough else np.zeros((outputs, inputs))
        system = A, B.reshape(inputs, order).T, C, D
        return TimedFit(system, target[:, 0] - matrix @ gains)


def _in_modal_states(
    A: np.ndarray, C: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A and C in real modal states of like effect, and the size of each one's pole."""
    form = modes(A, C)
    sizes = np.linalg.norm(form.C, axis=0) + 1e-100
    # With as much of each mode in B as in C, the blocks keep these sizes.
    unit = form._replace(B=np.ones((len(A), 1)), C=form.C / sizes)
    diagonal, across, _, C = unit.in_real_blocks()
    return np.diag(diagonal) + np.diag(across)[:, ::-1], C, np.hypot(diagonal, across)
