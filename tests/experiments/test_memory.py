import os
import subprocess
import sys
from pathlib import Path

import pytest

from experiments.bench.memory import command_memory

ROOT = Path(__file__).resolve().parents[2]
# A quarter of a GB, beside which Python's own memory is small.
HOLD = "import time; held = b'x' * 2**28; time.sleep(0.3)"


@pytest.mark.slow
@pytest.mark.parametrize("wait4", [True, False])
def test_the_peak_of_a_command_and_of_its_own_process(wait4):
    # From a small parent, since on Linux a child starts at its parent's size.
    code = f"""
import os, sys
from experiments.bench import memory
if not {wait4}: vars(os).pop("wait4", None)
print(memory.command_memory([sys.executable, "-c", {HOLD!r}]))
"""
    own = "from experiments.bench import memory; held = b'x' * 2**28; del held; "
    own += "print(memory.peak_memory())"
    code += f"import subprocess; subprocess.run([sys.executable, '-c', {own!r}])"
    run = subprocess.run([sys.executable, "-uc", code], cwd=ROOT, capture_output=True)
    command, process = map(float, run.stdout.split())
    assert 0.25 < command < 0.3 and 0.25 < process < 0.3


def test_a_command_that_fails_is_not_measured():
    with pytest.raises(subprocess.CalledProcessError, match="status 3"):
        command_memory([sys.executable, "-c", "raise SystemExit(3)"], os.environ)
