"""Fill the data folder. A file that is there is checked, and never replaced."""

import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from .download import DataError, UnreachableError, download
from .sources import Source
from .tables import Table


def _provide(
    path: Path, is_right: Callable[[bytes], bool], make: Callable[[], bytes]
) -> None:
    try:
        if os.path.lexists(path):
            if is_right(path.read_bytes()):
                return
            raise DataError(
                f"{path} is not the expected file, and is left as it is. Move it away "
                "and try again."
            )
        contents = make()
        path.parent.mkdir(parents=True, exist_ok=True)
        # The file takes its name only once it is whole.
        with tempfile.TemporaryDirectory(prefix=".", dir=path.parent) as scratch:
            whole = Path(scratch, path.name)
            whole.write_bytes(contents)
            if not os.path.lexists(path):
                whole.rename(path)
    except OSError as error:
        raise DataError(
            f"{path} cannot be read or written ({error.strerror}). Set JAXMM_DATA to a "
            "folder that you can write to."
        ) from error
    print(f"wrote {path}", flush=True)


def provide_file(folder: Path, source: Source, base_url: str) -> Path:
    """The path of a public file, which is downloaded unless the folder has it."""
    known, path = (source.sha256, source.redacted), folder / source.name
    _provide(
        path,
        lambda contents: hashlib.sha256(contents).hexdigest() in known,
        lambda: download(source, base_url),
    )
    return path


def _provide_table(folder: Path, table: Table) -> None:
    _provide(
        folder / table.name,
        lambda contents: table.equals(contents.decode(errors="replace")),
        lambda: table.text().encode(),
    )


def fill(
    folder: Path, sources: Sequence[Source], tables: Sequence[Table], base_url: str
) -> Iterator[str]:
    """Provide all that can be provided, and yield a message for each failure."""
    for source in sources:
        try:
            provide_file(folder, source, base_url)
        except DataError as error:
            yield f"{source.name}: {error}"
            if isinstance(error, UnreachableError):
                break
    for table in tables:
        # Tests skip without a table, but would fail on a row whose file is missing.
        if all((folder / name).exists() for name in table.files()):
            try:
                _provide_table(folder, table)
            except DataError as error:
                yield f"{table.name}: {error}"
