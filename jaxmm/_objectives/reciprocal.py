"""`reciprocal`: a transfer function that equals its transpose."""

import dataclasses

import numpy as np

from .._core.errors import InputError
from .._fitting.frequency_fit import FrequencyFit
from .constraint import AbstractConstraint

# Data further than this from symmetric are not reciprocal.
_NEARLY = 0.2


def symmetric_part(values: np.ndarray) -> np.ndarray:
    """That of each matrix."""
    return (values + values.swapaxes(-1, -2)) / 2


class Reciprocal(AbstractConstraint):
    """For frequency samples with these values, whose symmetric part is then fitted."""

    def __init__(self, values: np.ndarray) -> None:
        if values.shape[1] != values.shape[2]:
            raise InputError(
                "reciprocal needs as many outputs as inputs. Choose whole ports."
            )
        odd = np.linalg.norm(values - symmetric_part(values)) / np.linalg.norm(values)
        if odd > _NEARLY:
            raise InputError(
                f"The data are {odd:.0%} from symmetric, so are not reciprocal. Leave "
                "reciprocal out."
            )
        self.notes = (f"The model is reciprocal; the data are {odd:.1g} from it.",)

    def imposed(self, fit: FrequencyFit) -> FrequencyFit:
        units, exact = fit.circle.units, fit.exact
        values = symmetric_part(fit.values)
        if fit.weights.entry is not None:  # the mean is weighted as the errors are
            squares = np.abs(fit.weights.entry) ** 2 + 1e-300
            values = symmetric_part(squares * fit.values) / symmetric_part(squares)
        return dataclasses.replace(
            fit,
            circle=dataclasses.replace(fit.circle, units=np.sqrt(units * units.T)),
            values=values,
            exact=exact and (exact[0], [symmetric_part(terms) for terms in exact[1]]),
            symmetric=True,
        )
