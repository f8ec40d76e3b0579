"""Libraries that need not be installed: jaxmm's own extras, and the peers to which a
`StateSpace` is handed.
"""

import copy
import importlib
from types import ModuleType

import numpy as np
from jaxtyping import Array

from .errors import InputError
from .matrices import SquareMatrix


def optional_library(
    module: str, package: str, extra: str, purpose: str = "Reading this format"
) -> ModuleType:
    """The module, or an error with the line that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs {package}. Install it with: pip install {package} (in a "
            f'clone of jaxmm: pip install ".[{extra}]").'
        ) from None


def peer_library(module: str, package: str) -> ModuleType:
    """The module of another control library, to convert a model for it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This conversion needs {package}, which jaxmm does not install. Run: pip "
            f"install {package}"
        ) from error


def copies(*matrices: SquareMatrix | None) -> list[object]:
    """Copies that the other library is free to change."""
    return [np.array(M) if isinstance(M, Array) else copy.deepcopy(M) for M in matrices]


def control_labels(**sides: tuple[str, ...] | None) -> dict[str, list[str]]:
    """The names that python-control can take: all different, and with no dot."""
    labels = {k: [x.replace(".", "_") for x in v or ()] for k, v in sides.items()}
    return {k: v for k, v in labels.items() if v and len(set(v)) == len(v)}
