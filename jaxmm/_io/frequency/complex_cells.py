"""Text with two numbers in a cell: LTspice's (gain dB,phase°) or re,im, and 1+2j."""

import itertools
import re
from pathlib import Path

from ..._core.errors import InputError
from ..decoding import text_blocks
from ..tables.cells import is_number
from ..tables.table import Sheet
from ..tables.text import read_lines

_REAL = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_SIGNED = rf"([+-]?{_REAL})"
_POLAR = re.compile(rf"\({_SIGNED}dB[,;] ?{_SIGNED}[^\s)]{{0,3}}\)")
_LITERAL = re.compile(rf"(?<![\w.])\(?{_SIGNED} ?([+-] ?{_REAL})[ij]\b\)?")
# Each spelling, and the names of its two parts.
_SPELLINGS = (
    (_POLAR, "gain (dB)", "phase (deg)"),
    (_LITERAL, "real", "imaginary"),
    (re.compile(rf"(?<=\t){_SIGNED},{_SIGNED}"), "real", "imaginary"),
)


def read_complex_cells(path: Path, opening: str) -> Sheet | None:
    """The table with each such cell as two columns, or None if it has none."""
    from_ltspice = opening.startswith("Freq.\t") and re.search(
        r"\t[^\t\n]*\.[^\t\n]*,", opening
    )
    spellings = _SPELLINGS if from_ltspice else _SPELLINGS[:2]
    spelling = next((x for x in spellings if len(x[0].findall(opening)) > 2), None)
    if spelling is None:
        return None
    (pattern, *parts), lines = (
        spelling,
        list(itertools.chain.from_iterable(text_blocks(path))),
    )
    if sum(line.startswith("Step Information") for line in lines) > 1:
        raise InputError("It holds several steps of an LTspice run. Export one step.")
    lines = ["" if line.startswith("Step Information") else line for line in lines]
    first = next(k for k, line in enumerate(lines) if pattern.search(line))
    marked = [
        pattern.sub(lambda x: f"{x[1]}\0{x[2].replace(' ', '')}", line)
        for line in lines[first:]
    ]
    separator = next((x for x in "\t;," if x in marked[0]), None)
    rows = [[cell.strip(' "') for cell in line.split(separator)] for line in marked]
    above = next((line for line in reversed(lines[:first]) if line.strip()), "")
    given = [cell.strip(' "#') for cell in above.lstrip("# ").split(separator)]
    given = given if len(given) == len(rows[0]) else [""] * len(rows[0])
    # The frequency may stand after the responses.
    real = next((k for k, cell in enumerate(rows[0]) if is_number(cell)), 0)
    if "\0" in rows[0][0] and real:
        given, *rows = (
            [*x[real : real + 1], *x[:real], *x[real + 1 :]] for x in (given, *rows)
        )
    # NumPy writes the frequency as a complex number too.
    if rows[0][0].count("\0"):
        rows = [[row[0].partition("\0")[0], *row[1:]] if row else row for row in rows]
    names = [given[0] or "frequency"]
    for k, (name, cell) in enumerate(zip(given[1:], rows[0][1:], strict=True), 1):
        names += [f"{name or k} {part}" for part in parts] if "\0" in cell else [name]
    names[0] = "Freq. (Hz)" if names[0] == "Freq." else names[0]
    body = ["\t".join(row).replace("\0", "\t") for row in rows]
    return read_lines([*[""] * (first - 1), "\t".join(names), *body], iter(()), "\t")
