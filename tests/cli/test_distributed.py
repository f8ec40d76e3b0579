import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import oracles
import pytest
import scipy.io

import jaxmm
from jaxmm._cli.distributed import job_options

COMMAND = str(Path(sys.executable).with_name("jaxmm"))
OPEN_MPI = {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "1"}
SLURM = {"SLURM_NTASKS": "8", "SLURM_PROCID": "5", "SLURM_LOCALID": "1"}


@pytest.fixture(autouse=True)
def outside_any_job(monkeypatch):
    for name in [name for name in os.environ if name.startswith(("OMPI_", "SLURM_"))]:
        monkeypatch.delenv(name)


@pytest.mark.parametrize(
    ("environment", "given", "expected"),
    [
        (OPEN_MPI | SLURM, (None, None), (2, 1, None)),
        (SLURM, (None, None), (8, 5, [1])),
        (OPEN_MPI, (3, 0), (3, 0, None)),
    ],
)
def test_the_launcher_fills_in_what_is_not_given(
    monkeypatch, environment, given, expected
):
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    options = job_options("127.0.0.1:1234", *given)
    names = "num_processes", "process_id", "local_device_ids"
    assert tuple(options[name] for name in names) == expected
    assert options["coordinator_bind_address"] == "127.0.0.1:1234"


@pytest.mark.parametrize("given", [(None, None), (2, None), (2, 2), (0, 0), (2, -1)])
def test_a_rank_must_be_known_and_in_the_job(given):
    with pytest.raises(jaxmm.InputError, match="--rank"):
        job_options("127.0.0.1:1234", *given)


@pytest.mark.slow
def test_two_processes_share_a_sweep_and_print_one_object(tmp_path):
    plant, sets = oracles.random_plant(0), 32769  # the last block has one set
    matrices = dict(zip("ABC", oracles.matrices(plant), strict=True))
    scipy.io.savemat(tmp_path / "plant.mat", matrices)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    line = (
        f"sweep plant.mat --order 4 --sets {sets} --table table.csv --save best.npz "
        f"--json --distributed --coordinator {address}"
    )
    workers = [
        subprocess.Popen(
            [COMMAND, *line.split(), *more.split()],
            cwd=tmp_path,
            env=os.environ | environment,
            stdout=subprocess.PIPE,
        )
        for more, environment in (("--processes 2 --rank 0", {}), ("", OPEN_MPI))
    ]
    try:
        printed = [worker.communicate(timeout=300)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert [worker.returncode for worker in workers] == [0, 0] and printed[1] == b""
    expected = jaxmm.sweep(plant, jaxmm.random_points(plant, 4, sets)).error
    errors = np.loadtxt(tmp_path / "table.csv", delimiter=",", skiprows=2, usecols=1)
    np.testing.assert_allclose(errors, expected, rtol=1e-7)
    assert json.loads(printed[0])["best"][0]["set"] == np.argmin(expected) + 1
