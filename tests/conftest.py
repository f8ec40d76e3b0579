import gc
import os

# Workers share two cores; BLAS threads would only compete with each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import jax  # noqa: E402
import pytest  # noqa: E402
from oracles import data_file, read_plant  # noqa: E402

jax.config.update("jax_enable_x64", True)
# Tracing makes many objects and little garbage, and each full collection visits all.
gc.set_threshold(500_000, 20, 100)


def pytest_unconfigure():
    gc.freeze()  # so that the exit does not visit them all again


@pytest.fixture(scope="session")
def building():
    return read_plant(data_file("slicot/build.mat"))


@pytest.fixture
def compilations():
    """A list that grows by one whenever JAX prepares a program for compilation."""
    events = []

    def listen(event, seconds, **_):
        if event == "/jax/core/compile/jaxpr_to_mlir_module_duration":
            events.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """One cache for all workers and the commands they start, outside the user's own."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(base / "compiled"))
    jax.config.update("jax_compilation_cache_dir", folder)
