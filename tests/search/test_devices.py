import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmm
from jaxmm._search import devices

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
method = jaxmm.Experiment(time=40.0, window=20, noise=60, key=jax.random.key(0))
noisy = jaxmm.sweep(plant, jaxmm.random_points(plant, 2, 7), method).error
errors = errors.tolist() + noisy.tolist()
print(json.dumps([jax.device_count(), errors, jaxmm.reduce(plant, 4).error]))
"""


def run_workers(*argument_lists):
    environment = dict(os.environ)
    if jax.lib.__version__.startswith("0.10."):  # quick to compile: see conftest
        environment.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", WORKER, *map(str, arguments)],
            cwd=Path(oracles.__file__).parent,
            stdout=subprocess.PIPE,
            env=environment,
        )
        for arguments in argument_lists
    ]
    try:
        lines = [worker.communicate(timeout=300)[0].splitlines() for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    return [json.loads(next(x for x in out if re.match(rb"\[\d", x))) for out in lines]


@pytest.mark.slow
@pytest.mark.parametrize("processes", [1, 2])
@pytest.mark.usual_compiler
def test_many_devices_give_what_one_does(processes):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    jobs = [[3]] if processes == 1 else [[1, port, 0], [1, port, 1]]
    plant = oracles.random_plant(0)
    expected = jaxmm.sweep(plant, jaxmm.random_points(plant, 4, 3333)).error
    method = jaxmm.Experiment(time=40.0, window=20, noise=60, key=jax.random.key(0))
    noisy = jaxmm.sweep(plant, jaxmm.random_points(plant, 2, 7), method).error
    assert np.isfinite(noisy).any()
    for count, errors, least in run_workers(*jobs):
        assert count == 4 - processes
        assert_allclose(errors, np.append(expected, noisy), rtol=1e-9)
        assert least == pytest.approx(jaxmm.reduce(plant, 4).error, rel=1e-9)


@pytest.mark.slow
def test_every_device_gets_as_many_real_entries():
    script = """
import jax
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 3)
import numpy as np
from jaxmm._search import devices
def where(_, real):
    return real * (1 + jax.lax.axis_index("batch")) + 10 * real.sum()
print(devices.run(where, None, np.ones(8, bool), 3000).tolist())
"""
    printed = subprocess.check_output([sys.executable, "-c", script], timeout=300)
    assert json.loads(printed) == [31, 31, 31, 32, 32, 32, 23, 23]


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="Linux only")
def test_threads_are_as_many_as_the_process_may_use(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {3, 5, 8})
    monkeypatch.setattr(os, "cpu_count", lambda: 96)
    assert devices.threads() == 3


@pytest.mark.slow
def test_threads_follow_a_context_that_turns_on_float64():
    plant = oracles.random_plant(0)
    sets = jaxmm.random_points(plant, 4, 3333)
    expected = jaxmm.sweep(plant, sets).error
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            errors = jaxmm.sweep(plant, sets).error
    finally:
        jax.config.update("jax_enable_x64", True)
    assert_array_equal(errors, expected)
