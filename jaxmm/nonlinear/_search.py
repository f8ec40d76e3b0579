"""From data to a model: the linear fit, several starts, and the choice among them.

Each start is the linear model with random units whose output weights are zero. So its
first step fits an output map to the linear states, which is the plant's moment, and the
state equation's terms beside it. The starts descend in rounds, and after each the error
on held-out samples drops the worse ones.
"""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._core.arrays import to_device
from .._core.errors import ModelWarning
from .._methods.fit import Fit
from .._plants.record import Record
from .._search.reduce.reduce import reduce as reduce_linear
from ._data import BLOCKS, SEGMENT, Data, output_limits, relative_errors, replayed
from ._descent import Descent, Segments, Unknowns, decay_rates, flat, simulated
from ._equations import Weights
from ._model import Model

# The standard deviation of a unit's argument, for each start in turn.
_WIDTHS = (0.8, 1.4, 0.5)
# A segment lasts at least this many of the linear model's longest time constants.
_TIME_CONSTANTS = 8
# The steps between two looks at the held-out samples.
_STEPS = 10
# The work of a search, in entries of the Jacobian times states and outputs. It sets the
# number of those looks, between the two limits.
_WORK, _FEWEST_LOOKS, _MOST_LOOKS = 3e9, 8, 60
# In those terms, the work of the stages of one step in continuous time.
_STAGES_WORK = 1200
# The search ends at this error. A start ends after so many looks in a row that gain
# less than this share on the held-out samples.
_GOOD_ENOUGH, _PATIENCE, _LEAST_GAIN = 1e-4, 2, 0.005
# A record's best models are fitted again to all of it: one for so many looks of the
# search, and each for at most so many looks.
_LOOKS_PER_REFIT, _MOST_REFIT_LOOKS = 10, 3
# The most by which overfitting raises the ridge.
_MOST_INFLATION = 30.0


class Candidate(NamedTuple):
    """A model, its outputs for all the data, and its relative errors."""

    unknowns: Unknowns
    model: Model
    outputs: np.ndarray
    error: float
    fitted_error: float


def weight_count(order: int, inputs: int, outputs: int, units: int) -> int:
    """The number of weights in a model."""
    linear = (order + outputs) * (order + inputs) + outputs
    return linear + units * (2 * order + inputs + outputs + 1)


