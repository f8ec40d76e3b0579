"""What belongs to a model beside its matrices: delay, operating point and ports."""

from typing import Literal, NamedTuple, get_args

import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from .arrays import to_device
from .checks import as_real
from .errors import InputError

Kind = Literal["scattering", "impedance", "admittance"]


class Metadata(NamedTuple):
    """The fields of `StateSpace` that have these names. None stands for "not known"."""

    delay: ArrayLike | None = None
    u0: ArrayLike | None = None
    y0: ArrayLike | None = None
    kind: Kind | None = None
    impedance: ArrayLike | None = None

    def updated(self, **changes: object) -> "Metadata":
        """A copy with those of the changes that are not None."""
        given = {name: value for name, value in changes.items() if value is not None}
        return self._replace(**given)  # pyright: ignore[reportArgumentType]


def as_delay(delay: ArrayLike | None) -> Array | None:
    """One finite number of seconds, or None."""
    levels = as_levels(delay, "delay", 1, "one number, in seconds")
    return None if levels is None else to_device(as_real(levels, "delay").reshape(()))


def as_levels(
    levels: ArrayLike | None, name: str, count: int, wanted: str
) -> Array | None:
    """A vector of `count` finite numbers, or None. `wanted` says that in words."""
    if levels is None:
        return None
    values = as_real(levels, name).ravel()
    if len(values) != count:
        raise InputError(f"{name} has {len(values)} entries. Give {wanted}.")
    return to_device(values)


def as_ports(
    kind: Kind | None, impedance: ArrayLike | None, outputs: int, inputs: int
) -> tuple[Kind | None, tuple[float, ...] | None]:
    """A checked kind, and a resistance for each port if it is scattering."""
    if kind is None and impedance is None:
        return None, None
    kind = "scattering" if kind is None else kind
    if kind not in get_args(Kind):
        raise InputError(
            f'kind is {kind!r}. Give "scattering", "impedance" or "admittance".'
        )
    if inputs != outputs:
        raise InputError(
            f"There are {outputs} outputs and {inputs} inputs, and {kind} parameters "
            "have one of each for every port. Give all of them, or leave kind out."
        )
    if kind != "scattering":
        return kind, None
    ohms = np.ravel(as_real(50.0 if impedance is None else impedance, "impedance"))
    if len(ohms) not in (1, inputs) or not np.all(ohms > 0):
        raise InputError(
            f"impedance is {impedance!r}. Give one resistance above zero, or {inputs}."
        )
    return kind, tuple(np.broadcast_to(ohms, inputs).tolist())
