"""The public files and the reference tables that tests and benchmarks read."""

import os
from pathlib import Path


def data_folder() -> Path:
    """The folder that JAXMM_DATA names, or else shared/data beside the repository."""
    default = Path(__file__).resolve().parents[3] / "shared" / "data"
    return Path(os.environ.get("JAXMM_DATA") or default).expanduser().resolve()
