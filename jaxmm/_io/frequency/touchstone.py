"""Touchstone files of versions 1 and 2, which scikit-rf parses.

It is given the text in a plain form, always as version 2 and as S-parameters. Otherwise
it would take falling frequencies for a noise block, and convert other parameters.
"""

import io
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._core import limits
from ..._core.errors import InputError
from ..._core.extras import optional_library
from ..._plants.frequency_response import FrequencyResponse
from ..._plants.networks import from_network
from ..decoding import text_blocks
from ..files import parsing
from ..names import plain

_SUFFIX = re.compile(r"\.[syzgh](\d+)p", re.IGNORECASE)
_UNITS, _FORMATS = ("ghz", "hz", "khz", "mhz"), ("ma", "db", "ri")
_NUMBER = re.compile(
    r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|[+-]?(?:nan|inf)", re.IGNORECASE
)


class _Options(NamedTuple):
    unit: str = "ghz"
    parameter: str = "s"
    form: str = "ma"
    ohms: tuple[str, ...] = ("50",)


def is_touchstone(path: Path, opening: str) -> bool:
    """By the suffix, or by the version or option line in the first text."""
    if _SUFFIX.fullmatch(path.suffix) or re.search(
        r"(?im)^\s*\[version\]\s*2", opening
    ):
        return True
    first = next(
        (x for x in opening.lower().splitlines() if x.partition("!")[0].strip()), ""
    )
    words = set(first.partition("!")[0].replace("#", "# ", 1).split())
    return (
        all(words & set(x) for x in ("#", _UNITS, _FORMATS, "syzgh")) and "r" in words
    )


def _options(line: str) -> _Options:
    """The option line, whose words may come in any order."""
    found, words = _Options(), line.lower().replace(",", ".").lstrip("#").split()
    for word in words:
        if word in _UNITS:
            found = found._replace(unit=word)
        elif word in _FORMATS:
            found = found._replace(form=word)
        elif word in tuple("syzgh"):
            found = found._replace(parameter=word)
        elif word != "r" and not _NUMBER.fullmatch(word):
            raise InputError(
                f"Its option line holds {plain(word)[:20]!r}. Write it as, for "
                "instance, # GHz S RI R 50."
            )
    return found._replace(ohms=tuple(filter(_NUMBER.fullmatch, words)) or found.ohms)


def _numbers(line: str, row: int) -> list[str]:
    if not line.isascii() or "," in line or ";" in line or '"' in line:
        line = line.replace("−", "-").replace(";", " ").replace('"', " ")
        decimal = (
            "." not in line
            and len(line.split()) > 1
            and not re.search(r",(\s|$)", line)
        )
        line = line.replace(",", "." if decimal else " ")
    words = line.split()
    try:
        np.array(words, float)
    except ValueError:
        raise InputError(
            f"Row {row} holds more than numbers: {plain(line)[:60]!r}. Mend it, or put "
            "! before a comment."
        ) from None
    return words


