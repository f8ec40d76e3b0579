"""Find the building benchmark: at a given path, in a cache, or by download."""

from pathlib import Path

import jaxmm

# The SLICOT benchmarks for model reduction, collected by Chahlaoui and Van Dooren.
URL = (
    "https://raw.githubusercontent.com/SLICOT/Benchmark-ModelReduction/"
    "98c1747030c0b1bf48d9353b2dcc9c4583867ca1/build.mat"
)
SHA256 = "9513bfdf12fb9382a4491755464702bf0e75567d9e4090f9f67f27ebf92ecac7"


def fetch(cache: Path | None = None, url: str = URL, sha256: str = SHA256) -> Path:
    """The path of build.mat, which is downloaded unless the cache holds it intact."""
    import pooch

    folder = Path(cache or pooch.os_cache("jaxmm"))
    try:
        return Path(pooch.retrieve(url, f"sha256:{sha256}", "build.mat", folder))
    except (OSError, ValueError) as error:
        wrong = isinstance(error, ValueError)
        cause = "its checksum is wrong" if wrong else type(error).__name__
        raise jaxmm.InputError(
            f"build.mat could not be downloaded ({cause}). Get it from {url} and put "
            f"it at {folder / 'build.mat'}, or give its path as --data."
        ) from error
