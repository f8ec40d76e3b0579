"""`make lint` refuses the imports that the architecture rules out."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
CHECKS = (
    [Path(sys.executable).with_name("lint-imports"), "--no-cache"],
    [sys.executable, ROOT / ".ci" / "check_imports.py"],
)


@pytest.mark.parametrize(
    ("file", "statement", "message"),
    [
        ("_core/errors.py", "from .checks import as_real", "A circle of imports"),
        ("_references/matrices/dense.py", "from . import Pencil", "A circle of"),
        (
            "_methods/fit.py",
            "from .._references.matrices.dense import DensePlant",
            "Import from",
        ),
        ("_plants/record.py", "from .._methods.fit import Fit", "is not allowed"),
    ],
    ids=["circle", "circle through a folder", "insides", "layer"],
)
def test_an_import_inside_a_function_is_refused(file, statement, message, tmp_path):
    for folder in ("jaxmm", "experiments"):
        ignore = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=ignore)
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    with open(tmp_path / "jaxmm" / file, "a", encoding="utf-8") as stream:
        stream.write(f"\n\ndef late():\n    {statement}\n")
    runs = [subprocess.run(x, cwd=tmp_path, capture_output=True) for x in CHECKS]
    assert any(r.returncode and message.encode() in r.stdout + r.stderr for r in runs)
