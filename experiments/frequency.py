"""jaxmm and scikit-rf's vector fitting on public samples, and how the fit scales."""

import sys
import tracemalloc
import warnings
from pathlib import Path

import numpy as np

import jaxmm

from .pages import (
    channels_label,
    channels_of,
    options,
    publish,
    read_table,
    setting,
    table,
    timed,
    timed_peer,
)
from .panels import modal_response, peak_gain


def read_rows(data: Path) -> list[dict[str, str]]:
    """The rows of the table of errors to beat."""
    return read_table(data / "frequency/reference.csv")


def samples_of(data: Path, row: dict[str, str]) -> jaxmm.FrequencyResponse:
    """The samples that a row is for."""
    form = "Hz,re,im" if row["file"].startswith("battery") else None
    plant = jaxmm.load(data / "frequency" / row["file"], form=form, **channels_of(row))
    if not isinstance(plant, jaxmm.FrequencyResponse):
        raise jaxmm.InputError(f"{row['file']} holds no frequency samples.")
    return plant


def rms_error(plant: jaxmm.FrequencyResponse, values: np.ndarray) -> float:
    """The relative root mean square error of a model's values at the samples."""
    return float(np.linalg.norm(values - plant.values) / np.linalg.norm(plant.values))


def _vector_fit(plant: jaxmm.FrequencyResponse, states: int) -> float:
    """The error of scikit-rf's vector fitting, from the better of two starts.

    Its poles are common to all channels, so each takes a state for every port.
    """
    import skrf
    from skrf.vectorFitting import VectorFitting

    hertz, poles, errors = plant.frequencies / (2 * np.pi), states // plant.inputs, []
    network = skrf.Network(f=hertz, f_unit="Hz", s=plant.values)
    for spacing in ("lin", "log"):
        fit = VectorFitting(network)
        with warnings.catch_warnings(action="ignore"):
            fit.vector_fit(
                n_poles_real=poles % 2,
                n_poles_cmplx=poles // 2,
                init_pole_spacing=spacing,
            )
        values = [
            fit.get_model_response(i, j, hertz)
            for i, j in np.ndindex(plant.values.shape[1:])
        ]
        errors.append(
            rms_error(plant, np.transpose(values).reshape(plant.values.shape))
        )
    return min(errors)


def _row(data: Path, row: dict[str, str]) -> list[object]:
    plant, order = samples_of(data, row), int(row["order"])

    def run(passive: bool) -> tuple[jaxmm.StateSpace, float, float]:
        model, seconds = timed(
            lambda: jaxmm.reduce(plant, order, passive=passive).model
        )
        error = rms_error(plant, modal_response(model, plant.frequencies))
        return model, error, seconds

    model, error, seconds = run(passive=False)
    peer, peer_seconds = timed_peer(lambda: _vector_fit(plant, order))
    gain = peak_gain(model) / np.linalg.norm(plant.values, 2, axis=(1, 2)).max()
    line = [
        Path(row["file"]).stem,
        channels_label(row),
        order,
        f"{error:.3g}",
        f"{peer:.3g}",
        f"{error / float(row['best_known']):.3f}",
        f"{gain:.2f}",
        f"{seconds:.1f}",
        f"{peer_seconds:.1f}",
    ]
    if not row["passive_known"]:
        return [*line, "–", "–", "–", "–"]
    model, error, seconds = run(passive=True)
    verdict = f"{error:.3g}" if peak_gain(model) <= 1 else "not passive"
    return [
        *line,
        verdict,
        row["passive_peer"],
        f"{error / float(row['passive_known']):.3f}",
        f"{seconds:.1f}",
    ]


def _synthetic(ports: int, states: int, samples: int) -> jaxmm.FrequencyResponse:
    """Resonances between 1 and 10 rad/s, under noise at 60 dB."""
    rng, frequencies = np.random.default_rng(0), np.linspace(0.5, 11, samples)
    A = np.kron(np.diag(np.linspace(1, 10, states // 2)), [[-0.01, 1], [-1, -0.01]])
    B = rng.normal(size=(states, ports))
    values = modal_response(jaxmm.StateSpace(A, B, B.T), frequencies)
    noise = (
        rng.normal(size=(*values.shape, 2))
        @ [1, 1j]
        * np.sqrt(np.mean(abs(values) ** 2) / 2)
    )
    return jaxmm.FrequencyResponse(frequencies, values + 1e-3 * noise)


def _scaling() -> str:
    lines, sizes = [], [(1, 20, 10**k) for k in (3, 4, 5)]
    for ports, states, samples in (*sizes, (8, 32, 300), (32, 32, 300)):
        plant = _synthetic(ports, states, samples)
        tracemalloc.start()
        result, seconds = timed(
            lambda plant=plant, states=states: jaxmm.reduce(plant, states)
        )
        memory = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        lines.append(
            [
                ports,
                states,
                f"{samples:,}",
                f"{result.error:.3g}",
                f"{seconds:.1f}",
                f"{memory:,.0f}",
            ]
        )
        print(*lines[-1], file=sys.stderr)
    return table(
        [
            "Ports",
            "States",
            "Samples",
            "Error (the noise is 0.001)",
            "s, with memory traced",
            "MB of arrays",
        ],
        lines,
    )


def main() -> None:
    arguments = options(__doc__, "frequency/reference.csv")
    lines = []
    for row in read_rows(arguments.data):
        lines.append(_row(arguments.data, row))
        print(*lines[-1], file=sys.stderr)
    header = (
        "File",
        "Channels",
        "States",
        "jaxmm",
        "scikit-rf",
        "÷ best known",
        "Peak gain",
        "jaxmm, s",
        "scikit-rf, s",
        "Passive",
        "scikit-rf, passive",
        "÷ best known",
        "s",
    )
    text = "\n\n".join([table(header, lines), _scaling(), setting()])
    publish("accuracy.md", "frequency", text, arguments.write)


if __name__ == "__main__":
    main()
