"""The libraries that users install if they need them."""

import importlib
from types import ModuleType

from .errors import InputError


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
