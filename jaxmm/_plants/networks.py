"""Convert the frequency samples of python-control and scikit-rf."""

import sys
from typing import Any, Protocol, runtime_checkable

import numpy as np

from .frequency_response import FrequencyResponse


@runtime_checkable
class ForeignResponse(Protocol):
    """python-control's `FrequencyResponseData`, or scikit-rf's `Network`."""

    @property
    def frequency(self) -> object: ...


def from_network(network: Any) -> FrequencyResponse:
    """Scattering parameters, referred to a constant resistance at each port."""
    ohms, notes = np.asarray(network.z0), ()
    if np.any(np.imag(ohms)) or np.any(ohms != ohms[0]):
        network, ohms = network.copy(), np.full(ohms.shape, 50.0)
        network.renormalize(50.0)
        notes = (
            "The reference impedances are complex or change with frequency, so the "
            "data were renormalized to 50 ohms.",
        )
    found = FrequencyResponse(
        2 * np.pi * network.f, network.s, impedance=np.real(ohms[0])
    )
    found.notes += notes
    return found


def from_foreign_response(plant: Any) -> FrequencyResponse | None:
    """The same samples, or None if they are of no library known here."""
    if isinstance(plant, getattr(sys.modules.get("skrf"), "Network", ())):
        return from_network(plant)
    if isinstance(
        plant, getattr(sys.modules.get("control"), "FrequencyResponseData", ())
    ):
        values = plant.frdata if hasattr(plant, "frdata") else plant.fresp
        return FrequencyResponse(
            plant.omega, np.moveaxis(values, -1, 0), float(plant.dt or 0)
        )
    return None
