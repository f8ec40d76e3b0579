"""The libraries that read a format, and that users install if they need it."""

import importlib
from types import ModuleType

from ..._core.errors import InputError


def reader_library(module: str, package: str, extra: str) -> ModuleType:
    """The module, or an error with the line that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"Reading this format needs {package}. Install it with: pip install "
            f'{package} (in a clone of jaxmm: pip install ".[{extra}]").'
        ) from None
