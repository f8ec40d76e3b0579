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
from .functions import TransferFunction, sampled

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
            greatest of `frequencies`.
        dt: The time step, if the samples are of a discrete-time system.
        kind: What the values of a circuit's ports are: "scattering", "impedance" or
            "admittance". `passive=True` and the SPICE export need to know.
        impedance: The reference resistance of scattering parameters in ohms, for all
            ports or for each; 50 by default.
        input_names: A name for each input.
        output_names: A name for each output.

    Attributes:
        notes: What was assumed or mended, which every result repeats.
    """

    frequencies: Float[np.ndarray, " samples"]
    values: Complex[np.ndarray, "samples outputs inputs"]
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
    ) -> None:
        if is_traced(frequencies, values, dt):
            raise InputError(
                "Frequency samples cannot be traced. Build the FrequencyResponse "
                "outside jit, vmap and grad, and close over it; a model or points may "
                "be traced."
            )
        self.dt = None if dt is None or dt == 0 else as_positive(dt, "The time step dt")
        axis, notes = _as_axis(frequencies, self.dt), ()
        if callable(values):
            axis, values, notes = sampled(values, axis, self.dt)
        self.frequencies, self.values, more = _in_order(axis, _as_values(values, axis))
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
    if not np.isfinite(array).all():
        sample = np.argwhere(~np.isfinite(array))[0, 0]
        raise InputError(
            f"Sample {sample + 1}, at {axis[sample]:.6g} rad/s, holds NaN or infinity. "
            "Leave that frequency out."
        )
    if not np.any(np.imag(array)) and np.ptp(np.real(array), axis=0).any():
        raise InputError(
            "The values are real, as a gain without its phase is, and that fixes no "
            "model. Give gain * np.exp(1j * phase), with the phase in radians."
        )
    return array.astype(complex)


def _in_order(
    axis: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """Rising, distinct frequencies, their values, and notes on what was changed."""
    notes = ()
    if np.any(np.diff(axis) < 0):
        notes += ("The frequencies do not rise, so the samples were sorted.",)
    distinct, places, counts = np.unique(axis, return_inverse=True, return_counts=True)
    means = np.zeros((len(distinct), *values.shape[1:]), complex)
    np.add.at(means, places, values / counts[places, None, None])
    if len(distinct) < len(axis):
        spread = np.abs(values - means[places]).max(axis=(1, 2))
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
    return distinct, means, notes
