"""jaxmm and scikit-rf's vector fitting on public samples, and how the fit scales."""

import argparse
import copy
import re
import sys
import tracemalloc
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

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

_COMPONENTS = "capacitor_grm32.s2p", "inductor.s2p"
_UP_TO_SIX_PORTS = (
    *("autolab.txt", "battery_eis.csv", "ladisk_frf.csv", "siglent_dm.csv", "zplot.z"),
    *_COMPONENTS,
    *("ring_slot.s2p", "lfcn2352_filter.s2p", "board_1.s3p", "e5071b.s4p", "cable.s2p"),
)
# The board's file holds impedances, normalized to this reference.
_BOARD_OHMS = 1.0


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


def _vector_fit(
    plant: jaxmm.FrequencyResponse, run: Callable[[Any], object]
) -> tuple[float, int, float]:
    """The error, the real states and the seconds of scikit-rf's fit, as `run` makes it.

    Its poles are common to all channels, so each takes a state for every port.
    """
    import skrf
    from skrf.vectorFitting import VectorFitting

    hertz = plant.frequencies / (2 * np.pi)
    fit: Any = VectorFitting(skrf.Network(f=hertz, f_unit="Hz", s=plant.values))
    with warnings.catch_warnings(action="ignore"):
        _, seconds = timed_peer(lambda: run(fit))
    channels = np.ndindex(plant.values.shape[1:])
    values = np.transpose([fit.get_model_response(i, j, hertz) for i, j in channels])
    poles = len(fit.poles) + np.count_nonzero(np.imag(fit.poles))
    error = rms_error(plant, values.reshape(plant.values.shape))
    return error, int(poles) * plant.inputs, seconds


def _with_poles(poles: int, spacing: str) -> Callable[[Any], object]:
    return lambda fit: fit.vector_fit(
        n_poles_real=poles % 2, n_poles_cmplx=poles // 2, init_pole_spacing=spacing
    )


def _reduced(
    plant: jaxmm.FrequencyResponse, **request: Any
) -> tuple[jaxmm.StateSpace, float, float]:
    """jaxmm's model, its error and the seconds, with nothing kept from before."""
    fresh = copy.copy(plant)
    with warnings.catch_warnings(action="ignore"):
        model, seconds = timed(lambda: jaxmm.reduce(fresh, **request).model)
    return model, rms_error(plant, modal_response(model, plant.frequencies)), seconds


def _if_passive(model: jaxmm.StateSpace, error: float) -> str:
    return f"{error:.3g}" if peak_gain(model) <= 1 else "not passive"


def _table(header: Sequence[str], lines: Iterable[Sequence[object]]) -> str:
    """The table, whose lines are also shown as they come."""
    found = []
    for line in lines:
        print(*line, file=sys.stderr)
        found.append(line)
    return table(header, found)


