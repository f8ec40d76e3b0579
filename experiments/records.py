"""Score models of measured records: python -m experiments.records DATA [ROW ...].

DATA is a folder with `measured/` and `slicot/`, as docs/guides/measurement.md lists.
Every score is computed here from the model's matrices, with SciPy alone.
"""

import argparse
import functools
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.io
import scipy.linalg
import scipy.signal
from rich.console import Console
from rich.table import Table

import jaxmm

# Fits a model to a record.
Reduce = Callable[[jaxmm.Record], jaxmm.StateSpace]


def sampled(system: jaxmm.StateSpace, dt: float) -> tuple[Any, ...]:
    """A, B, C and D from one sample to the next, under a held input."""
    matrices = tuple(map(np.asarray, (system.A, system.B, system.C, system.D)))
    held: Any = matrices if system.dt else scipy.signal.cont2discrete(matrices, dt)
    return held[:4]


def daisy(name: str, dt: float | None, data: Path, reduce: Reduce) -> float:
    """The fit in percent on the second half of a record, from the best initial state.

    The model is fitted to the first half, whose means are taken from both halves.
    """
    columns = np.loadtxt(data / "measured" / "daisy" / f"{name}.dat")[:, -2:]
    half = len(columns) // 2
    u, y = (columns - columns[:half].mean(axis=0)).T
    A, B, C, D = sampled(reduce(jaxmm.Record(u[:half], y[:half], dt)), dt or 1.0)
    error = y[half:] - scipy.signal.dlsim((A, B, C, D, 1), u[half:])[1][:, 0]
    free = np.vstack([C @ np.linalg.matrix_power(A, k) for k in range(len(error))])
    error -= free @ np.linalg.lstsq(free, error)[0]
    return float(100 * (1 - np.sqrt(np.mean(error**2)) / y[half:].std()))


def _h2_norm(A: Any, B: np.ndarray, C: np.ndarray, D: np.ndarray) -> float:
    gramian = scipy.linalg.solve_discrete_lyapunov(A, B @ B.T)
    return float(np.sqrt(np.trace(C @ gramian @ C.T + D @ D.T)))


def building(data: Path, reduce: Reduce, seed: int = 0) -> float:
    """The H2 error against the sampled plant, from white input with noise at 20 dB."""
    stored = scipy.io.loadmat(data / "slicot" / "build.mat")
    rng = np.random.default_rng(seed)
    plant = sampled(jaxmm.StateSpace(stored["A"], stored["B"], stored["C"]), 0.01)
    # The first 2000 samples are dropped, so that the record does not start at rest.
    u = rng.normal(size=8000)
    y = scipy.signal.dlsim((*plant, 1), u)[1][2000:, 0]
    y += 0.1 * y.std() * rng.normal(size=len(y))
    A, B, C, D = sampled(reduce(jaxmm.Record(u[2000:], y, 0.01)), 0.01)
    joint = scipy.linalg.block_diag(plant[0], A), np.vstack([plant[1], B])
    return _h2_norm(*joint, np.hstack([plant[2], -C]), D) / _h2_norm(*plant)


def mirror(data: Path, reduce: Reduce) -> float:
    """The relative RMS error in percent on the test files, in periodic steady state."""
    u, y, test_u, test_y = (
        np.load(data / "measured" / "mirror" / f"{signal}_100mV_{part}.npy")
        for part in ("train", "test")
        for signal in "uy"
    )
    A, B, C, D = sampled(reduce(jaxmm.Record(u, y, 1 / 6400)), 1 / 6400)
    z = np.exp(2j * np.pi * np.fft.rfftfreq(len(test_u)))
    gains = C @ np.linalg.solve(z[:, None, None] * np.eye(len(A)) - A, B) + D
    spectrum = np.einsum("kij,kjrp->kirp", gains, np.fft.rfft(test_u, axis=0))
    error, others = test_y - np.fft.irfft(spectrum, axis=0), (0, 2, 3)
    return float(100 * np.mean(np.sqrt(np.mean(error**2, others)) / test_y.std(others)))


def hammer(data: Path, reduce: Reduce) -> float:
    """The frequency in Hz of the mode with the highest peak."""
    stored = scipy.io.loadmat(data / "measured" / "hammer.mat")
    model = reduce(jaxmm.Record(stored["Time_chan_1"], stored["Time_chan_2"], 1 / 1280))
    poles = np.linalg.eigvals(sampled(model, 1 / 1280)[0])
    frequencies = 1280 * np.abs(np.angle(poles))
    peaks = np.abs(np.asarray(model.frequency_response(frequencies))).ravel()
    return float(frequencies[np.argmax(peaks)] / (2 * np.pi))


class Row(NamedTuple):
    """A record, the order to fit, how a model is scored, and the range required."""

    score: Callable[[Path, Reduce], float]
    order: int
    measure: str
    least: float = -np.inf
    most: float = np.inf

    def measured(self, data: Path, method: jaxmm.Fit | None = None) -> float:
        """The score of the model that `jaxmm.reduce` gives."""
        return self.score(
            data, lambda x: jaxmm.reduce(x, self.order, method=method).model
        )


ROWS = {
    "dryer": Row(functools.partial(daisy, "dryer", None), 4, "fit, %", least=86.5),
    "robot_arm": Row(
        functools.partial(daisy, "robot_arm", None), 6, "fit, %", least=96.5
    ),
    "exchanger": Row(functools.partial(daisy, "exchanger", 1.0), 4, "fit, %", least=47),
    "building": Row(building, 20, "H2 error", most=0.050),
    "mirror": Row(mirror, 28, "RMS error, %", most=8.38),
    "hammer": Row(hammer, 8, "mode, Hz", least=212.1 * 0.995, most=212.1 * 1.005),
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Print the table. The exit status is 1 if a row misses its range."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join(ROWS))
    options = parser.parse_args(arguments)
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"There is no row {min(unknown)}. Choose from {', '.join(ROWS)}.")
    jax.config.update("jax_enable_x64", True)
    table = Table(
        "Record", "Order", "Score", "Continuous", "Discrete", "Required", "CPU s"
    )
    missed = False
    for name in options.rows or ROWS:
        row, start = ROWS[name], time.process_time()
        try:
            scores = [
                row.measured(options.data, jaxmm.Fit(discrete=d)) for d in (False, True)
            ]
        except FileNotFoundError as error:
            parser.error(f"{error} Give the folder that holds measured/ and slicot/.")
        missed |= not all(row.least <= score <= row.most for score in scores)
        limits = (("≥", row.least), ("≤", row.most))
        required = " ".join(f"{sign}{x:.4g}" for sign, x in limits if np.isfinite(x))
        cells = [f"{score:.5g}" for score in scores]
        seconds = (time.process_time() - start) / len(scores)
        table.add_row(
            name, str(row.order), row.measure, *cells, required, f"{seconds:.0f}"
        )
    Console().print(table)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
