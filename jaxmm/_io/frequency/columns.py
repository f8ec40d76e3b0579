"""What the columns of a spectrum hold, by their names or by `form`."""

import math
import re
import unicodedata
from typing import NamedTuple

import numpy as np

from ..._core.errors import InputError
from ..hertz import PREFIXES, radians_per_second
from ..names import listing
from ..tables.table import Column
from .uncertainty import MEASURES

_FREQUENCY = re.compile(r"f|fr[eé]q\w*|w|omega|ω|frecuencia")
# Each role, and the words that name it. The first that fits is taken.
_ROLES = {
    "rad": r"rad|radians?",
    "deg": r"deg|degrees?|grad|°",
    "phase": r"phase\w*|ph|phi|φ|theta|θ|angle|ang|arg|winkel",
    "db": r"db\w?|decibels?|logmag",
    "im": r"im|imag\w*|\w*''|z?imag|imz|zim|zimg|zi",
    "re": r"re|real\w*|\w*'|z?real|rez|zre|zr",
    "gain": r"gain|mag\w*|amp\w*|abs|mod\w*|z?mod|betrag|ratio|\|",
}
_PAIRS = {"re": ("im",), "gain": ("deg", "rad", "phase"), "db": ("deg", "rad", "phase")}
# The role that a name without its unit gives to a column of each of these.
_UNITLESS = {"db": "gain", "deg": "phase", "rad": "phase"}
# An impedance analyser heads the modulus with no more than this.
_MODULUS = re.compile(r"(z|impedance) [kmμ]?(ohms?|ω)")
# A minus sign before the name, or before one of its words: "-Z''" or "Fit -Phase".
_NEGATED = re.compile(
    r"^[\s'(]*[-−–]|\s[-−–][^\W\d]|(?i:^\s*(neg|minus)|[\W_](neg|negative|minus)\b)"
)
_LOGARITHM = re.compile(r"(?i)\s*(log(10)?|lg)[\s_]*([(|]|f|z\b)")
_PER_MINUTE = re.compile(r"(?i)(?<![a-z])([rc]pm|(1|r|rev|u)/min)\b")

FORM = (
    "Say what the columns hold with form= or --form, such as Hz,re,im or kHz,dB,deg or "
    "rad/s,gain,rad."
)


class Part(NamedTuple):
    """One of the two columns of a response."""

    column: Column
    role: str
    sign: float = 1.0


class Form(NamedTuple):
    """What the user says of a table. Each field may be left to its header."""

    scale: float | None = None  # the rad/s in the unit of frequency
    parts: tuple[Part, ...] = ()  # the two of a response, in the order of the columns
    measure: str | None = None  # what the samples are weighted by, among `MEASURES`


def _words(column: Column) -> list[str]:
    text = re.sub(r"(?<=[a-z])(?=[A-Z][a-z]{2})", " ", f"{column.name} {column.unit}")
    text = unicodedata.normalize("NFKC", text.replace("″", "''").replace('"', "''"))
    return re.findall(
        r"rad/s\w*|[^\W\d_]+'{0,2}|\d+|[°|]", text.replace("′", "'").casefold()
    )


def _scale(word: str, written: str) -> float | None:
    """The rad/s in a unit of frequency. Only its case tells mHz from MHz."""
    if word.startswith("rad/s") or word == "rads":
        return 1.0
    if _PER_MINUTE.fullmatch(word):
        return math.pi / 30
    prefix = next((x for x in PREFIXES if word == f"{x.lower()}hz"), None)
    if prefix is None:
        return 2 * math.pi if word == "hertz" else None
    return radians_per_second("m" if "mHz" in written else prefix)


def is_frequency(column: Column) -> bool:
    """Whether a column's name or unit says so."""
    words = _words(column)
    spelled = any(x.startswith("freq") for x in words)
    named = spelled or any(map(_FREQUENCY.fullmatch, words[:1]))
    # With another unit, F is a force and w a speed.
    named &= not column.unit or (spelled and bool(unit_scale(column)))
    # Without the name, revolutions per minute are the speed of a shaft.
    united = any(_scale(x, "") and not _PER_MINUTE.fullmatch(x) for x in words)
    return column.kind == "number" and (named or united)


def unit_scale(column: Column) -> float | None:
    """The rad/s in the unit of frequency that a column states, if it states one."""
    written = f"{column.name} {column.unit}"
    words = _words(column) + [x[0] for x in _PER_MINUTE.finditer(written)]
    return next(filter(None, (_scale(word, written) for word in words)), None)


def linear_values(column: Column) -> np.ndarray:
    """The values, or their powers of ten under a name such as log(Freq/Hz)."""
    return 10**column.values if _LOGARITHM.match(column.name) else column.values


def frequency_scale(column: Column) -> tuple[float, tuple[str, ...]]:
    """The rad/s in a column's unit, and a note if that is a guess."""
    if scale := unit_scale(column):
        return scale, ()
    words = _words(column)
    angular = bool({"w", "omega", "ω", "angular", "rad"} & set(words))
    note = f"{column.label} has no unit, and is read in {'rad/s' if angular else 'Hz'}."
    return 1.0 if angular else 2 * math.pi, (f"{note} form= or --form gives one.",)


def _first_named(patterns: dict[str, str], column: Column) -> str | None:
    """The first key whose pattern fits a word of the column's name or unit."""
    words = _words(column)
    for key, pattern in patterns.items():
        if any(re.fullmatch(pattern, word) for word in words):
            return key
    return None


def named_measure(column: Column) -> str | None:
    """The measure of uncertainty that a column's name speaks of."""
    return _first_named(MEASURES, column)


