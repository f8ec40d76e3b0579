"""Touchstone files of versions 1 and 2, which scikit-rf parses.

It is given the text in a plain form, always as version 2 and as S-parameters. Otherwise
it would take falling frequencies for a noise block, and convert other parameters. Nor
is it told of a mixed-mode order, by which it would permute the ports.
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
from ..._core.metadata import Kind
from ..._plants.frequency_response import FrequencyResponse
from ..._plants.networks import from_network
from ..decoding import text_blocks
from ..files import parsing
from ..names import plain

_SUFFIX = re.compile(r"\.[syzgh](\d+)p", re.IGNORECASE)
_UNITS, _FORMATS = ("ghz", "hz", "khz", "mhz"), ("ma", "db", "ri")
_KINDS: dict[str, Kind] = {"z": "impedance", "y": "admittance"}
# By letter, 1 where a port's input is its current, and −1 where it is its voltage.
_DRIVEN_BY_CURRENT = {"z": 1, "y": -1, "h": (1, -1), "g": (-1, 1)}
# The comment after each sample that gives its references, and a line that continues it.
_PORT_IMPEDANCE = re.compile(r"(?i)!\s*(port impedance)?([-+.\de\s]*)")
_WAVES = re.compile(r"(?i)uses the (power|pseudo|traveling) definition")


class _Options(NamedTuple):
    unit: str = "ghz"
    parameter: str = "s"
    form: str = "ma"
    ohms: tuple[complex, ...] = (50,)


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


def _ohms(word: str) -> complex:
    """A reference impedance, which scikit-rf once wrote as (50+0j); or else NaN."""
    try:
        return complex(word.replace(",", ".").removeprefix("r"))
    except ValueError:
        return complex("nan")


def _options(line: str) -> _Options:
    """The option line, whose words may come in any order."""
    found, ohms = _Options(), ()
    for word in line.lower().lstrip("#").split():
        if word in _UNITS:
            found = found._replace(unit=word)
        elif word in _FORMATS:
            found = found._replace(form=word)
        elif word in tuple("syzgh"):
            found = found._replace(parameter=word)
        elif np.isfinite(_ohms(word)):
            ohms += (_ohms(word),)
        elif word not in ("r", "ohm", "ohms"):
            raise InputError(
                f"Its option line holds {plain(word)[:20]!r}. Write it as, for "
                "instance, # GHz S RI R 50."
            )
    return found._replace(ohms=ohms or found.ohms)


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
        self.waves = ""  # their definition, if a comment gives it
        self.noise, self._places, section = False, list[int](), ""
        lines = (line for block in text_blocks(path) for line in block)
        for row, line in enumerate(lines, 1):
            code = line.partition("!")[0].strip(" \t\x1a\0")
            if section == "begin information":
                section = "" if re.match(r"(?i)\[end.information", code) else section
            elif code.startswith("["):
                name, _, value = code[1:].lower().partition("]")
                section = " ".join(name.replace("_", " ").split())
                self.keywords[section] = value.strip()
            elif code.startswith("#"):
                self.options = self.options or _options(code)
            elif not code.strip(",; \t"):
                self._add_comment(line.strip())
            elif section == "reference" or (
                section == "mixed-mode order" and code[0].isalpha()
            ):
                self.keywords[section] += " " + code
            elif section in ("noise data", "end"):
                self.noise |= section == "noise data"
            else:
                self._places.append(len(self.lines))
                self.lines.append(" ".join(words := _numbers(code, row)))
                self.counts.append(len(words))

    def _add_comment(self, line: str) -> None:
        if found := _WAVES.search(line):
            self.waves = found[1].lower()
        # Above the samples, the same words are a remark.
        if self.counts and (found := _PORT_IMPEDANCE.fullmatch(line)):
            self.lines.append(f"! {found[1] or ''} {found[2]}")
        elif line.startswith("!"):
            self.lines.append("!")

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
    head = ["[Version] 2.0", f"# {options.unit} s {options.form} r 50"]
    head += [f"[Number of Ports] {ports}", f"[Two-Port Data Order] {order}"]
    head += [f"[Matrix Format] {shape}"]
    stream = io.StringIO("\n".join([*head, "[Network Data]", *text.lines, "[End]\n"]))
    stream.name = "network.ts"
    library = optional_library("skrf.io.touchstone", "scikit-rf", "touchstone")
    with parsing("Touchstone"), warnings.catch_warnings(action="ignore"):
        return library.Touchstone(stream)


def _references(text: _Text, options: _Options, file: Any) -> np.ndarray:
    """The reference impedance of each sample and single-ended port."""
    samples, ports = file.s.shape[:2]
    # Z and Y that are "normalized" to 1 ohm are in ohms and siemens, whatever follows.
    raw = options.parameter != "s" and options.ohms == (1,)
    if file.has_hfss_port_impedances and not raw:
        if file.z0.shape != (samples, ports):
            raise InputError(
                f"Its Port Impedance comments do not give {ports} values for each of "
                f"its {samples} samples. Export it again, renormalized to 50 ohms."
            )
        return file.z0
    stated = text.keywords.get("reference", "").split()
    ohms = np.array([_ohms(word) for word in stated] or options.ohms)
    if len(ohms) not in (1, ports) or not np.all(np.real(ohms) > 0):
        raise InputError(
            f"Its reference impedances are not one resistance above zero, or {ports}. "
            "Mend the option line or [Reference]."
        )
    return np.broadcast_to(ohms, (samples, ports))


def _modal_references(modes: list[str], ohms: np.ndarray) -> np.ndarray:
    """Those of the ports of a [Mixed-Mode Order], such as D1,2 C1,2 S3.

    A pair's differential mode has twice the reference of its two ports, and its common
    mode half of it.
    """
    columns, ports = [], ohms.shape[1]
    for mode in modes:
        found = re.fullmatch(r"S(\d+)|[DC](\d+),(\d+)", mode)
        pins = [int(x) - 1 for x in found.groups() if x] if found else [-1]
        if min(pins) < 0 or max(pins) >= ports:
            break
        if np.any(ohms[:, pins[0]] != ohms[:, pins[-1]]):
            raise InputError(
                f"The two ports of {mode} differ in their reference impedance, so the "
                "mode has none. Export it again, with one reference for each pair."
            )
        columns.append(ohms[:, pins[0]] * {"S": 1, "D": 2, "C": 0.5}[mode[0]])
    if not len(columns) == len(modes) == len(set(modes)) == ports:
        raise InputError(
            f"Its [Mixed-Mode Order] does not list {ports} ports. Write it as, for "
            "instance, D1,2 C1,2 S3."
        )
    return np.column_stack(columns)


def _response(
    file: Any, letter: str, ohms: np.ndarray, normalized: bool, waves: str
) -> FrequencyResponse:
    """The parsed matrices, which hold the parameters of this letter."""
    values, kind = file.s, _KINDS.get(letter)
    if letter != "s":
        ohms = ohms if normalized else np.real(ohms)  # any reference would then serve
        signs = np.broadcast_to(_DRIVEN_BY_CURRENT[letter], ohms.shape[1])
        roots = np.real(ohms) ** (signs / 2)
        factors = roots[:, :, None] * roots[:, None]
        if kind and not np.any(np.imag(ohms)):
            values = values * factors if normalized else values
            return FrequencyResponse(2 * np.pi * file.f, values, kind=kind)
        # Normalized parameters N of any letter give S = ±(N + I)⁻¹ (N − I).
        values, unit = values if normalized else values / factors, np.eye(len(signs))
        values = signs[:, None] * np.linalg.solve(values + unit, values - unit)
    library = optional_library("skrf", "scikit-rf", "touchstone")
    network = library.Network(f=file.f, f_unit="Hz", s=values, z0=ohms, s_def=waves)
    if kind is None:
        return from_network(network)
    return FrequencyResponse(2 * np.pi * file.f, getattr(network, letter), kind=kind)


def read_touchstone(path: Path) -> FrequencyResponse:
    """Scattering parameters, impedances in ohms, or admittances in siemens."""
    text = _Text(path)
    if not text.counts:
        raise InputError("It holds no network data. Export it again.")
    options, ports = text.options or _Options(), max(text.ports(path), 1)
    limits.check_limit(ports, limits.MAX_PORTS, "ports", "Export fewer.")
    if (hybrid := options.parameter in "gh") and ports != 2:
        raise InputError(
            "It holds hybrid parameters, which only a two-port has. Mend its option "
            "line, or export S parameters."
        )
    # Version 1 normalizes every parameter to the reference, and version 2 does not.
    first = not text.keywords.get("version", "").startswith("2")
    if first and ports == 2:
        text.drop_noise()
    file = _parsed(text, options, ports)
    ohms = _references(text, options, file)
    order = text.keywords.get("mixed-mode order", "").upper()
    if modes := re.sub(r"\s*,\s*", ",", order).split():
        ohms = _modal_references(modes, ohms)
    # Field solvers, which write the comments, use traveling waves.
    waves = text.waves or ("traveling" if file.has_hfss_port_impedances else "power")
    with parsing("Touchstone"), warnings.catch_warnings(action="ignore"):
        found = _response(file, options.parameter, ohms, first, waves)
    found.input_names = found.output_names = tuple(modes) or None
    notes = {
        "With no option line, GHz, S, MA and 50 ohms are assumed.": not text.options,
        "Its noise data are left out.": text.noise,
        "Its hybrid parameters were converted to scattering parameters.": hybrid,
        "Its ports are differential (D), common-mode (C) or single-ended (S), in the "
        f"file's order: {' '.join(modes)}.": modes,
        "It does not say which waves its complex references belong to, so "
        f"{waves} waves are assumed.": np.any(np.imag(ohms)) and not text.waves,
    }
    found.notes += tuple(note for note, holds in notes.items() if holds)
    return found
