"""The note that points from a linear model of a record to a nonlinear one."""

import numpy as np
import pytest
from records import DT, PLANT, WHITE, noted, response

import jaxmm


@pytest.mark.slow
@pytest.mark.parametrize("place", ["input", "output", "nowhere"])
def test_a_saturation_is_told_from_noise(place):
    y = response(PLANT, np.tanh(WHITE) if place == "input" else WHITE)
    y = np.tanh(y / y.std()) if place == "output" else y / y.std()
    noise = 0.2 if place == "nowhere" else 0.01
    y += noise * np.random.default_rng(3).normal(size=y.shape)
    result = jaxmm.reduce(jaxmm.Record(WHITE, y, DT), 4)
    assert noted(result, "jaxmm.nonlinear.reduce") == (place != "nowhere")
