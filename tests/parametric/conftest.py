import pytest
from parametric_cases import oscillator

import jaxmm


@pytest.fixture(scope="session")
def exact():
    """The result for a family that its order can hold exactly."""
    return jaxmm.parametric.reduce(oscillator, [1.0], [3.0], 2)
