"""Where each public file comes from, as sources.toml lists it."""

import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

# GitHub redirects /OWNER/NAME/raw/COMMIT/PATH to the file, also if Git LFS holds it.
BASE_URL = "https://github.com"


def zero_serial_number(export: bytes) -> bytes:
    """A Tektronix export with Unix line ends, less the instrument's serial number."""
    export = export.replace(b"\r\n", b"\n")
    return re.sub(rb"(?<=Serial Number,C)\d+", lambda m: b"0" * len(m[0]), export)


def join_responses(*texts: bytes) -> bytes:
    """One table from files that list a complex number for each hertz from 0."""
    columns = [map(complex, text.decode().split()) for text in texts]
    lines = [",".join(["f_hz", *(f"re{k + 1},im{k + 1}" for k in range(len(texts)))])]
    for hertz, values in enumerate(zip(*columns, strict=True)):
        lines.append(",".join([str(hertz), *(f"{z.real},{z.imag}" for z in values)]))
    return "\n".join([*lines, ""]).encode()


_PREPARATIONS = {f.__name__: f for f in (zero_serial_number, join_responses)}


class Source(NamedTuple):
    """One file of the data folder; sources.toml explains the fields."""

    name: str
    repository: str
    commit: str
    paths: tuple[str, ...]
    sha256: str
    redacted: str | None = None
    prepare: Callable[..., bytes] | None = None

    def urls(self, base_url: str) -> list[str]:
        """The addresses of the files that it is made from."""
        tree = f"{base_url.rstrip('/')}/{self.repository}/raw/{self.commit}"
        return [f"{tree}/{quote(path)}" for path in self.paths]


def read_sources() -> list[Source]:
    """Every public file."""
    listed = tomllib.loads(Path(__file__).with_name("sources.toml").read_text("utf-8"))
    return [
        Source(
            name,
            origin["repository"],
            origin["commit"],
            (file["path"],) if isinstance(file["path"], str) else tuple(file["path"]),
            file["sha256"],
            file.get("redacted"),
            _PREPARATIONS[file["prepare"]] if "prepare" in file else None,
        )
        for origin in listed["source"]
        for name, file in origin["files"].items()
    ]
