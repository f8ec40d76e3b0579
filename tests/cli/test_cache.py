import os
import subprocess
import sys
from pathlib import Path

import pytest

import jaxmm

COMMAND = str(Path(sys.executable).with_name("jaxmm"))


@pytest.fixture
def reduce(tmp_path):
    jaxmm.save(tmp_path / "plant.npz", jaxmm.StateSpace(-1.0, 1.0, 1.0))
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)

    def run():
        line = [COMMAND, "reduce", tmp_path / "plant.npz", "--order", "1"]
        line += ["--method", "experiment"]  # exact moments compile nothing
        done = subprocess.run(line, env=environment, capture_output=True, text=True)
        assert done.returncode == 0 and "order 1, stable" in done.stdout
        return done.stderr

    return run


@pytest.mark.slow
def test_a_damaged_entry_is_replaced_in_silence(reduce, tmp_path):
    assert reduce() == ""
    entries = list((tmp_path / "jaxmm").iterdir())
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:20])
    assert reduce() == ""
    assert entries and all(entry.stat().st_size > 100 for entry in entries)


@pytest.mark.skipif(os.name != "posix", reason="modes are those of POSIX")
@pytest.mark.slow
def test_a_folder_that_others_can_write_to_is_not_used(reduce, tmp_path):
    (folder := tmp_path / "jaxmm").mkdir()
    folder.chmod(0o777)
    assert "Others can write" in reduce()
    assert not any(folder.iterdir())
