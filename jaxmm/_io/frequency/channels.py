"""Choose the channels of frequency samples."""

import copy

from ..._plants.frequency_response import FrequencyResponse
from ..matrices.plants import channel_indices, chosen_ports
from ..names import Choice, entries


def choose_responses(
    plant: FrequencyResponse, inputs: Choice, outputs: Choice
) -> FrequencyResponse:
    """The samples from some inputs to some outputs. Whole ports keep their kind."""
    if inputs is None and outputs is None:
        return plant
    found = copy.copy(plant)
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
