"""Poles and interpolation points in the complex plane."""

import numpy as np
from matplotlib.axes import Axes

from .._core.arrays import AnyArray
from .._core.points import Points
from .._core.statespace import StateSpace
from .._methods.method import bind
from .._plants.plant import Plant, System, as_plant, as_system
from ._marks import sides
from ._style import (
    ERROR,
    ESTIMATE,
    MODEL,
    PLANT,
    Style,
    axes_or_new,
    finish,
    ticks_in_full,
)


def poles(
    model: System,
    points: Points | None = None,
    *,
    plant: Plant | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The poles of a model and its interpolation points, in the s-plane or the z-plane.

    Args:
        model: The model.
        points: Its points.
        plant: A dense plant whose poles to show as well.
        ax: Where to draw.
    """
    ax, model = axes_or_new(ax), as_system(model)
    groups: list[tuple[AnyArray, Style]] = [
        (model.poles(), dict(label="model poles", marker="x", color=MODEL))
    ]
    if plant is not None:
        system, label = as_plant(plant), "plant"
        if not isinstance(system, StateSpace):
            system, label = bind(system).reference.whole(), ESTIMATE
        style = dict(label=f"{label} poles", marker=".", color=PLANT)
        groups.insert(0, (system.poles(), style))
    groups += [(np.append(v, np.conj(v)), style) for v, style in sides(points)]
    for values, style in groups:
        ax.plot(np.real(values), np.imag(values), ls="none", **style)
    if model.dt is None:
        ticks_in_full(ax)
        ax.axvline(0, color=ERROR, lw=0.8)
        return finish(ax, "real part (1/s)", "imaginary part (rad/s)")
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
    ax.plot(np.real(circle), np.imag(circle), color=ERROR, lw=0.8)
    ax.set_aspect("equal", adjustable="datalim")
    return finish(ax, "real part of z", "imaginary part of z")
