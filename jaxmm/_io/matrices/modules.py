"""Parametric and nonlinear models as the variables of a file.

Each array of the model is a variable of its own name. `model_type` names the package,
and `settings` is a JSON text with the model's other fields and each array's shape,
which MATLAB would lose. A checksum covers both, since the arrays only have their
meaning, and the model its stability, as they were saved.
"""

import dataclasses
import importlib
import json
import zlib
from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard

import numpy as np

from ..._core.arrays import is_traced, to_device
from ..._core.checks import require_x64
from ..._core.errors import InputError
from .saved import version_for
from .variables import Variables, scalar

if TYPE_CHECKING:
    from ... import nonlinear, parametric

ModuleModel: TypeAlias = "parametric.Model | nonlinear.Model"

_TYPES = "parametric", "nonlinear"


def model_type(model: object) -> str | None:
    """The package of a parametric or a nonlinear model; None for anything else. Neither
    package is imported for this."""
    for kind in type(model).__mro__:
        top, _, rest = kind.__module__.partition(".")
        package = rest.partition(".")[0]
        if (top, kind.__name__) == ("jaxmm", "Model") and package in _TYPES:
            return package
    return None


def is_module_model(model: object) -> TypeGuard[ModuleModel]:
    """Whether this is a parametric or a nonlinear model."""
    return model_type(model) is not None


def module_variables(model: ModuleModel) -> Variables:
    """What a file holds of a model."""
    if is_traced(model):
        raise InputError("The model is traced. Save it outside jit, vmap and grad.")
    arrays, settings = {}, {"shapes": {}}
    for field in dataclasses.fields(model):
        if field.metadata.get("static"):
            settings[field.name] = getattr(model, field.name)
        else:
            arrays[field.name] = np.asarray(getattr(model, field.name), float)
            settings["shapes"][field.name] = arrays[field.name].shape
    text = json.dumps(settings)
    return arrays | {
        "model_type": model_type(model),
        "settings": text,
        "checksum": _checksum(text, arrays),
        "format_version": version_for(["model_type"]),
    }


def saved_module(variables: Variables) -> "ModuleModel | None":
    """The model that `module_variables` gave these, or None if they are others."""
    version = scalar(variables.get("format_version"))
    if "model_type" not in variables or version != version_for(["model_type"]):
        return None
    require_x64()
    try:
        kind, text = (str(variables[x].item()) for x in ("model_type", "settings"))
        settings = json.loads(text)
        shapes = settings.pop("shapes")
        arrays = {x: np.reshape(variables[x], shape) for x, shape in shapes.items()}
        is_whole = _checksum(text, arrays) == scalar(variables["checksum"])
        if not (is_whole and kind in _TYPES):
            raise ValueError
        fields: dict[str, Any] = {
            name: tuple(value) if isinstance(value, list) else value
            for name, value in settings.items()
        }
        fields |= {
            name: to_device(array.astype(float)) for name, array in arrays.items()
        }
        return importlib.import_module(f"jaxmm.{kind}").Model(**fields)
    except (AttributeError, KeyError, TypeError, ValueError):
        raise InputError(
            "It holds a parametric or a nonlinear model that was changed or damaged "
            "after it was saved. Save the model again."
        ) from None


def refuse_arguments(**arguments: object) -> None:
    """Refuse any of these arguments of `save` or `load` that is given."""
    if given := [name for name, value in arguments.items() if value is not None]:
        raise InputError(
            "A parametric or a nonlinear model is saved and loaded as it is. Leave out "
            f"{' and '.join(given)}."
        )


def _checksum(settings: str, arrays: dict[str, np.ndarray]) -> float:
    parts = (np.asarray(array, "<f8").tobytes() for array in arrays.values())
    return float(zlib.crc32(settings.encode() + b"".join(parts)))
