"""Write a model, with its points, to a file that other tools can open."""

from pathlib import Path
from typing import IO, Any, Protocol, cast, runtime_checkable

import numpy as np
import scipy.io
import scipy.sparse
from numpy.typing import ArrayLike

from .._core.errors import InputError, warn
from .._core.metadata import Kind, Metadata
from .._core.points import Points
from .._core.statespace import StateSpace, metadata_of, with_metadata
from .._plants.plant import System, as_system
from .files import PathLike, as_path, atomic_write, check_writable
from .matrices.modules import (
    ModuleModel,
    is_module_model,
    module_variables,
    refuse_arguments,
)
from .matrices.numpy_files import SPARSE_PARTS
from .matrices.saved import stored_metadata, version_for
from .matrices.variables import Variables
from .spice import netlist

_SIDES = "direct", "swapped", "direct_directions", "swapped_directions"
POINT_FIELDS = *_SIDES, "poles", "G", "H"
_SPICE = ".cir", ".sp", ".spice", ".sub", ".lib"


@runtime_checkable
class HasModel(Protocol):
    """A `Result`, or anything else that holds a model and perhaps its points."""

    @property
    def model(self) -> "System | ModuleModel": ...


def save(
    path: PathLike,
    model: "System | ModuleModel | HasModel",
    points: Points | None = None,
    *,
    kind: Kind | None = None,
    impedance: ArrayLike | None = None,
) -> None:
    """Write a model to a .npz or .mat file, which `load` reads back whole; or to a .cir
    file, as a SPICE subcircuit of the file's name.

    An existing file is replaced only once the new one is complete.

    Args:
        path: The file to write. Its suffix chooses the format.
        model: A `StateSpace`, or a result with `.model` and `.points`. Its delay,
            operating point, kind and impedance are saved too. Or a parametric or a
            nonlinear model or result, of which the model alone is saved.
        points: Points to store with the model, for `load_points`; a result's own by
            default.
        kind: What the ports are, as in `FrequencyResponse`; the model's own by default.
            With no kind, a subcircuit is a transfer function from voltages to voltages.
        impedance: The reference resistance of the ports, likewise.
    """
    path = check_model_path(path)
    holder = model if isinstance(model, HasModel) else None
    system = model.model if isinstance(model, HasModel) else model
    if is_module_model(system):
        if path.suffix.lower() in _SPICE:
            raise InputError(
                "A SPICE subcircuit holds one linear model. End the name with .npz or "
                ".mat, or save model(p) or model.linearize()."
            )
        refuse_arguments(points=points, kind=kind, impedance=impedance)
        _write(path, module_variables(system))
        return
    system = as_system(cast(System, system), "Save the result of jaxmm.reduce.")
    held = {name: getattr(holder, name, None) for name in Metadata._fields}
    held["delay"] = held["delay"] or None
    metadata = metadata_of(system).updated(**held)
    system = with_metadata(system, metadata.updated(kind=kind, impedance=impedance))
    if path.suffix.lower() in _SPICE:
        if points is not None:
            warn(
                "A SPICE subcircuit holds no points. Save them in a .npz or .mat file."
            )
        text = netlist(system, path.stem)
        with atomic_write(path) as scratch:
            scratch.write_text(text, "ascii")
        return
    if points is None:
        points = getattr(holder, "points", None)
    _write(path, _variables(system, points))


def _write(path: Path, variables: Variables) -> None:
    write = _write_npz if path.suffix.lower() == ".npz" else _write_mat
    with atomic_write(path) as scratch, open(scratch, "wb") as stream:
        write(stream, variables)


def check_model_path(path: PathLike) -> Path:
    """Refuse a path that `save` would, before any long work is done for it."""
    if as_path(path).suffix.lower() not in (".npz", ".mat", *_SPICE):
        raise InputError(
            f"{path} names no format that a model is saved in. End the name with .npz "
            "for NumPy, with .mat for MATLAB and Octave, or with .cir for SPICE."
        )
    return check_writable(path)


def _variables(model: StateSpace, points: Points | None) -> Variables:
    if points is not None and not isinstance(points, Points):
        raise InputError(f"points is a {type(points).__name__}. Give a jaxmm.Points.")
    names = "A", "B", "C", "D", "E", "input_names", "output_names"
    stored = {name: getattr(model, name) for name in names}
    stored |= stored_points(points)
    metadata = stored_metadata(model)
    stored |= metadata | {
        "dt": model.dt or 0.0,
        "format_version": version_for(metadata),
    }
    return {
        name: value if scipy.sparse.issparse(value) else np.asarray(value)
        for name, value in stored.items()
        if value is not None
    }


def _write_npz(stream: IO[bytes], variables: Variables) -> None:
    arrays: Variables = {}
    for name, value in variables.items():
        if scipy.sparse.issparse(value):
            arrays |= {f"{name}_{part}": getattr(value, part) for part in SPARSE_PARTS}
        else:
            arrays[name] = value
    np.savez(stream, **arrays)


def _write_mat(stream: IO[bytes], variables: Variables) -> None:
    # As objects, names become a cell array instead of rows padded with spaces.
    cells = {
        name: value.astype(object)
        for name, value in variables.items()
        if name.endswith("_names")
    }
    scipy.io.savemat(stream, variables | cells, oned_as="row")


def stored_points(points: Points | None) -> dict[str, Any]:
    """The arrays that a file holds of any points, by their names."""
    fields = {name: getattr(points, name, None) for name in POINT_FIELDS}
    return {name: value for name, value in fields.items() if value is not None}
