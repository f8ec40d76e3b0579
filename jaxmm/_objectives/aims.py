"""An objective together with a source: all that a search asks of it."""

import abc
import dataclasses
import math
from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import Array

from .._core.algebra import parallel
from .._core.resolvent import Resolvent
from .._core.statespace import StateSpace, with_matrices
from .._methods.source import AbstractSource, Reference
from .binding import measure_of, peak_measure
from .goal import H2, Objective
from .measure import Measure
from .own_loss import Loss, OwnLoss, traced_loss
from .peaks import host_error
from .request import Request, described, is_peak, is_shaped

# A model's peak gain is at most this many times the plant's. A search pushes back from
# the second figure on, which leaves it room to overshoot.
SANE_GAIN, GUARDED_GAIN = 2.0, 1.9

# A pytree that scores a stable model of the stable part, under tracing.
ModelScore = Callable[[StateSpace], Array]

_evaluate = eqx.filter_jit(lambda score, model: score(model))


class AbstractAim(abc.ABC):
    """What a search minimizes, when that is not the plain H2 error."""

    name: str  # for `Result.objective`

    def __init__(self, source: AbstractSource) -> None:
        self.source = source

    @abc.abstractmethod
    def traced(self, order: int) -> ModelScore:
        """The error of models of this order."""

    @abc.abstractmethod
    def error(self, model: StateSpace) -> float:
        """The error to report for a stable model of the stable part."""

    def ceiling(self) -> ModelScore | None:
        """A model's peak gain over the guarded one, if the error does not bound it."""
        return None


class NormAim(AbstractAim):
    """`H2` or `Peak`."""

    def __init__(self, request: Request, source: AbstractSource) -> None:
        super().__init__(source)
        self.request = request
        mean = "H2" if source.samples is None else "RMS"
        self.name = f"{'peak' if is_peak(request) else mean} error"
        self.name += f" {text}" if (text := described(request)) else ""
        self._bound: tuple[Reference, Measure, tuple[str, ...]] | None = None

    def _binding(self) -> tuple[Reference, Measure, tuple[str, ...]]:
        """Made again whenever the source has refined its reference."""
        if self._bound is None or self._bound[0] is not self.source.reference:
            self._bound = self.source.reference, *measure_of(self.request, self.source)
        return self._bound

    @property
    def measure(self) -> Measure:
        return self._binding()[1]

    @property
    def notes(self) -> tuple[str, ...]:
        return self._binding()[2]

    def traced(self, order: int) -> Measure:
        return self.measure.for_tracing()

    def error(self, model: StateSpace) -> float:
        """No model is known to be nearer the plant than the reference is."""
        return math.hypot(host_error(self.measure, model), self.uncertainty())

    def uncertainty(self) -> float:
        """About the reference's own error."""
        if (replica := self.source.replica()) is None:
            return self.source.misfit or 0.0
        # Three quarters of the data differ from all of it by a third of its variance.
        return math.sqrt(3) * host_error(self.measure, replica)

    def ceiling(self) -> Measure | None:
        if not is_shaped(self.request) and self.source.samples is None:
            return None
        gain = peak_measure(self.source.reference.stable)
        empty = with_matrices(gain.system, _no_states(gain.system), D=None)
        parts = dict(plant=Resolvent(empty), poles=np.zeros(0, complex))
        return dataclasses.replace(gain, scale=GUARDED_GAIN * gain.scale, **parts)


def _no_states(like: StateSpace) -> list[np.ndarray]:
    return [np.zeros(x) for x in ((0, 0), (0, like.inputs), (like.outputs, 0))]


class LossAim(AbstractAim):
    """A user's function. It sees dense matrices: the plant's own, or the reference."""

    name = "loss"

    def __init__(self, loss: Loss, source: AbstractSource) -> None:
        super().__init__(source)
        self._loss, self._traced = loss, dict[int, OwnLoss]()

    def traced(self, order: int) -> OwnLoss:
        if order not in self._traced:
            (plant, kept, _), typed = self.source.reference, self.source.typed
            whole = plant if kept is None else parallel(plant, kept)
            if typed is not None and typed.E is None and not typed.is_sparse:
                whole = typed
            self._traced[order] = traced_loss(self._loss, whole, kept, order)
        return self._traced[order]

    def error(self, model: StateSpace) -> float:
        return float(_evaluate(self.traced(model.order), model))


def aim_of(objective: Objective | None, source: AbstractSource) -> AbstractAim | None:
    """The aim for what `as_objective` gave."""
    if objective is None:
        return None if source.samples is None else NormAim(H2(), source)
    if isinstance(objective, Request):
        return NormAim(objective, source)
    return LossAim(objective, source)
