"""Accept other libraries' systems wherever a plant is."""

import sys
from typing import Any

import numpy as np

from .._core.errors import InputError
from .._core.fractions import Matrices, from_fractions, from_roots
from .._core.second_order import second_order
from .._core.statespace import StateSpace


def as_plant(plant: Any) -> Any:
    """One of jaxmm's own kinds of plant, converted from another library's if needed."""
    if isinstance(plant, StateSpace) or hasattr(plant, "_default_method"):
        return plant
    for module, name, convert in _CONVERTERS:
        # Whoever holds such a system has imported its library, so none is imported.
        if module in sys.modules and isinstance(
            plant, getattr(sys.modules[module], name, ())
        ):
            return convert(plant)
    raise InputError(
        f"A {type(plant).__name__} is not a plant. Give a jaxmm.StateSpace, Simulator "
        "or Record, or a linear python-control, scipy.signal or pyMOR system; "
        "jaxmm.load reads one from a file."
    )


def _step(dt: Any) -> float | None:
    """True, for discrete time with no stated step, counts time in samples."""
    return float(dt) if dt else None


def _system(matrices: Matrices, dt: Any, **names: Any) -> StateSpace:
    if np.size(matrices[0]) == 0:
        raise InputError(
            "This system is a constant gain, with no states to reduce. Give a system "
            "with at least one pole."
        )
    return StateSpace(*matrices, _step(dt), **names)


def _labels(system: Any) -> dict[str, Any]:
    """The signal names of a python-control system, unless they are its defaults."""

    def chosen(labels: list[str], letter: str) -> list[str] | None:
        defaults = [f"{letter}[{index}]" for index in range(len(labels))]
        return None if labels == defaults else labels

    return {
        "input_names": chosen(system.input_labels, "u"),
        "output_names": chosen(system.output_labels, "y"),
    }


def _from_control_matrices(system: Any) -> StateSpace:
    return _system(
        (system.A, system.B, system.C, system.D), system.dt, **_labels(system)
    )


def _from_control_fractions(system: Any) -> StateSpace:
    # python-control realizes several channels only with the optional Slycot.
    matrices = from_fractions(system.num, system.den)
    return _system(matrices, system.dt, **_labels(system))


def _from_scipy(system: Any) -> StateSpace:
    if hasattr(system, "A"):
        matrices = system.A, system.B, system.C, system.D
    elif hasattr(system, "num"):
        numerators = [[row] for row in np.atleast_2d(system.num)]
        matrices = from_fractions(numerators, [[system.den]] * len(numerators))
    else:
        matrices = from_roots(system.zeros, system.poles, system.gain)
    return _system(matrices, system.dt)


def _require_fixed(model: Any) -> None:
    if model.parametric:
        raise InputError(
            "This pyMOR model has parameters. Fix them first: pass the matrices from "
            "to_matrices(mu=...) to jaxmm.StateSpace."
        )


def _from_pymor(model: Any) -> StateSpace:
    _require_fixed(model)
    # A port-Hamiltonian model's to_matrices gives other matrices than these.
    A, B, C, D, E = model.to_abcde_matrices()
    return StateSpace(A, B, C, D, _step(model.sampling_time), E=E)


def _from_pymor_second_order(model: Any) -> StateSpace:
    _require_fixed(model)
    if model.sampling_time:
        return _from_pymor(model.to_lti())
    M, damping, K, B, C, velocity, D = model.to_matrices()
    return second_order(M, damping, K, B, C, velocity=velocity, feedthrough=D)


_CONVERTERS = (
    ("control", "StateSpace", _from_control_matrices),
    ("control", "TransferFunction", _from_control_fractions),
    ("scipy.signal", "lti", _from_scipy),
    ("scipy.signal", "dlti", _from_scipy),
    ("pymor.models.iosys", "LTIModel", _from_pymor),
    ("pymor.models.iosys", "SecondOrderModel", _from_pymor_second_order),
)
