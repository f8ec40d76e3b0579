import os

# Workers share two cores; BLAS threads would only compete with each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import jax  # noqa: E402
import pytest  # noqa: E402
from oracles import data_file, read_plant  # noqa: E402

jax.config.update("jax_enable_x64", True)


@pytest.fixture(scope="session")
def building():
    return read_plant(data_file("slicot/build.mat"))
