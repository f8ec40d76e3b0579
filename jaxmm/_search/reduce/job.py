"""The arguments of `reduce`, once checked."""

from typing import NamedTuple, get_args

import numpy as np

from ..._core.errors import InputError
from ..._methods.source import AbstractMethod
from ..._objectives.goal import Objective
from ..._objectives.request import Request
from ..._plants.black_box import BlackBox
from ..._plants.frequency_response import FrequencyResponse, Kind
from ..._plants.record import Record

FITTED = "The model was fitted for what was asked, not interpolated, so has no points."


class Job(NamedTuple):
    order: int | None
    tol: float | None
    method: AbstractMethod | None
    seed: int
    on_axis: bool
    objective: Objective | None
    match: np.ndarray
    passive: bool | Kind
    reciprocal: bool
    delay: bool

    @property
    def kind(self) -> Kind | None:
        """The kind that `passive` names, if it does."""
        return self.passive if isinstance(self.passive, str) else None

    @property
    def constrained(self) -> bool:
        """Whether more is asked of the model than a low error."""
        return bool(len(self.match) or self.passive)


def check_job(job: Job, plant: object) -> None:
    """Refuse what does not go together, or with the plant."""
    samples = isinstance(plant, FrequencyResponse)
    in_time = isinstance(plant, Record | BlackBox)
    if job.passive not in (True, False, *get_args(Kind)):
        raise InputError(
            f'passive is {job.passive!r}. Give True, or the kind: "scattering", '
            '"impedance" or "admittance".'
        )
    for name in ("reciprocal", "delay"):
        if not isinstance(flag := getattr(job, name), bool | np.bool_):
            raise InputError(f"{name} is {flag!r}. Give True or False.")
    if job.reciprocal and not samples:
        raise InputError(
            "reciprocal needs frequency samples. Leave it out, or give the plant's as "
            "jaxmm.FrequencyResponse(frequencies, values)."
        )
    if job.delay and not (samples or in_time):
        raise InputError(
            "delay needs frequency samples, a record or a black box. Leave it out, or "
            "give the plant as a jaxmm.FrequencyResponse, Record or BlackBox."
        )
    if job.delay and in_time and job.passive:
        raise InputError(
            "A model with a delay cannot be proved passive from samples in time. Leave "
            "out delay or passive."
        )
    if job.passive and not isinstance(job.objective, Request | None):
        raise InputError("A loss of your own cannot keep passivity. Give H2 or Peak.")
    if samples and job.on_axis:
        raise InputError(
            "Frequency samples are fitted, with no points to hold on the axis. Leave "
            "on_axis out; sweep and optimize choose points for them."
        )
