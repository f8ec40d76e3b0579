"""A plant known by samples of its frequency response."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Complex, Float
from numpy.typing import ArrayLike

from .._core import limits
from .._core.arrays import is_traced
from .._core.axis import require_below_nyquist
from .._core.checks import as_names, as_numbers, as_positive, as_real
from .._core.errors import InputError
from .._core.metadata import Kind, as_ports
from .._core.statespace import StateSpace, static_gain
from .functions import KeptFunction, TransferFunction, sampled

# Repeats of a frequency are averaged if they lie within this share of the peak from
# their mean. Values further apart do not belong to one sweep.
_REPEATED = 0.1


class FrequencyResponse:
    """Samples of a transfer function, as a network analyser or a field solver gives.

    They are sorted, and repeats are averaged. Errors against them are relative root
    mean squares over the samples, with D.

    Args:
        frequencies: In rad/s, none negative.
        values: Complex, of shape (samples,) or (samples, outputs, inputs). Or a Python
            function s → W(s), which is sampled adaptively from the least to the
            greatest of `frequencies`. Errors are taken there, and moments come from
            the function itself, at any point.
        dt: The time step, if the samples are of a discrete-time system.
        kind: What the values of a circuit's ports are: "scattering", "impedance" or
            "admittance". `passive=True` and the SPICE export need to know.
        impedance: The reference resistance of scattering parameters in ohms, for all
            ports or for each; 50 by default.
        input_names: A name for each input.
        output_names: A name for each output.
        weights: What multiplies each sample's squared error, such as 1 / variance: of
            shape (samples,), or that of `values`. Only their ratios matter. Zero
            leaves a value out, and a frequency with no other weight is dropped.

    Attributes:
        notes: What was assumed or mended, which every result repeats.
    """

    frequencies: Float[np.ndarray, " samples"]
    values: Complex[np.ndarray, "samples outputs inputs"]
    weights: Float[np.ndarray, "samples outputs inputs"] | None
    dt: float | None
    kind: Kind | None
    impedance: tuple[float, ...] | None
    input_names: tuple[str, ...] | None
    output_names: tuple[str, ...] | None
    notes: tuple[str, ...]

    def __init__(
        self,
        frequencies: ArrayLike,
        values: ArrayLike | TransferFunction,
        dt: float | None = None,
        *,
        kind: Kind | None = None,
        impedance: ArrayLike | None = None,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        if is_traced(frequencies, values, dt, weights):
            raise InputError(
                "Frequency samples cannot be traced. Build the FrequencyResponse "
                "outside jit, vmap and grad, and close over it; a model or points may "
                "be traced."
            )
        self.dt = None if dt is None or dt == 0 else as_positive(dt, "The time step dt")
        axis, notes = _as_axis(frequencies, self.dt), ()
        self._function = KeptFunction(values if callable(values) else None)
        if callable(values):
            if weights is not None:
                raise InputError(
                    "A function is sampled adaptively, so its samples cannot be given "
                    "weights. Give its values at your frequencies instead."
                )
            axis, values, notes = sampled(values, axis, self.dt)
        values = _as_values(values, axis)
        shares = _as_weights(weights, values.shape)
        used = shares.any(axis=(1, 2))
        axis, values, shares = axis[used], values[used], shares[used]
        _check_values(values, axis, np.flatnonzero(used))
        self.frequencies, self.values, shares, more = _in_order(axis, values, shares)
        self.weights = None if weights is None else shares
        self.notes = notes + more
        self.kind, self.impedance = as_ports(kind, impedance, self.outputs, self.inputs)
        self.input_names = as_names(input_names, self.inputs, "inputs")
        self.output_names = as_names(output_names, self.outputs, "outputs")

    @property
    def samples(self) -> int:
        """The number of frequencies."""
        return len(self.frequencies)

    @property
    def inputs(self) -> int:
        """The number of inputs."""
        return self.values.shape[2]

    @property
    def outputs(self) -> int:
        """The number of outputs."""
        return self.values.shape[1]

    def __repr__(self) -> str:
        low, high = self.frequencies[[0, -1]]
        shape = f"{self.outputs}×{self.inputs} {self.kind or 'channels'}"
        band = f"from {low:.4g} to {high:.4g} rad/s"
        return f"FrequencyResponse({self.samples:,} samples {band}, {shape})"


def function_of(plant: FrequencyResponse) -> TransferFunction | None:
    """The function of s that the samples were taken of, if there is one."""
    return plant._function.function


def blank_system(plant: FrequencyResponse) -> StateSpace:
    """The system without states that has the samples' channels and time step."""
    return static_gain(np.zeros(plant.values.shape[1:]), plant.dt, like=plant)


