"""Convert the frequency samples of python-control and scikit-rf."""

from typing import Any, Protocol, runtime_checkable

import numpy as np

from .foreign import is_of_class
from .frequency_response import FrequencyResponse

# The usual reference resistance, which replaces one that is not a real constant.
_OHMS = 50.0


@runtime_checkable
class ForeignResponse(Protocol):
    """python-control's `FrequencyResponseData`, or scikit-rf's `Network`."""

    @property
    def frequency(self) -> object: ...


def from_network(network: Any) -> FrequencyResponse:
    """Scattering parameters, referred to a constant resistance at each port."""
    ohms, notes = np.asarray(network.z0), ()
    if np.any(np.imag(ohms)) or np.any(ohms != ohms[0]):
        network, ohms = network.copy(), np.full(ohms.shape, _OHMS)
        network.renormalize(_OHMS)
        notes = (
            "The reference impedances are complex or change with frequency, so the "
            f"data were renormalized to {_OHMS:g} ohms.",
        )
    found = FrequencyResponse(
        2 * np.pi * network.f, network.s, impedance=np.real(ohms[0])
    )
    found.notes += notes
    return found


def from_foreign_response(plant: Any) -> FrequencyResponse | None:
    """The same samples, or None if they are of no library known here."""
    if is_of_class(plant, "skrf", "Network"):
        return from_network(plant)
    if is_of_class(plant, "control", "FrequencyResponseData"):
        values = plant.frdata if hasattr(plant, "frdata") else plant.fresp
        return FrequencyResponse(
            plant.omega, np.moveaxis(values, -1, 0), dt=float(plant.dt or 0)
        )
    return None