class Search:
    """The fits of one order to some data. `on_step` is called after each step."""

    def __init__(
        self, data: Data, order: int, units: int, on_step: Callable[[], None]
    ) -> None:
        self.data, self.order, self.units, self._on_step = data, order, units, on_step
        self._discrete, self._limits = data.horizon is None, output_limits(data)
        self._u_scale, self._y_scale = data.u.std(axis=0), np.nanstd(data.y, axis=0)
        self._y0 = np.nanmean(data.y, axis=0) if data.y0 is None else data.y0
        self._no_limits = np.outer([-np.inf, np.inf], np.ones(len(self._y0)))
        A, B, C, D = self._linear_start()
        longest = max(len(trace.u) for trace in data.traces)
        memory = _TIME_CONSTANTS / decay_rates(A, self._discrete)[0].min()
        pieces = max(int(longest / max(memory, SEGMENT)), 1)
        self._length = math.ceil(longest / pieces)
        self._segments, self._firsts = self._cut(data)
        self._start, self._rates = self._whitened(np.block([[A, B], [C, D]]))
        weights = weight_count(order, len(data.u0), len(self._y0), units)
        each = weights * (order + len(self._y0)) + _STAGES_WORK * (not self._discrete)
        work = self._segments.u[..., 0].size * each
        self.looks = int(np.clip(_WORK / work / _STEPS, _FEWEST_LOOKS, _MOST_LOOKS))
        self._refits = max(self.looks // _LOOKS_PER_REFIT, 1)

    @property
    def steps(self) -> int:
        """About how many steps the whole search takes."""
        return _STEPS * (self.looks + 2)

    def linear(self) -> Candidate:
        """The best linear model."""
        return self._descended(self._start, self._segments, linear=True)

    def nonlinear(self, linear: Candidate, rng: np.random.Generator) -> list[Candidate]:
        """The best model from each start near the linear one, the very best first."""
        states = np.asarray(simulated(linear.unknowns, self._segments)[1])
        visited = np.concatenate([states, self._segments.u], axis=2)
        visited = visited[~np.isnan(self._segments.y).all(axis=2)]
        latest: list[Candidate] = []
        for k in range(max(self.looks // 4, len(_WIDTHS))):
            width = _WIDTHS[k % len(_WIDTHS)]
            start = self._with_units(linear.unknowns, visited, width, rng)
            latest.append(self._descended(start, self._segments))
        best, looks, misses = list(latest), self.looks - len(latest), [0] * len(latest)
        for count in (math.ceil(len(best) / 2), math.ceil(len(best) / 4)):
            kept = np.argsort([each.error for each in best])[:count]
            for k in np.repeat(kept, max(round(looks / 2 / count), 1)):
                if misses[k] == _PATIENCE or min(x.error for x in best) < _GOOD_ENOUGH:
                    continue
                latest[k] = self._continued(latest[k], self._segments)
                gains = latest[k].error < (1 - _LEAST_GAIN) * best[k].error
                best[k], misses[k] = (
                    (latest[k], 0) if gains else (best[k], misses[k] + 1)
                )
        return sorted(best, key=lambda each: each.error)

    def refitted(self, candidates: list[Candidate]) -> Model:
        """The model that fits best once the first few have seen all the samples."""
        segments, refits = self._cut(self.data.with_none_held_out())[0], []
        for candidate in candidates[: self._refits]:
            refit = candidate
            for _ in range(min(self._refits, _MOST_REFIT_LOOKS)):
                # The ridge stays as the held-out samples had set it.
                start = candidate._replace(unknowns=refit.unknowns)
                refit = self._continued(start, segments)
            refits.append(refit)
        return min(
            refits, key=lambda x: x.error**2 + (BLOCKS - 1) * x.fitted_error**2
        ).model

    def _continued(self, candidate: Candidate, segments: Segments) -> Candidate:
        # The ridge follows the noise, which a fit understates as far as it overfits.
        overfit = (candidate.error / max(candidate.fitted_error, 1e-300)) ** 2
        inflation = float(np.clip(overfit, 1, _MOST_INFLATION))
        linear = not candidate.model.units
        return self._descended(candidate.unknowns, segments, linear, inflation)

    def _descended(
        self,
        start: Unknowns,
        segments: Segments,
        linear: bool = False,
        inflation: float = 1.0,
    ) -> Candidate:
        (M, V, b), offset, x0 = start
        is_unit = np.arange(M.shape[1]) >= V.shape[1]
        moves = float(not linear)
        if linear:
            segments = segments._replace(limits=self._no_limits)
        scales = Unknowns(
            Weights(
                np.outer(self._rates, np.where(is_unit, moves, 1)),
                np.full_like(V, moves),
                np.full_like(b, moves),
            ),
            np.full_like(offset, self.data.y0 is None),
            np.ones_like(x0) * ~segments.at_rest[:, None],
        )
        ridge = Unknowns(
            Weights(np.ones_like(M) * is_unit, np.ones_like(V), np.full_like(b, 0.1)),
            np.zeros_like(offset),
            np.full_like(x0, 0.1),
        )
        descent = Descent(
            segments, flat(scales), inflation * flat(ridge), self._on_step
        )
        unknowns = descent(start, _STEPS)
        model, data = self._model(unknowns, linear), self.data
        x0 = np.array([unknowns.x0[k] if k >= 0 else 0 * x0[0] for k in self._firsts])
        outputs = replayed(model, data, x0)
        error, fitted_error = (
            float(np.sqrt(np.mean(relative_errors(data, outputs, rows) ** 2)))
            for rows in (data.held_out, ~data.held_out)
        )
        return Candidate(unknowns, model, outputs, error, fitted_error)

    def _cut(self, data: Data) -> tuple[Segments, list[int]]:
        """The scaled segments, and the one with which each run starts, or −1."""
        rows, firsts, length = [], [], self._length
        for u, y, step, held_out in data.traces:
            padding = (0, -len(u) % length), (0, 0)
            u = np.pad((u - data.u0) / self._u_scale, padding, "edge")
            y = np.where(held_out[:, None], np.nan, (y - self._y0) / self._y_scale)
            y = np.pad(y, padding, constant_values=np.nan)
            # A record is fitted once more with all its samples, in the same segments.
            is_used = data.y0 is None or not held_out.all()
            firsts.append(len(rows) if is_used else -1)
            for k in range(0, len(u) * is_used, length):
                at_rest = k == 0 and data.y0 is not None
                rows.append((u[k : k + length], y[k : k + length], step, at_rest))
        u, y, steps, at_rest = map(np.array, zip(*rows, strict=True))
        limits = (self._limits - self._y0) / self._y_scale
        steps = None if self._discrete else steps / data.step
        return Segments(u, y, steps, at_rest, limits), firsts

    def _linear_start(self) -> tuple[np.ndarray, ...]:
        """The matrices that the linear `reduce` fits, in scaled units and time."""
        data, order = self.data, self.order
        runs = [x for x in data.traces if x.step == data.step and not x.held_out.all()]
        ends = [np.flatnonzero(~x.held_out)[-1] + 1 for x in runs]
        record = Record(
            [x.u[:end] / self._u_scale for x, end in zip(runs, ends, strict=True)],
            [x.y[:end] / self._y_scale for x, end in zip(runs, ends, strict=True)],
            dt=1.0,
        )
        with warnings.catch_warnings(action="ignore", category=ModelWarning):
            method = Fit(discrete=self._discrete, repair=False)
            found = reduce_linear(record, order, method=method).model
        A, B, C, D = map(np.asarray, (found.A, found.B, found.C, found.D))
        # States that the linear fit has no use for may yet serve the nonlinear terms.
        rates = np.geomspace(0.3, 0.03, order - len(A))
        A = np.asarray(scipy.linalg.block_diag(A, np.diag(self._discrete - rates)))
        B = np.vstack([B, np.outer(rates, np.ones(B.shape[1]))])
        return A, B, np.pad(C, ((0, 0), (0, len(rates)))), D

    def _whitened(self, linear: np.ndarray) -> tuple[Unknowns, np.ndarray]:
        """The linear model in states of unit covariance, sorted by how fast they move,
        and the scale of each row of M."""
        order, units, (rows, columns) = self.order, self.units, linear.shape

        def unknowns(linear: np.ndarray) -> Unknowns:
            M = np.pad(linear, ((0, 0), (0, units)))
            weights = Weights(M, np.zeros((units, columns)), np.zeros(units))
            x0 = np.zeros((len(self._segments.u), order))
            return Unknowns(weights, np.zeros(rows - order), x0)

        def transformed(linear: np.ndarray, basis: np.ndarray) -> np.ndarray:
            left = scipy.linalg.block_diag(np.linalg.inv(basis), np.eye(rows - order))
            return (
                left @ linear @ scipy.linalg.block_diag(basis, np.eye(columns - order))
            )

        states = np.asarray(simulated(unknowns(linear), self._segments)[1])
        variances, axes = np.linalg.eigh(
            np.atleast_2d(np.cov(states.reshape(-1, order).T))
        )
        spreads = np.sqrt(np.maximum(variances, 1e-10 * variances.max()))
        linear = transformed(linear, axes * spreads)
        motion = linear[:order] - self._discrete * np.eye(order, columns)
        axes, rates, _ = np.linalg.svd(motion)
        scales = np.append(np.minimum(rates, 1), np.ones(rows - order))
        return unknowns(transformed(linear, axes)), scales

    def _with_units(
        self,
        linear: Unknowns,
        visited: np.ndarray,
        width: float,
        rng: np.random.Generator,
    ) -> Unknowns:
        """The linear model with random units, each centred among the `visited` z."""
        V = rng.normal(size=linear.weights.V.shape)
        V *= width / np.std(visited @ V.T, axis=0)[:, None]
        centres = 0.7 * rng.choice(visited, len(V)) + 0.3 * visited.mean(axis=0)
        b = -np.sum(V * centres, axis=1)
        return linear._replace(weights=Weights(linear.weights.M, V, b))

    def _model(self, unknowns: Unknowns, linear: bool) -> Model:
        """The model in the plant's own units."""
        (M, V, b), data, order = unknowns.weights, self.data, self.order
        units, limits = 0 if linear else self.units, self._limits
        rate = 1.0 if self._discrete else 1 / data.step
        rows = np.append(np.full(order, rate), self._y_scale)
        columns = np.concatenate([np.ones(order), 1 / self._u_scale, np.ones(units)])
        arrays = dict(
            M=rows[:, None] * M[:, : len(columns)] * columns,
            V=V[:units] * columns[: V.shape[1]],
            b=b[:units],
            u0=data.u0,
            y0=self._y0 + self._y_scale * unknowns.offset,
            input_range=data.input_range,
            output_limits=self._no_limits if linear else limits,
        )
        is_stepped = not (self._discrete or linear)
        return Model(
            **{name: to_device(array) for name, array in arrays.items()},
            dt=data.step if self._discrete else None,
            max_step=data.step if is_stepped else None,
            horizon=data.horizon if is_stepped else None,
            **data.names,
        )