def _as_axis(frequencies: ArrayLike, dt: float | None) -> np.ndarray:
    if np.iscomplexobj(frequencies) and np.any(np.imag(np.asarray(frequencies))):
        raise InputError("The frequencies are complex. Give ω in rad/s, not s = jω.")
    axis = np.asarray(as_real(frequencies, "The list of frequencies"))
    if axis.size < 2 or axis.size != max(axis.shape):
        raise InputError(
            f"The frequencies have shape {axis.shape}. Give a list of two or more."
        )
    if axis.min() < 0:
        raise InputError(
            "Some frequencies are negative. A real system's response there is the "
            "conjugate, so leave them out."
        )
    if dt is not None:
        require_below_nyquist(float(axis.max()), dt)
    return axis.ravel()


def _as_values(values: ArrayLike, axis: np.ndarray) -> np.ndarray:
    array = np.asarray(as_numbers(values, "values"))
    if array.ndim not in (1, 2, 3) or len(array) != len(axis) or not array.size:
        raise InputError(
            f"There are {len(axis)} frequencies, and the values have shape "
            f"{array.shape}. Give them as (samples,) or (samples, outputs, inputs)."
        )
    array = np.expand_dims(array, tuple(range(array.ndim, 3)))
    limits.check_response(max(array.shape[1:]), array.size)
    return array.astype(complex)


def _as_weights(weights: ArrayLike | None, shape: tuple[int, ...]) -> np.ndarray:
    """A weight for each value, which is 1 where none are given."""
    if weights is None:
        return np.ones(shape)
    given = np.asarray(as_real(weights, "weights"))
    array = np.expand_dims(given, tuple(range(given.ndim, 3)))
    if array.shape not in (shape, (shape[0], 1, 1)):
        raise InputError(
            f"The weights have shape {given.shape}. Give one for each sample, as "
            f"({shape[0]},), or one for each value, as {shape}."
        )
    if array.min() < 0:
        raise InputError(
            "Some weights are negative. A weight multiplies a squared error: give "
            "1 / variance, or zero to leave a sample out."
        )
    if np.count_nonzero(array, axis=0).min() < 2:
        raise InputError(
            "The weights leave a channel fewer than two samples. Give each channel two "
            "or more weights above zero, or leave the channel out."
        )
    return np.broadcast_to(array, shape)


def _check_values(values: np.ndarray, axis: np.ndarray, places: np.ndarray) -> None:
    """`places` are those of the samples among the user's, counted from 0."""
    if not np.isfinite(values).all():
        sample = np.argwhere(~np.isfinite(values))[0, 0]
        raise InputError(
            f"Sample {places[sample] + 1}, at {axis[sample]:.6g} rad/s, holds NaN or "
            "infinity. Leave that frequency out."
        )
    if not np.any(np.imag(values)) and np.ptp(np.real(values), axis=0).any():
        raise InputError(
            "The values are real, as a gain without its phase is, and that fixes no "
            "model. Give gain * np.exp(1j * phase), with the phase in radians."
        )


def _in_order(
    axis: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple[str, ...]]:
    """Rising, distinct frequencies, their values and weights, and notes on changes.

    Repeats become their weighted mean, with the sum of their weights. That changes
    the weighted squared error of every model by one and the same constant.
    """
    notes = ()
    if np.any(np.diff(axis) < 0):
        notes += ("The frequencies do not rise, so the samples were sorted.",)
    distinct, first, places = np.unique(axis, return_index=True, return_inverse=True)
    totals = np.zeros((len(distinct), *values.shape[1:]))
    np.add.at(totals, places, weights)
    means = np.where(totals > 0, 0, values[first])
    np.add.at(means, places, values * (weights / np.where(totals, totals, 1)[places]))
    if len(distinct) < len(axis):
        # A value that is trusted less than its repeats may lie further from them.
        heaviest = np.zeros(totals.shape)
        np.maximum.at(heaviest, places, weights)
        trust = np.sqrt(weights / np.where(heaviest, heaviest, 1)[places])
        spread = (trust * np.abs(values - means[places])).max(axis=(1, 2))
        share = spread.max() / (np.abs(values).max() or 1.0)
        if share > _REPEATED or len(distinct) < 2:
            raise InputError(
                f"The frequency {axis[spread.argmax()]:.6g} rad/s is repeated, with "
                "values that do not belong to one sweep. Give one sweep, or print the "
                "frequencies with more digits."
            )
        notes += (
            f"{len(axis) - len(distinct)} of the samples repeat a frequency, and were "
            f"averaged; they differ by up to {2 * share:.1g} of the peak.",
        )
    return distinct, means, totals, notes
