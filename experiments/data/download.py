"""Download a file with pooch, and say why if that fails."""

import hashlib
import logging
import tempfile
from pathlib import Path

import pooch
import requests

from .sources import Source

# Seconds of silence after which a server counts as unreachable.
_TIMEOUT = 60
_LFS_POINTER = b"version https://git-lfs"


class DataError(Exception):
    """A file cannot be provided. The message gives the cause and the remedy."""


class UnreachableError(DataError):
    """The server does not answer, so no other file need be tried."""


def _retrieve(url: str, sha256: str | None) -> bytes:
    def downloader(url: str, output: str, fetcher: pooch.Pooch | None) -> None:
        pooch.HTTPDownloader(timeout=_TIMEOUT)(url, output, fetcher)
        if Path(output).read_bytes().startswith(_LFS_POINTER):
            raise DataError(
                f"{url} gives a Git LFS pointer in place of the file. Give a base URL "
                "that serves LFS objects."
            )

    pooch.get_logger().setLevel(logging.WARNING)
    try:
        with tempfile.TemporaryDirectory() as scratch:
            path = pooch.retrieve(url, sha256, "file", scratch, downloader=downloader)  # pyright: ignore[reportArgumentType]
            return Path(path).read_bytes()
    except requests.HTTPError as error:
        raise DataError(
            f"The server refused: {error}. Try again later; if the source is gone, put "
            "a copy in the data folder yourself."
        ) from error
    except requests.exceptions.ChunkedEncodingError as error:
        raise DataError(f"The download of {url} broke off. Try again.") from error
    except requests.RequestException as error:
        raise UnreachableError(
            f"{url} cannot be reached ({type(error).__name__}). Check the connection, "
            "the proxy and the base URL, and try again."
        ) from error


def download(source: Source, base_url: str) -> bytes:
    """The contents of a file, once they are known to have its checksum."""
    urls = source.urls(base_url)
    try:
        if source.prepare is None:
            return _retrieve(urls[0], source.sha256)
        contents = source.prepare(*(_retrieve(url, None) for url in urls))
        if hashlib.sha256(contents).hexdigest() == source.sha256:
            return contents
    except ValueError:  # pooch's for a wrong checksum, or text that cannot be prepared
        pass
    raise DataError(
        f"What {' and '.join(urls)} gave has the wrong checksum, and is discarded. Try "
        "again. If that persists, a proxy or the server alters it: use another mirror."
    )
