"""A model as a SPICE subcircuit of capacitors and controlled sources.

The state matrix is made block diagonal, so the size is linear in the order. Each state
is a node with a capacitor, scaled so that its conductances are near 1 S and its voltage
near those of the ports. Node u{k} holds the model's input k, and y{k} its output k.
Conductances are controlled sources too, since a resistor would add its thermal noise.
"""

import re
from collections.abc import Iterator

import jax
import numpy as np

from .._core.arrays import Matrices
from .._core.errors import InputError
from .._core.metadata import Kind
from .._core.schur import equilibrate, split_spectrum
from .._core.statespace import StateSpace, host_matrices, metadata_of, without_mass
from .names import plain

# Poles stay in one block if parting them would magnify rounding by more than this.
_COUPLED = 1e5
# Some simulators want a resistor from every node to ground. Beside conductances near
# 1 S, one of this many ohms is lost in rounding, and its noise is 150 dB below theirs.
_LEAK = 1e15


def _blocks(system: Matrices) -> Iterator[Matrices]:
    """Small systems that sum to this one: a pole, a pair, or a cluster of poles."""
    while len(A := system[0]):
        size, poles = (
            np.prod([np.linalg.norm(x) for x in system[1:]]),
            np.linalg.eigvals(A),
        )
        pole = complex(poles[0].real, abs(poles[0].imag))
        for radius in (*np.geomspace(1e-9, 10, 11) * (abs(pole) or 1.0), np.inf):

            def near(
                real: float, imag: float, pole: complex = pole, radius: float = radius
            ) -> bool:
                return abs(complex(real, abs(imag)) - pole) <= radius

            try:
                block, rest = split_spectrum(system, near)
            except np.linalg.LinAlgError:  # the cluster's edge cut through equal poles
                continue
            gains = (np.linalg.norm(x[1]) * np.linalg.norm(x[2]) for x in (block, rest))
            if len(block[0]) and max(gains) <= _COUPLED * size:
                yield block
                system = rest
                break


def _source(into: str, control: str, gain: float) -> Iterator[str]:
    """A current of `gain` times the voltage at `control`, into a node."""
    if gain:
        yield f"G{into}_{control} 0 {into} {control} 0 {gain:.17g}"


def _load(node: str, siemens: float = 1.0) -> Iterator[str]:
    """A noiseless conductance from a node to ground."""
    yield f"R{node} {node} 0 {_LEAK:g}"
    yield from _source(node, node, -siemens)


def _states(model: StateSpace) -> Iterator[str]:
    first = 0
    for A, B, C in _blocks(
        equilibrate(*host_matrices(model)) if model.order else host_matrices(model)
    ):
        poles = np.linalg.eigvals(A)
        rate = float(np.abs(poles).max()) or 1.0
        scale = np.linalg.norm(B) / (np.abs(np.real(poles)).max() or rate) or 1.0
        nodes = [f"x{first + k + 1}" for k in range(len(A))]
        first += len(A)
        yield f"* poles at {', '.join(f'{pole:.9g}' for pole in poles)} rad/s"
        for k, node in enumerate(nodes):
            yield f"C{node} {node} 0 {1 / rate:.17g}"
            yield from _load(node, -A[k, k] / rate)
            for j, other in enumerate(nodes):
                yield from _source(node, other, 0 if j == k else A[k, j] / rate)
            for j, gain in enumerate(B[k], 1):
                yield from _source(node, f"u{j}", gain / rate / scale)
            for i, gain in enumerate(C[:, k], 1):
                yield from _source(f"y{i}", node, gain * scale)


def _port(k: int, kind: Kind, ohms: float) -> Iterator[str]:
    """From the node p{k} to the wave or signal a{k}, and from y{k} back."""
    port = f"p{k}"
    yield from _load(f"a{k}")
    if kind == "scattering":  # v = R i + 2 √R b, and a = v/√R − b
        yield from _load(port, 1 / ohms)
        yield from _source(port, f"y{k}", 2 / np.sqrt(ohms))
        yield from _source(f"a{k}", port, 1 / np.sqrt(ohms))
        yield from _source(f"a{k}", f"y{k}", -1.0)
    elif kind == "admittance":
        yield from _source(port, f"y{k}", -1.0)
        yield from _source(f"a{k}", port, 1.0)
    else:
        yield f"V{port} {port} m{k} 0"
        yield f"E{port} m{k} 0 y{k} 0 1"
        yield f"F{port} 0 a{k} V{port} 1"


def _input(k: int, source: str, delay: float) -> Iterator[str]:
    """From a node to u{k}, through a matched line if there is a delay."""
    yield from _load(f"u{k}")
    if not delay:
        yield from _source(f"u{k}", source, 1.0)
        return
    yield from _load(f"d{k}")
    yield from _source(f"d{k}", source, 2.0)
    yield f"Td{k} d{k} 0 u{k} 0 Z0=1 TD={delay:.17g}"


def netlist(model: StateSpace, name: str) -> str:
    """The subcircuit: a node for each port or, with no kind, for each signal."""
    if model.dt is not None or model.is_sparse:
        raise InputError(
            "A SPICE subcircuit needs a small model in continuous time. Save this one "
            "as .npz or .mat."
        )
    delay, u0, y0, kind, impedance = jax.device_get(metadata_of(model))
    model, name = without_mass(model), re.sub(r"\W", "_", name, flags=re.ASCII)
    inputs, outputs = range(1, model.inputs + 1), range(1, model.outputs + 1)
    if kind is None:
        pins = [*(f"in{k}" for k in inputs), *(f"out{k}" for k in outputs)]
        about = "From voltages to voltages: inputs draw no current, outputs are ideal."
    else:
        pins, about = [f"p{k}" for k in inputs], f"Ports with {kind} parameters."
    lines = [
        f"* A model of order {model.order} by jaxmm. Every node is referred to ground.",
        f"* {about}",
        "* It adds no noise, not even the thermal noise of its own losses.",
    ]
    if kind and model.input_names:
        lines.append(f"* Ports: {'; '.join(map(plain, model.input_names))}")
    if impedance is not None:
        lines.append(
            f"* Reference impedances: {' '.join(f'{x:g}' for x in impedance)} ohms"
        )
    levels = {"inputs, u0": u0, "outputs, y0": y0}
    if any(x is not None and x.any() for x in levels.values()):
        lines.append("* Signals are deviations from the operating point:")
        lines.append("* apply u - u0 to the inputs, and add y0 to the outputs.")
        for side, values in levels.items():
            if values is not None:
                lines.append(f"* Levels of the {side}: {' '.join(map(str, values))}")
    lines.append(f".SUBCKT {name} {' '.join(pins)}")
    for k in inputs:
        lines += _port(k, kind, impedance[k - 1] if impedance else 1.0) if kind else []
        lines += _input(k, f"a{k}" if kind else f"in{k}", float(delay or 0))
    for k, row in zip(outputs, np.asarray(model.D), strict=True):
        lines += _load(f"y{k}")
        lines += [] if kind else [f"Eout{k} out{k} 0 y{k} 0 1"]
        for j, gain in enumerate(row, 1):
            lines += _source(f"y{k}", f"u{j}", gain)
    return "\n".join([*lines, *_states(model), f".ENDS {name}", ""])
