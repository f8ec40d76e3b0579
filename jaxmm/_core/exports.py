"""Hand a `StateSpace` to python-control, SciPy or pyMOR."""

import importlib
from types import ModuleType
from typing import Any

import numpy as np
import scipy.sparse


def _library(module: str, package: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This conversion needs {package}, which jaxmm does not install. Run: pip "
            f"install {package}"
        ) from error


def _matrices(system: Any) -> list[Any]:
    """Copies of A, B, C, D and E that the other library is free to change."""
    return [
        None if M is None else M.copy() if scipy.sparse.issparse(M) else np.array(M)
        for M in (system.A, system.B, system.C, system.D, system.E)
    ]


def _labels(names: tuple[str, ...] | None) -> list[str] | None:
    """Names as python-control takes them: all different, and with no dot."""
    labels = [name.replace(".", "_") for name in names or ()]
    return labels if labels and len(set(labels)) == len(labels) else None


def to_control(system: Any) -> Any:
    """The python-control form of a dense system without E."""
    names = {"inputs": system.input_names, "outputs": system.output_names}
    labels = {side: _labels(given) for side, given in names.items() if _labels(given)}
    return _library("control", "control").ss(
        *_matrices(system)[:4], system.dt or 0, remove_useless_states=False, **labels
    )


def to_scipy(system: Any) -> Any:
    """The scipy.signal form of a dense system without E."""
    step = {} if system.dt is None else {"dt": system.dt}
    return _library("scipy.signal", "scipy").StateSpace(*_matrices(system)[:4], **step)


def to_pymor(system: Any) -> Any:
    """The pyMOR form of any system."""
    A, B, C, D, E = _matrices(system)
    return _library("pymor.models.iosys", "pymor").LTIModel.from_matrices(
        A, B, C, D if D.any() else None, E, sampling_time=system.dt or 0
    )
