"""Choose the channels of frequency samples."""

import copy

import numpy as np

from ..._plants.frequency_response import FrequencyResponse
from ..matrices.plants import channel_indices, chosen_ports
from ..names import Choice, entries, folded, listing


def choose_responses(
    plant: FrequencyResponse, inputs: Choice, outputs: Choice
) -> FrequencyResponse:
    """The samples from some inputs to some outputs. Whole ports keep their kind."""
    found = copy.copy(plant)
    if inputs is None and outputs is None:
        if not (derived := _derived_from_impedance(plant)):
            return plant
        outputs = [k + 1 for k in range(plant.outputs) if k not in derived]
        found.notes += (
            "These follow from the impedance, and are left out unless outputs chooses "
            f"them: {listing(derived.values())}.",
        )
    swapped = False
    # A table does not say whether its responses are to one input or at one output.
    if plant.inputs == 1 and not plant.input_names and inputs is not None:
        single = outputs is None or entries(outputs, "The list of outputs") == [1]
        if single and entries(inputs, "The list of inputs") != [1]:
            swapped = True
            found.values, found.output_names = plant.values.swapaxes(1, 2), None
            found.input_names = plant.output_names
    columns = channel_indices(inputs, found.input_names, found.inputs, "input")
    rows = channel_indices(outputs, found.output_names, found.outputs, "output")
    found.values = found.values[:, rows][:, :, columns]
    if plant.weights is not None:
        weights = plant.weights.swapaxes(1, 2) if swapped else plant.weights
        found.weights = weights[:, rows][:, :, columns]
    found.input_names = found.input_names and tuple(
        found.input_names[k] for k in columns
    )
    found.output_names = found.output_names and tuple(
        found.output_names[k] for k in rows
    )
    found.kind, found.impedance = chosen_ports(plant, rows, columns)
    return found


def _derived_from_impedance(plant: FrequencyResponse) -> dict[int, str]:
    """The outputs, by index, that an impedance analyser computed from one named Z.

    Admittance, capacitance and their like are each c / W or c / (ω W), for a constant c
    and an output W that is Z or was computed before.
    """
    names, derived = plant.output_names or (), {}
    impedances = [k for k, x in enumerate(names) if folded(x).lstrip("(")[:1] == "z"]
    if plant.input_names or not impedances:
        return derived
    values = plant.values[:, :, 0]
    for k in sorted(set(range(plant.outputs)) - set(impedances)):
        products = values[:, [*impedances, *derived]] * values[:, k, None]
        products = np.hstack([products, products * plant.frequencies[:, None]])
        if np.any(products.std(axis=0) < 1e-3 * np.abs(products.mean(axis=0))):
            derived[k] = names[k]
    return derived
