"""Plants defined by formula, each with one input and one output."""

import numpy as np
import scipy.linalg
import scipy.sparse

from ._core.checks import as_count
from ._core.statespace import StateSpace

__all__ = ["heat_rod", "penzl", "shear_building"]


def shear_building(storeys: int = 30) -> StateSpace:
    """A lightly damped building, from ground acceleration to the sway of the roof.

    Each storey is a mass of 200 t on a spring. The springs soften from 600 MN/m at the
    ground to half that at the roof. Rayleigh damping is 2% in the first mode and at ten
    times its frequency. The plant has two states a storey.
    """
    storeys = as_count(storeys, "storeys")
    springs = np.linspace(6e8, 3e8, storeys) / 2e5
    drift = np.eye(storeys) - np.eye(storeys, k=-1)
    stiffness = drift.T @ (springs[:, None] * drift)
    first = np.sqrt(np.linalg.eigvalsh(stiffness)[0])
    damping = 0.04 / 11 * (10 * first * np.eye(storeys) + stiffness / first)
    forces = -np.hstack([stiffness, damping])
    return StateSpace(
        np.vstack([np.eye(storeys, 2 * storeys, k=storeys), forces]),
        np.repeat([0.0, -1.0], storeys),
        np.eye(2 * storeys)[storeys - 1],
        input_names=["ground acceleration"],
        output_names=["roof sway"],
    )


def penzl(real_poles: int = 1000) -> StateSpace:
    """Penzl's example: resonances at 100, 200 and 400 rad/s, and poles −1, −2, −3, …"""
    real_poles = as_count(real_poles, "real_poles")
    resonances = [[[-1, speed], [-speed, -1]] for speed in (100, 200, 400)]
    decays = scipy.sparse.diags_array(-np.arange(1.0, real_poles + 1))
    A = scipy.sparse.block_diag([scipy.linalg.block_diag(*resonances), decays])
    gain = np.repeat([10.0, 1.0], [6, real_poles])
    return StateSpace(A, gain, gain)


def heat_rod(nodes: int = 200) -> StateSpace:
    """A rod of unit length and diffusivity, from the heat flow into one end to the
    temperature a third of the way along. The other end is held at zero."""
    nodes = as_count(nodes, "nodes")
    ones = np.ones(nodes)
    slope = scipy.sparse.diags_array([-ones, ones[1:]], offsets=[0, 1]) * nodes  # pyright: ignore[reportArgumentType]
    B, C = np.zeros(nodes), np.zeros(nodes)
    B[0], C[nodes // 3] = nodes, 1
    A = -slope.T @ slope
    return StateSpace(A, B, C, input_names=["heat flow"], output_names=["temperature"])
