"""From the options of `reduce` and `sweep` to a plant, a method and an objective."""

import argparse
from typing import Any, cast

import jax
import numpy as np

import jaxmm

from .._core.checks import as_count
from .._core.errors import InputError
from .._io.matrices.modules import model_type
from .._methods.bound import BoundMethod
from .._methods.two_sided import TwoExperiments
from .._plants.record import with_runs, with_u0
from .terminal import Facts, Loaded, Rows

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
    """The options of an experiment that the user gave, by name."""
    values = {name: getattr(arguments, name) for name in _EXPERIMENT_OPTIONS}
    return {name: value for name, value in values.items() if value is not None}


def refuse_module_model(content: object, user: str) -> None:
    """Refuse a saved parametric or nonlinear model, which `user` cannot take."""
    if (kind := model_type(content)) is not None:
        linear = "model(p)" if kind == "parametric" else "model.linearize(u)"
        raise InputError(
            f"{user} cannot take a {kind} model, and the file holds one. In Python, "
            f"model = jaxmm.load(path) opens it, and jaxmm.save(other, {linear}) "
            "writes a linear model for the commands."
        )


def _load(path: str, user: str, **options: Any) -> Loaded:
    """`jaxmm.load`, for a file that must hold a linear system or data."""
    refuse_module_model(content := jaxmm.load(path, **options), user)
    return cast("Loaded", content)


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
    for name in ("timeout", "rtol"):
        if getattr(arguments, name) is not None:
            raise InputError(
                f"--{name} is for the runs of an FMU. Add --run, or leave it out."
            )
    plant = _load(
        arguments.file,
        f"jaxmm {arguments.command}",
        inputs=arguments.inputs,
        outputs=arguments.outputs,
        dt=arguments.dt,
        collocated=arguments.collocated,
        form=arguments.form,
        step_height=arguments.step_height,
    )
    if arguments.no_repair and not isinstance(plant, jaxmm.Record):
        raise InputError(
            "--no-repair is for a record, and this file holds none. Leave it out."
        )
    if arguments.u0 is not None:
        if not isinstance(plant, jaxmm.Record):
            raise InputError(
                "--u0 is for a record or an FMU, and this file holds a linear system. "
                "Leave it out."
            )
        plant = with_u0(plant, np.squeeze(arguments.u0))
        if arguments.step_height is not None:  # The step starts from that level.
            runs = [run._replace(u=run.u + arguments.u0) for run in plant.runs]
            plant = with_runs(plant, runs)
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
    return plant, jaxmm.Fit(
        discrete=arguments.discrete or None, hold=hold, repair=not arguments.no_repair
    )


def _fmu(arguments: argparse.Namespace) -> "jaxmm.BlackBox":
    if arguments.dt is None:
        raise InputError(
            "--run needs the time between samples. Give --dt, at most a third of the "
            "shortest period that matters."
        )
    exact = arguments.method == "exact"
    for_files = arguments.hold or arguments.collocated or arguments.form
    if exact or for_files or arguments.no_repair or arguments.step_height is not None:
        raise InputError(
            "An FMU has no matrices and no columns. Leave out --method exact, --hold, "
            "--collocated, --form, --no-repair and --step-height."
        )
    return jaxmm.BlackBox.from_fmu(
        arguments.file,
        dt=arguments.dt,
        inputs=arguments.inputs,
        outputs=arguments.outputs,
        u0=None if arguments.u0 is None else np.squeeze(arguments.u0),
        rtol=arguments.rtol,
        timeout=arguments.timeout,
        discrete=arguments.discrete,
    )


def _experiment(arguments: argparse.Namespace) -> "jaxmm.Experiment":
    time, key = arguments.time, None
    if time is None and arguments.method == "two-sided":
        time = "auto"
    if arguments.noise is not None:
        key = jax.random.key(as_count(arguments.seed, "seed", least=0) % 2**63)
    return jaxmm.Experiment(
        impulse_time=arguments.impulse_time,
        time=time,
        dt=arguments.snapshot_dt,
        window=arguments.window,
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
        f"snapshots {dt:g} s apart"
    )
    if noise is not None:
        text += f"; noise at {noise:g} dB"
    facts = method.schedule._asdict() | {"noise": noise}
    return {"experiments": facts}, [("experiments", text)]


def _weight(
    arguments: argparse.Namespace, side: str, plant: Loaded
) -> "jaxmm.StateSpace | None":
    if (path := getattr(arguments, f"{side}_weight")) is None:
        return None
    # As for the plant, --dt says that matrices are in discrete time.
    dt = arguments.dt if isinstance(plant, jaxmm.StateSpace) else None
    weight = _load(path, f"--{side}-weight", dt=dt)
    if not isinstance(weight, jaxmm.StateSpace):
        raise InputError(
            f"--{side}-weight names {path}, which holds samples. Give a file with the "
            "matrices A, B, C and D of the weight."
        )
    return weight


def objective_for(
    arguments: argparse.Namespace, plant: Loaded
) -> "jaxmm.H2 | jaxmm.Peak | None":
    """The objective that the options ask for, or None if they are all left out."""
    options: dict[str, Any] = dict(
        focus=arguments.focus,
        input_weight=_weight(arguments, "input", plant),
        output_weight=_weight(arguments, "output", plant),
        relative=arguments.relative,
        equalize=arguments.equalize,
    )
    if arguments.norm == "peak":
        return jaxmm.Peak(**options)
    return jaxmm.H2(**options) if any(options.values()) else None
