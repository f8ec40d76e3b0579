"""Convert the linear systems of python-control, SciPy and pyMOR.

None of those libraries need be installed, so their objects have no static type here.
"""

import sys
from typing import Any, Protocol, runtime_checkable

import numpy as np

from .._core.arrays import Quadruple
from .._core.checks import Names
from .._core.errors import InputError
from .._core.statespace import StateSpace
from .fractions import from_fractions, from_roots
from .second_order import second_order


@runtime_checkable
class ForeignSystem(Protocol):
    """A linear system of python-control, `scipy.signal` or pyMOR: all have poles."""

    @property
    def poles(self) -> object: ...


def is_of_class(value: object, module: str, name: str) -> bool:
    """Whether a value is an instance of a class of another library.

    Whoever holds such a value has imported that library, so it is not imported here.
    """
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def from_foreign(system: object) -> StateSpace | None:
    """The same system as a `StateSpace`, or None if it is of no library known here."""
    for module, name, convert in _CONVERTERS:
        if is_of_class(system, module, name):
            return convert(system)
    return None


def _step(dt: float | None) -> float | None:
    """The time step. True, which means discrete time with no stated step, becomes 1."""
    return float(dt) if dt else None


def _system(matrices: Quadruple, dt: float | None, **names: Any) -> StateSpace:
    if np.size(matrices[0]) == 0:
        raise InputError(
            "This system is a constant gain, with no states to reduce. Give a system "
            "with at least one pole."
        )
    return StateSpace(*matrices, _step(dt), **names)


def signal_names(system: Any) -> dict[str, Names]:
    """The signal names of a python-control system, unless they are its defaults."""

    def chosen(labels: list[str], letter: str) -> list[str] | None:
        defaults = [f"{letter}[{index}]" for index in range(len(labels))]
        return None if labels == defaults else labels

    return {
        "input_names": chosen(system.input_labels, "u"),
        "output_names": chosen(system.output_labels, "y"),
    }


def _from_control_matrices(system: Any) -> StateSpace:
    matrices = system.A, system.B, system.C, system.D
    return _system(matrices, system.dt, **signal_names(system))


def _from_control_fractions(system: Any) -> StateSpace:
    # python-control realizes several channels only with the optional Slycot.
    matrices = from_fractions(system.num, system.den)
    return _system(matrices, system.dt, **signal_names(system))


def _from_scipy(system: Any) -> StateSpace:
    signal = sys.modules["scipy.signal"]
    if isinstance(system, signal.StateSpace):
        matrices = system.A, system.B, system.C, system.D
    elif isinstance(system, signal.TransferFunction):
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
