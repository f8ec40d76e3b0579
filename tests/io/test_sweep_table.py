import shutil
from pathlib import Path

import numpy as np
import pytest

from jaxmm import InputError, Status
from jaxmm._io.sweep_table import SweepTable

SAVED = Path(__file__).parents[1] / "fixtures" / "version_1" / "sweep.csv"
JOB = "0123456789abcdef0123456789abcdef"


def test_a_table_of_version_1_opens_and_is_written_again_alike(tmp_path):
    table = SweepTable(shutil.copy(SAVED, tmp_path), JOB)
    errors, statuses = table.resume(block=2)
    assert errors.tolist() == [0.25, np.inf, np.inf, np.inf]
    expected = Status.OK, Status.UNSTABLE, Status.ILL_CONDITIONED, Status.INVALID
    assert tuple(statuses) == expected
    SweepTable(tmp_path / "new.csv", JOB).append(errors, statuses)
    assert (tmp_path / "new.csv").read_bytes() == SAVED.read_bytes()


def test_a_damaged_row_is_named(tmp_path):
    path = tmp_path / "damaged.csv"
    path.write_bytes(SAVED.read_bytes().replace(b"2,inf", b"2,oops"))
    with pytest.raises(InputError, match="set 2 is damaged"):
        SweepTable(path, JOB).resume(block=2)