class _Text:
    """A file's lines, sorted by what they are."""

    def __init__(self, path: Path) -> None:
        self.options: _Options | None = None
        self.keywords: dict[str, str] = {}
        self.lines: list[str] = []  # those that scikit-rf is given
        self.counts: list[int] = []  # how many numbers each line of data has
        self.noise, self._places, section = False, list[int](), ""
        lines = (line for block in text_blocks(path) for line in block)
        for row, line in enumerate(lines, 1):
            code = line.partition("!")[0].strip(" \t\x1a\0")
            if code.startswith("["):
                name, _, value = code[1:].lower().partition("]")
                section = " ".join(name.split())
                self.keywords[section] = value.strip()
            elif code.startswith("#"):
                self.options = self.options or _options(code)
            elif not code.strip(",; \t"):
                self.lines += [line.strip()] * line.lstrip().startswith("!")
            elif section == "reference":
                self.keywords[section] += " " + code
            elif section in ("noise data", "begin information", "end"):
                self.noise |= section == "noise data"
            else:
                self._places.append(len(self.lines))
                self.lines.append(" ".join(words := _numbers(code, row)))
                self.counts.append(len(words))

    def drop_noise(self) -> None:
        """In version 1, a two-port's last lines of five numbers."""
        while self.counts[0] == 9 and self.counts[-1] == 5:
            self.lines[self._places.pop()], self.noise = "", True
            self.counts.pop()

    def ports(self, path: Path) -> int:
        if (stated := self.keywords.get("number of ports", "")).isdecimal():
            return int(stated)
        if suffix := _SUFFIX.fullmatch(path.suffix):
            return int(suffix[1])
        # A line that starts a sample has its frequency, and so an odd count.
        second = next((k for k, x in enumerate(self.counts) if k and x % 2), None)
        return round(np.sqrt(sum(self.counts[:second]) // 2))


def _parsed(text: _Text, options: _Options, ports: int) -> Any:
    keywords, shape = text.keywords, text.keywords.get("matrix format", "full")
    each = 1 + (2 * ports**2 if shape == "full" else ports * (ports + 1))
    starts = np.cumsum([0, *text.counts])
    stated = keywords.get("number of frequencies", "")
    whole = (
        np.isin(np.arange(0, starts[-1] + 1, each), starts).all()
        and not starts[-1] % each
    )
    if not whole or (stated.isdecimal() and int(stated) != starts[-1] // each):
        raise InputError(
            f"Its {starts[-1]:,} numbers are not {stated + ' ' * bool(stated)}whole "
            f"samples of {ports} ports. It is cut short, lacks a value, or has the "
            "wrong suffix. Export it again."
        )
    order = keywords.get("two-port data order", "21_12") if shape == "full" else "12_21"
    head = ["[Version] 2.0", f"# {options.unit} s {options.form} r {options.ohms[0]}"]
    head += [f"[Number of Ports] {ports}", f"[Two-Port Data Order] {order}"]
    head += [f"[Matrix Format] {shape}"]
    if reference := keywords.get("reference") or " ".join(
        options.ohms * (len(options.ohms) > 1)
    ):
        head += [f"[Reference] {reference}"]
    if mixed := keywords.get("mixed-mode order"):
        head += [f"[Mixed-Mode Order] {mixed}"]
    stream = io.StringIO("\n".join([*head, "[Network Data]", *text.lines, "[End]\n"]))
    stream.name = "network.ts"
    library = optional_library("skrf.io.touchstone", "scikit-rf", "touchstone")
    with parsing("Touchstone"), warnings.catch_warnings(action="ignore"):
        return library.Touchstone(stream)


def read_touchstone(path: Path) -> FrequencyResponse:
    """Scattering parameters, impedances in ohms, or admittances in siemens."""
    text = _Text(path)
    if not text.counts:
        raise InputError("It holds no network data. Export it again.")
    options, ports = text.options or _Options(), max(text.ports(path), 1)
    limits.check_limit(ports, limits.MAX_PORTS, "ports", "Export fewer.")
    if options.parameter in "gh":
        raise InputError(
            "It holds hybrid parameters. Export S, Y or Z parameters instead."
        )
    first = not text.keywords.get("version", "").startswith("2")
    if first and ports == 2:
        text.drop_noise()
    file = _parsed(text, options, ports)
    frequencies, values, ohms = 2 * np.pi * file.f, file.s, np.asarray(file.z0)
    if options.parameter != "s":
        # Version 1 divides impedances by the reference, and multiplies admittances.
        factor = np.sqrt(np.real(np.outer(ohms[0], ohms[0]))) if first else 1.0
        if options.parameter == "z":
            found = FrequencyResponse(frequencies, values * factor, kind="impedance")
        else:
            found = FrequencyResponse(frequencies, values / factor, kind="admittance")
    elif file.has_hfss_port_impedances:
        library = optional_library("skrf", "scikit-rf", "touchstone")
        with parsing("Touchstone"), warnings.catch_warnings(action="ignore"):
            network = library.Network(
                f=file.f, f_unit="Hz", s=values, z0=ohms, s_def=file.s_def
            )
            found = from_network(network)
    else:
        found = FrequencyResponse(frequencies, values, impedance=np.real(ohms[0]))
    notes = {
        "With no option line, GHz, S, MA and 50 ohms are assumed.": not text.options,
        "Its noise data are left out.": text.noise,
        "Its ports are differential and common modes.": "mixed-mode order"
        in text.keywords,
    }
    found.notes += tuple(note for note, holds in notes.items() if holds)
    return found
