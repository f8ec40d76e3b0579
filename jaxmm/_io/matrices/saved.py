"""The versions of a saved model, and what it holds beside its matrices."""

from collections.abc import Iterable

import numpy as np

from ..._core.errors import InputError, warn
from ..._core.metadata import Metadata
from ..._core.statespace import StateSpace, metadata_of, with_metadata
from ..._plants.notes import on_delay
from .variables import Variables, groups, scalar

# The version that brought each variable which changes what the matrices mean, and which
# an older release must therefore not overlook. A file takes the lowest that it can.
_SINCE = {"delay": 2, "model_type": 3}


def stored_metadata(model: StateSpace) -> Variables:
    """The variables that hold a model's delay, operating point and ports."""
    values = metadata_of(model)._replace(delay=model.delay or None)._asdict()
    return {name: value for name, value in values.items() if value is not None}


def version_for(names: Iterable[str]) -> int:
    """The lowest version of the format that has all these variables."""
    return max((_SINCE.get(name, 1) for name in names), default=1)


def check_version(variables: Variables) -> None:
    """Refuse a file whose version is higher than the variables known here call for."""
    for struct, fields in groups(variables).items():
        version = scalar(fields.get("format_version")) or 0
        if version > version_for(fields) and (not struct or "a" in fields):
            raise InputError(
                f"It has format version {version:g}, with contents that this jaxmm "
                "does not know. Upgrade jaxmm."
            )


def is_saved(fields: Variables) -> bool:
    """Whether `save` wrote these variables, so that nothing has to be guessed."""
    matrices = all(hasattr(fields.get(name), "shape") for name in ("dt", *"ABCD"))
    return matrices and bool(scalar(fields.get("format_version")))


def with_stored_metadata(model: StateSpace, fields: Variables) -> StateSpace:
    """A saved model with the delay, operating point and ports that its file holds."""
    version = scalar(fields["format_version"]) or 1
    values = {
        name: fields[name]
        for name in Metadata._fields
        if name in fields and version_for([name]) <= version
    }
    if "kind" in values:
        values["kind"] = "".join(map(str, np.ravel(values["kind"])))
    for name, value in values.items():
        try:
            with_metadata(model, Metadata(**{name: value}))
        except InputError:
            raise InputError(
                f"Its {name} does not fit the saved model, so the file was changed. "
                "Save the model again, or remove that variable."
            ) from None
    model = with_metadata(model, Metadata(**values))
    if model.delay:
        warn(on_delay(float(model.delay)))
    return model
