"""Each plant, objective and request gives the model, error and notes that it did."""

import json
from pathlib import Path

import numpy as np
import pytest
from combinations import CASES, outcome

PINS = json.loads((Path(__file__).parents[2] / "fixtures/pins.json").read_text("utf-8"))


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=", ".join)
def test_the_result_is_as_pinned(case):
    found, pinned = outcome(*case), dict(PINS[", ".join(case)])
    if "error" in pinned and "error" in found:
        assert found.pop("error") == pytest.approx(pinned.pop("error"), rel=0.01)
        assert found.pop("delay") == pytest.approx(pinned.pop("delay"), abs=1e-3)
        response = pinned.pop("response")
        slack = 0.02 * np.abs(response).max()
        assert found.pop("response") == pytest.approx(response, abs=slack)
    assert found == pinned