def named_part(column: Column) -> Part | None:
    """The role that a column's name gives it."""
    modulus = _MODULUS.fullmatch(" ".join(dict.fromkeys(_words(column))))
    role = "gain" if modulus else _first_named(_ROLES, column)
    if role is None:
        return None
    negated = role != "db" and _NEGATED.search(column.name)
    return Part(column, role, -1.0 if negated else 1.0)


def named_parts(columns: list[Column]) -> list[Part]:
    """The parts among some columns. "Error Z'" beside "Z'" is none."""
    parts = list(filter(None, map(named_part, columns)))
    return [x for x in parts if not named_measure(x.column)] or parts


def response_name(part: Part) -> str:
    """A column's name, less its role and unit."""
    pattern = "|".join(_ROLES.values()).replace(r"\w*''|", "").replace(r"\w*'|", "")
    name = re.sub(
        rf"(?i)(?<![^\W\d_])(?:{pattern})(?![^\W\d_])",
        "",
        re.sub("_", " ", part.column.name),
    )
    name = re.sub(r"[(\[]\s*[)\]]", "", name).strip(" -:/")
    return name[1:-1] if re.fullmatch(r"\([^()]*\)", name) else name


def paired(parts: list[Part]) -> list[tuple[Part, Part]]:
    """The two parts of each response: real and imaginary ones, if there are any."""
    for first, seconds in _PAIRS.items():
        sizes = [x for x in parts if x.role == first]
        for second in seconds:
            if sizes and len(others := [x for x in parts if x.role == second]) == len(
                sizes
            ):
                return list(zip(sizes, others, strict=True))
    if parts and all(x.role in ("gain", "db") for x in parts):
        raise InputError(
            "It holds gain without phase, and that fixes no model. Export the phase "
            "too."
        )
    raise InputError(
        f"The header does not say which columns belong to a response. {FORM}"
    )


def read_form(form: str | None) -> Form:
    """What `form` says, such as "Hz,re,im", "kHz", "coherence" or "Hz,re,im,std"."""
    if form is None:
        return Form()
    words = re.findall(r"[^\s,]+", form if isinstance(form, str) else "?")
    scale = _scale(words[0].lower(), words[0]) if words else None
    words = words[scale is not None :]
    measure = named_measure(Column(0, np.zeros(0), words[-1])) if words else None
    words = words[:-1] if measure else words
    if (scale or measure) and not words:
        return Form(scale, (), measure)
    parts = [named_part(Column(0, np.zeros(0), word)) for word in words]
    known = tuple(x for x in parts if x is not None and x.role != "phase")
    roles = sorted((x.role for x in known), key=lambda role: role not in _PAIRS)
    if len(words) != 2 or len(roles) != 2 or roles[1] not in _PAIRS.get(roles[0], ()):
        raise InputError(
            f"form is {form!r}. {FORM} It may end in one of {listing(MEASURES)}."
        )
    return Form(scale, known, measure)


def by_form(form: Form, columns: list[Column]) -> tuple[list[Part], list[Column]]:
    """The parts of the responses, and the columns of the measure that `form` names.

    Without parts in `form`, the header says all. With them, it chooses among the
    columns if it names those parts and has other columns too. Otherwise each response
    takes the next columns in turn.
    """
    named = named_parts(columns)
    spreads = [x for x in columns if form.measure and named_measure(x) == form.measure]
    if not form.parts:
        return named, spreads
    chosen = [
        [
            Part(x.column, wanted.role, min(x.sign, wanted.sign))
            for x in named
            if x.role in (wanted.role, _UNITLESS.get(wanted.role))
        ]
        for wanted in form.parts
    ]
    count = len(chosen[0])
    complete = count == len(chosen[1]) and bool(spreads or not form.measure)
    if complete and 0 < 2 * count < len(columns):
        return chosen[0] + chosen[1], spreads
    width = 2 + bool(form.measure)
    if len(columns) % width or not columns:
        raise InputError(
            f"It has {len(columns)} columns beside the frequency, and form takes "
            f"{width} for each response. Export only those, each gain with its phase."
        )
    parts = [
        wanted._replace(column=column)
        for k, wanted in enumerate(form.parts)
        for column in columns[k::width]
    ]
    return parts, columns[2::3] if form.measure else []


def complex_values(first: Part, second: Part) -> tuple[np.ndarray, tuple[str, ...]]:
    """The response, and notes on what was assumed."""
    size, other = (x.sign * x.column.values for x in (first, second))
    if first.role == "re":
        return size + 1j * other, ()
    notes, role = (), second.role
    if first.role == "gain":
        size = first.sign * linear_values(first.column)
    if first.role == "gain" and size.min() < 0:
        notes = (f"{first.column.label} has negative values, so is read in dB.",)
    elif first.role == "gain" and "gain" in _words(first.column):
        notes = (f"{first.column.label} is read as a plain ratio, not in dB.",)
    if role == "phase":
        # Only a wrap shows the unit: radians that are unwrapped grow as large.
        jump = np.abs(np.diff(other)).max()
        if np.abs(other).max() > 360 or not 180 < jump <= 360:
            raise InputError(
                f"In this spectrum {second.column.label} has no unit, so may be in "
                f"degrees or radians. {FORM}"
            )
        role, notes = "deg", (*notes, f"{second.column.label} wraps as degrees do.")
    size = 10 ** (size / 20) if first.role == "db" or size.min() < 0 else size
    return size * np.exp(1j * (np.radians(other) if role == "deg" else other)), notes
