"""Every example in the README and the manual runs."""

import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxmm
from jaxmm._cli.main import run

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def examples(page):
    """Python blocks, and the `jaxmm` commands in shell blocks, in order."""
    for language, code in EXAMPLE.findall(page.read_text("utf-8")):
        lines = code.replace("\\\n", " ").splitlines()
        if language == "python":
            yield code
        else:
            yield from (
                shlex.split(x, True)[1:] for x in lines if x.startswith("jaxmm ")
            )


PAGES = [
    p
    for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))
    if any(examples(p))
]


def write_readers_files():
    """The files that the examples take the reader to have."""
    plant = jaxmm.examples.shear_building()
    jaxmm.save("plant.mat", plant)
    u = np.random.default_rng(0).normal(size=3000)
    y = jaxmm.StateSpace([[0, 1], [-30, -2]], [0, 30], [1, 0]).simulate(u, 0.02)
    table = np.column_stack([0.02 * np.arange(len(u)), u, y])
    np.savetxt(
        "bench.csv", table, delimiter=",", header="time,force,position", comments=""
    )


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
@pytest.mark.usual_compiler
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_readers_files()
    namespace = {"__name__": "__main__"}
    for example in examples(page):
        if isinstance(example, str):
            exec(compile(example, page.name, "exec"), namespace)
        else:
            assert run(example) == 0, example
    plt.close("all")
