"""Public measurements. The mirror takes minutes, so only the experiment scores it."""

import oracles
import pytest

import jaxmm
from experiments.records import ROWS


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "discrete"),
    [
        ("dryer", None),
        ("robot_arm", None),
        ("robot_arm", False),
        ("exchanger", None),
        ("building", None),
        ("hammer", None),
    ],
)
def test_the_required_scores(name, discrete):
    oracles.data_file("slicot" if name == "building" else "measured")
    row = ROWS[name]
    assert (
        row.least
        <= row.measured(oracles.DATA, jaxmm.Fit(discrete=discrete))
        <= row.most
    )
