import json
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import jaxmm
from jaxmm._core.factored import factor
from jaxmm._search.sweep.by_polynomials import polynomial_scorer

WORKER = """
import json, sys
import jax
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
if len(sys.argv) > 2:
    address = "127.0.0.1:" + sys.argv[2]
    rank = int(sys.argv[3])
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
import jaxmm, oracles
plant = oracles.random_plant(0)
errors = jaxmm.sweep(plant, jaxmm.random_points(plant, 4, 3333)).error
print(json.dumps([jax.device_count(), errors.tolist(), jaxmm.reduce(plant, 4).error]))
"""


def run_workers(*argument_lists):
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", WORKER, *map(str, arguments)],
            cwd=Path(oracles.__file__).parent,
            stdout=subprocess.PIPE,
        )
        for arguments in argument_lists
    ]
    try:
        lines = [worker.communicate(timeout=300)[0].splitlines() for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    return [json.loads(next(x for x in out if re.match(rb"\[\d", x))) for out in lines]


@pytest.mark.parametrize("processes", [1, 2])
def test_many_devices_give_what_one_does(processes):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    jobs = [[3]] if processes == 1 else [[1, port, 0], [1, port, 1]]
    plant = oracles.random_plant(0)
    expected = jaxmm.sweep(plant, jaxmm.random_points(plant, 4, 3333)).error
    for devices, errors, least in run_workers(*jobs):
        assert devices == 4 - processes
        assert_allclose(errors, expected, rtol=1e-9)
        assert least == pytest.approx(jaxmm.reduce(plant, 4).error, rel=1e-9)


def a_record():
    u = np.random.default_rng(0).normal(size=1500)
    return jaxmm.Record(u, oracles.random_plant(0).simulate(u, 0.1), 0.1)


def cuda_calls(function, *arguments):
    text = (
        jax.jit(function)
        .trace(*arguments)
        .lower(lowering_platforms=("cuda",))
        .as_text()
    )
    return " ".join(set(re.findall(r"custom_call @(\w+)", text)))


@pytest.mark.parametrize("kind", ["matrices", "record", "experiment"])
def test_inner_loops_lower_for_cuda_without_eigensolvers(kind):
    plant = a_record() if kind == "record" else oracles.random_plant(0)
    method = jaxmm.Experiment(time=80.0, window=40) if kind == "experiment" else None
    sets = jaxmm.random_points(plant, 4, 5)
    for calls in (
        cuda_calls(lambda p: jaxmm.sweep(plant, p, method).error, sets),
        cuda_calls(lambda p: jaxmm.optimize(plant, p, method, steps=3).error, sets[0]),
    ):
        assert "getrf" in calls
        assert not re.search("callback|eig|geev|gees|schur|lapack", calls)


def test_the_fast_route_lowers_for_cuda():
    plant = oracles.random_plant(0)
    sets = jaxmm.random_points(plant, 4, 5)
    calls = cuda_calls(polynomial_scorer(factor(plant), sets).__call__, sets)
    assert re.fullmatch(r"(cu\w*(getrf|pivots)\w* ?)+", calls)
