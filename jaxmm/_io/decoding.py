"""Read a text file in any common encoding, a block of lines at a time."""

import codecs
from collections.abc import Iterator
from pathlib import Path

from .._core import limits
from .._core.errors import InputError

# Text is read this much at a time, so memory is that of the numbers and one block.
_BLOCK_CHARACTERS = 2**20

_LONGEST_LINE = 2**24

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def detect_encoding(path: Path) -> str:
    with open(path, "rb") as stream:
        opening = stream.read(2**16)
    for mark, encoding in _MARKS.items():
        if opening.startswith(mark):
            return encoding
    # Digits in UTF-16 have a zero for every other byte.
    even, odd = opening[::2].count(0), opening[1::2].count(0)
    if max(even, odd) > len(opening) / 4 and min(even, odd) < len(opening) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    text = opening.rstrip(b"\0")  # a logger that lost power leaves zeros at the end
    if sum(map(text.count, range(8))) > 2 + len(text) / 100:
        raise InputError(
            "It is a binary file of an unknown format. Export it as CSV, .xlsx, .mat "
            "or .npz."
        )
    try:
        codecs.getincrementaldecoder("utf-8")().decode(opening)
    except UnicodeDecodeError:
        # Code pages agree on digits and separators, so only names can come out wrong.
        return "cp1252"
    return "utf-8-sig"


def opening_text(path: Path) -> str:
    """The first lines of a text file."""
    with open(path, encoding=detect_encoding(path), errors="replace") as stream:
        return stream.read(2**15)


def text_blocks(path: Path) -> Iterator[list[str]]:
    """The decoded lines of a file, a block at a time."""
    with open(path, encoding=detect_encoding(path), errors="replace") as stream:
        while block := stream.read(_BLOCK_CHARACTERS):
            rest = stream.readline(_LONGEST_LINE + 1)
            remedy = "Give a row a sample."
            limits.check_limit(len(rest), _LONGEST_LINE, "characters in a line", remedy)
            yield (block + rest).removesuffix("\n").split("\n")
