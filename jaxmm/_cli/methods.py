"""From the options to a method, and from that to what the report says of it."""

import argparse

import jax
import numpy as np

import jaxmm

from .._core.checks import as_count
from .._core.errors import InputError
from .._methods.bound import BoundMethod
from .._methods.two_sided import TwoExperiments
from .._plants.record import with_u0
from .runtime import Loaded
from .terminal import Facts, Rows

# Each option of an experiment, and the values of --method that take it.
_BOTH, _TWO_SIDED = ("experiment", "two-sided"), ("two-sided",)
_EXPERIMENT_OPTIONS = {
    "impulse_time": _BOTH,
    "time": _TWO_SIDED,
    "snapshot_dt": _TWO_SIDED,
    "window": _TWO_SIDED,
    "estimator": _TWO_SIDED,
    "noise": _BOTH,
}


def experiment_options(arguments: argparse.Namespace) -> dict[str, object]:
    """Those options of an experiment that are given."""
    values = {name: getattr(arguments, name) for name in _EXPERIMENT_OPTIONS}
    return {name: value for name, value in values.items() if value is not None}


def load_plant(
    arguments: argparse.Namespace,
) -> tuple[Loaded, "jaxmm.AbstractMethod | None"]:
    """The plant in the file, and the method that the options ask for."""
    given = experiment_options(arguments)
    for name in given:
        if arguments.method not in (methods := _EXPERIMENT_OPTIONS[name]):
            raise InputError(
                f"--{name.replace('_', '-')} belongs to an experiment. Add --method "
                f"{' or '.join(methods)}, or leave the option out."
            )
    if arguments.run:
        return _fmu(arguments), _experiment(arguments)
    if arguments.timeout is not None:
        raise InputError(
            "--timeout limits a run of an FMU. Add --run, or leave it out."
        )
    names = "inputs", "outputs", "dt", "collocated", "form"
    plant = jaxmm.load(arguments.file, **{k: getattr(arguments, k) for k in names})
    if arguments.u0 is not None:
        if not isinstance(plant, jaxmm.Record):
            raise InputError(
                "--u0 is for a record or an FMU, and this file holds a linear system. "
                "Leave it out."
            )
        plant = with_u0(plant, np.squeeze(arguments.u0))
    if isinstance(plant, jaxmm.StateSpace):
        if arguments.discrete or arguments.hold:
            raise InputError(
                "--discrete and --hold are for samples, and this file holds matrices. "
                "Leave them out; --dt says that the matrices are in discrete time."
            )
        return plant, _experiment(arguments) if arguments.method in _BOTH else None
    if isinstance(plant, jaxmm.FrequencyResponse):
        if arguments.method or arguments.discrete or arguments.hold:
            raise InputError(
                "This file holds frequency samples. Leave out --method, --discrete and "
                "--hold; --dt asks for a model in discrete time."
            )
        return plant, None
    if arguments.method == "exact":
        raise InputError(
            "Exact moments need matrices, and this file holds samples. Leave --method "
            "out."
        )
    if arguments.method == "two-sided" or given:
        raise InputError(
            "An experiment drives a plant, and this file holds samples. Leave out "
            "--method and its options; `jaxmm signal` writes the two-sided experiment "
            "for a bench."
        )
    hold = arguments.hold or "zero"
    return plant, jaxmm.Fit(discrete=arguments.discrete or None, hold=hold)


def _fmu(arguments: argparse.Namespace) -> "jaxmm.BlackBox":
    if arguments.dt is None:
        raise InputError(
            "--run needs the time between samples. Give --dt, at most a third of the "
            "shortest period that matters."
        )
    exact = arguments.method == "exact"
    if exact or arguments.hold or arguments.collocated or arguments.form:
        raise InputError(
            "An FMU has no matrices and no columns. Leave out --method exact, --hold, "
            "--collocated and --form."
        )
    u0 = None if arguments.u0 is None else np.squeeze(arguments.u0)
    chosen = arguments.dt, arguments.inputs, arguments.outputs, u0
    options = dict(timeout=arguments.timeout, discrete=arguments.discrete)
    return jaxmm.BlackBox.from_fmu(arguments.file, *chosen, **options)  # pyright: ignore[reportArgumentType]


def _experiment(arguments: argparse.Namespace) -> "jaxmm.Experiment":
    time, key = arguments.time, None
    if time is None and arguments.method == "two-sided":
        time = "auto"
    if arguments.noise is not None:
        key = jax.random.key(as_count(arguments.seed, "seed", least=0) % 2**63)
    return jaxmm.Experiment(
        arguments.impulse_time,
        time,
        arguments.snapshot_dt,
        arguments.window,
        estimator=arguments.estimator,
        noise=arguments.noise,
        key=key,
    )


def describe_experiments(
    method: BoundMethod | None, noise: float | None = None
) -> tuple[Facts, Rows]:
    """The times of the two experiments, if the method runs them."""
    if not isinstance(method, TwoExperiments):
        return {}, []
    impulse_time, time, dt, window = method.schedule
    text = (
        f"an impulse for {impulse_time:g} s, then two-sided for {time:g} s; {window} "
        f"snapshots {dt:g} s apart{'' if noise is None else f'; noise at {noise:g} dB'}"
    )
    facts = method.schedule._asdict() | {"noise": noise}
    return {"experiments": facts}, [("experiments", text)]
