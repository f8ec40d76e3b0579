"""What the columns of a spectrum hold, by their names or by `form`."""

import math
import re
import unicodedata
from typing import NamedTuple

import numpy as np

from ..._core.errors import InputError
from ..hertz import PREFIXES, radians_per_second
from ..tables.table import Column

_FREQUENCY = re.compile(r"f|fr[eé]q\w*|w|omega|ω|frecuencia")
# Each role, and the words that name it. The first that fits is taken.
_ROLES = {
    "rad": r"rad|radians?",
    "deg": r"deg|degrees?|grad|°",
    "phase": r"phase\w*|ph|phi|φ|theta|θ|angle|ang|arg|winkel",
    "db": r"db\w?|decibels?|logmag",
    "im": r"im|imag\w*|\w*''|z?imag|imz|zim|zi",
    "re": r"re|real\w*|\w*'|z?real|rez|zre|zr",
    "gain": r"gain|mag\w*|amp\w*|abs|mod\w*|z?mod|betrag|ratio|\|",
}
_PAIRS = {"re": ("im",), "gain": ("deg", "rad", "phase"), "db": ("deg", "rad", "phase")}

FORM = (
    "Say what the columns hold with form= or --form, such as Hz,re,im or kHz,dB,deg or "
    "rad/s,gain,rad."
)


class Part(NamedTuple):
    """One of the two columns of a response."""

    column: Column
    role: str
    sign: float = 1.0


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
    prefix = next((x for x in PREFIXES if word == f"{x.lower()}hz"), None)
    if prefix is None:
        return 2 * math.pi if word == "hertz" else None
    return radians_per_second("m" if "mHz" in written else prefix)


def is_frequency(column: Column) -> bool:
    """Whether a column's name or unit says so."""
    words = _words(column)
    named = any(map(_FREQUENCY.fullmatch, words[:1])) or any(
        x.startswith("freq") for x in words
    )
    # With another unit, F is a force and w a speed.
    named &= not column.unit
    return column.kind == "number" and (named or any(_scale(x, "") for x in words))


def frequency_scale(column: Column) -> tuple[float, tuple[str, ...]]:
    """The rad/s in a column's unit, and a note if that is a guess."""
    words = _words(column)
    if scales := [
        x for word in words if (x := _scale(word, column.name + column.unit))
    ]:
        return scales[0], ()
    angular = bool({"w", "omega", "ω", "angular", "rad"} & set(words))
    note = f"{column.label} has no unit, and is read in {'rad/s' if angular else 'Hz'}."
    return 1.0 if angular else 2 * math.pi, (f"{note} form= or --form gives one.",)


def named_part(column: Column) -> Part | None:
    """The role that a column's name gives it."""
    words = _words(column)
    for role, pattern in _ROLES.items():
        if any(re.fullmatch(pattern, word) for word in words):
            negated = (
                re.match(r"\s*(?:[-−]|(?i:neg|minus))", column.name) and role != "db"
            )
            return Part(column, role, -1.0 if negated else 1.0)
    return None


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


def by_form(
    form: str, columns: list[Column]
) -> tuple[float | None, list[tuple[Part, Part]]]:
    """The scale of the frequency and the pairs, as far as `form` gives them."""
    words = [
        x for x in re.split(r"[\s,]+", form if isinstance(form, str) else "?") if x
    ]
    scale = _scale(words[0].lower(), words[0]) if words else None
    words = words[scale is not None :]
    parts = [named_part(Column(0, np.zeros(0), word)) for word in words]
    roles = [x.role for x in parts if x is not None and x.role != "phase"]
    if scale is not None and not words:
        return scale, []
    ordered = sorted(roles, key=lambda role: role not in _PAIRS)
    if (
        len(words) != 2
        or len(roles) != 2
        or ordered[1] not in _PAIRS.get(ordered[0], ())
    ):
        raise InputError(f"form is {form!r}. {FORM}")
    if len(columns) % 2 or not columns:
        raise InputError(
            f"It has {len(columns)} columns beside the frequency, and form takes two "
            "for each response. Export only those, each gain with its phase."
        )
    found = [parts[k % 2]._replace(column=column) for k, column in enumerate(columns)]  # pyright: ignore[reportOptionalMemberAccess]
    return scale, paired(found)


def complex_values(first: Part, second: Part) -> tuple[np.ndarray, tuple[str, ...]]:
    """The response, and notes on what was assumed."""
    size, other = (x.sign * x.column.values for x in (first, second))
    if first.role == "re":
        return size + 1j * other, ()
    notes, role = (), second.role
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