def _order_lines(data: Path, rows: Iterable[dict[str, str]]) -> Iterator[list[object]]:
    """A line for each row, and then the total times."""
    totals = np.zeros(3)
    for row in rows:
        plant, order = samples_of(data, row), int(row["order"])
        model, error, seconds = _reduced(plant, order=order)
        starts = (_with_poles(order // plant.inputs, x) for x in ("lin", "log"))
        errors, _, times = zip(*(_vector_fit(plant, x) for x in starts), strict=True)
        gain = peak_gain(model) / np.linalg.norm(plant.values, 2, axis=(1, 2)).max()
        line = [Path(row["file"]).stem, channels_label(row), order, f"{error:.3g}"]
        line += [f"{min(errors):.3g}", f"{error / float(row['best_known']):.3f}"]
        line += [f"{gain:.2f}", f"{seconds:.1f}", f"{sum(times):.1f}"]
        totals[:2] += seconds, sum(times)
        if not row["passive_known"]:
            yield [*line, "–", "–", "–", "–"]
            continue
        model, error, seconds = _reduced(plant, order=order, passive=True)
        totals[2] += seconds
        line += [_if_passive(model, error), row["passive_peer"]]
        yield [*line, f"{error / float(row['passive_known']):.3f}", f"{seconds:.1f}"]
    plain, peer, passive = (f"{seconds:.1f}" for seconds in totals)
    yield ["In all", *[""] * 6, plain, peer, "", "", "", passive]


def _at_equal_order(data: Path, wanted: Callable[[str], bool]) -> str:
    header = ["File", "Channels", "States", "jaxmm", "scikit-rf", "÷ best known"]
    header += ["Peak gain", "jaxmm, s", "scikit-rf, s"]
    header += ["Passive", "scikit-rf, passive", "÷ best known", "s"]
    rows = (row for row in read_rows(data) if wanted(row["file"]))
    return _table(header, _order_lines(data, rows))


def _square_samples(data: Path, name: str) -> jaxmm.FrequencyResponse:
    """A whole Touchstone file as scattering parameters, or a table's first response."""
    from skrf.network import z2s

    channel = "all" if re.search(r"\.s\dp$", name) else "1"
    plant = samples_of(data, dict(file=name, input=channel, output=channel))
    if plant.kind != "impedance":
        return plant
    values = z2s(plant.values, np.full(plant.values.shape[:2], _BOARD_OHMS))
    return jaxmm.FrequencyResponse(plant.frequencies, values, impedance=_BOARD_OHMS)


def _error_line(data: Path, name: str) -> list[object]:
    plant = _square_samples(data, name)
    tol, states, peer_seconds = _vector_fit(plant, lambda fit: fit.auto_fit())
    line = [Path(name).stem, plant.inputs, f"{tol:.3g}", states, f"{peer_seconds:.2f}"]
    try:
        model, error, seconds = _reduced(plant, tol=tol)
    except (jaxmm.InputError, jaxmm.ReductionError) as failure:
        print(failure, file=sys.stderr)
        return [*line, "fails", "–", "–", "–"]
    ratio = f"{seconds / peer_seconds:.1f}"
    return [*line, f"{error:.3g}", model.order, f"{seconds:.2f}", ratio]


def _at_equal_error(data: Path, wanted: Callable[[str], bool]) -> str:
    header = ["File", "Ports", "scikit-rf", "States", "s"]
    header += ["jaxmm", "States", "s", "÷ scikit-rf's time"]
    names = filter(wanted, _UP_TO_SIX_PORTS)
    return _table(header, (_error_line(data, name) for name in names))


def _passive_line(data: Path, name: str) -> list[object]:
    plant = _square_samples(data, name)

    def run(fit: Any) -> None:
        fit.auto_fit()
        fit.passivity_enforce()
        verdicts.append(fit.is_passive())

    verdicts: list[bool] = []
    error, states, seconds = _vector_fit(plant, run)
    verdict = f"{error:.3g}" + ("" if verdicts[0] else ", not passive")
    line = [Path(name).stem, verdict, states, f"{seconds:.2f}"]
    model, error, seconds = _reduced(plant, passive=True)
    return [*line, _if_passive(model, error), model.order, f"{seconds:.2f}"]


def _passive_by_default(data: Path, wanted: Callable[[str], bool]) -> str:
    header = "File", "scikit-rf", "States", "s", "jaxmm", "States", "s"
    return _table(header, (_passive_line(data, x) for x in filter(wanted, _COMPONENTS)))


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


def _scaling_line(ports: int, states: int, samples: int) -> list[object]:
    plant = _synthetic(ports, states, samples)
    tracemalloc.start()
    result, seconds = timed(lambda: jaxmm.reduce(plant, states))
    memory = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    line = [ports, states, f"{samples:,}", f"{result.error:.3g}"]
    return [*line, f"{seconds:.1f}", f"{memory:,.0f}"]


def _scaling(data: Path, wanted: Callable[[str], bool]) -> str:
    header = ["Ports", "States", "Samples", "Error (the noise is 0.001)"]
    header += ["s, with memory traced", "MB of arrays"]
    sizes = [*((1, 20, 10**k) for k in (3, 4, 5)), (8, 32, 300), (32, 32, 300)]
    return _table(header, (_scaling_line(*x) for x in sizes if wanted("synthetic")))


# Each part, with its marker in docs/accuracy.md.
_PARTS = {
    "error": ("frequency at equal error", _at_equal_error),
    "passive": ("frequency passive", _passive_by_default),
    "order": ("frequency", _at_equal_order),
    "scaling": ("frequency scaling", _scaling),
}


def main() -> None:
    parser = argparse.ArgumentParser(add_help=False)
    add = parser.add_argument
    add("--parts", nargs="+", choices=_PARTS, default=_PARTS, help="the tables to make")
    add("--files", nargs="+", default=[""], help="only files whose names start so")
    needed = (f"frequency/{name}" for name in ("reference.csv", *_UP_TO_SIX_PORTS))
    arguments = options(__doc__, *needed, more=[parser])
    if arguments.write and any(arguments.files):
        sys.exit("The docs hold whole tables. Leave out --files or --write.")
    # The first call imports the library, which no row should be charged for.
    jaxmm.reduce(_synthetic(1, 2, 50), 2)
    for marker, part in map(_PARTS.__getitem__, arguments.parts):
        text = part(arguments.data, lambda x: x.startswith(tuple(arguments.files)))
        publish("accuracy.md", marker, f"{text}\n\n{setting()}", arguments.write)


if __name__ == "__main__":
    main()
