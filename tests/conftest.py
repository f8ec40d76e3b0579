import gc
import os

# Workers share two cores; BLAS threads would only compete with each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import jax  # noqa: E402
import pytest  # noqa: E402
from jax._src import compiler  # noqa: E402
from oracles import data_file, read_plant  # noqa: E402

from jaxmm._numerics.compilation import Effort, compiler_options  # noqa: E402

jax.config.update("jax_enable_x64", True)
# Tracing makes many objects and little garbage, and each full collection visits all.
gc.set_threshold(500_000, 20, 100)

HOLDS_QUICK_PROGRAMS = pytest.StashKey[bool]()


def pytest_configure(config):
    config.addinivalue_line("markers", "usual_compiler: compile as a user's JAX does")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Compile with the least effort, since most programs here run once on a tiny plant.

    `XLA_FLAGS` would neither reach jaxmm's own programs nor spare single tests, so this
    wraps a private function of JAX, in the one release that `compiler_options` knows.
    """
    options, stash = compiler_options(Effort.LEAST), item.session.stash
    asked = os.getenv("JAXMM_USUAL_COMPILER")
    usual = bool(asked or item.get_closest_marker("usual_compiler") or not options)
    if usual and stash.get(HOLDS_QUICK_PROGRAMS, False):
        jax.clear_caches()
    stash[HOLDS_QUICK_PROGRAMS] = not usual
    if usual:
        return (yield)
    options["xla_cpu_parallel_codegen_split_count"] = 1
    original = compiler.get_compile_options

    def quick(*args, **kwargs):
        return original(*args, **kwargs | {"env_options_overrides": options})

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiler, "get_compile_options", quick)
        return (yield)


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
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
