"""A request past the limits is refused before the plant is asked for all of it."""

import numpy as np
import pytest

import jaxmm


def test_a_run_of_too_many_samples():
    box = jaxmm.BlackBox(lambda u: u, 0.1, inputs=20)
    for time in (1e6, 1e9, 1e300):
        with pytest.raises(jaxmm.InputError, match="shorter impulse_time"):
            jaxmm.reduce(box, 1, method=jaxmm.Experiment(impulse_time=time))
    assert box.runs == 0


@pytest.mark.parametrize(
    ("ports", "frequencies", "what"),
    [(65, (1, 100), "ports"), (64, np.linspace(1, 2, 20_000), "values")],
)
def test_a_function_of_too_many_ports_or_values(ports, frequencies, what):
    calls = []

    def function(s):
        calls.append(s)
        return np.ones((ports, ports)) / (s + 1)

    with pytest.raises(jaxmm.InputError, match=f"{what} are over the limit"):
        jaxmm.FrequencyResponse(frequencies, function)
    assert len(calls) == 1
