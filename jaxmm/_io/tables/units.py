"""Units in column names, and time steps stated in words."""

import math
import re

from ..hertz import PREFIXES
from ..names import folded
from .cells import decimal_mark, to_number

_SECONDS = {
    spelling: seconds
    for seconds, spellings in {
        1e-12: "ps picosecond",
        1e-9: "ns nsec nanosecond nanos",
        1e-6: "us μs usec μsec microsecond micros",
        1e-3: "ms msec millisecond millis",
        1.0: "s sec sek second seconde sekunde sekunden",
        60.0: "min minute minuten",
        3600.0: "h hr hour",
        86400.0: "d day",
    }.items()
    for spelling in spellings.split()
}
_UNIT = re.compile(
    r"[(\[].*[)\]]|-+|%|°.?|units?|a\.?u\.?|sequence|counts?|volts?|amp(ere)?s?|deg.*"
    r"|[pnuμmckMG]?(v|a|n|m|g|w|pa|hz|bar|rad|ohm|ω|nm|k|l|rpm|db)([/*·^].*)?",
    re.IGNORECASE,
)
_BRACKETED = re.compile(r"(.*?\S)(\s*)(?:\(([^()]*)\)|\[([^\[\]]*)\]|（(.*)）)")
_SUFFIXED = re.compile(r"(.+?)(?:\s+in\s+|\s*[/,]\s*|[_ .-])(\w+)")

_JOINED = re.compile(r"(.*time(?:stamp)?)([a-zµ]{2,})", re.IGNORECASE)

_STEP = re.compile(
    r"(sampl(e|ing)|time|x|t|horizontal)?(interval|period|increment|incr?|step)"
    r"|sampl(e|ing)time|d(elta)?t|deltax|ts|tsamp(le)?|abtast(zeit|intervall)"
)
_RATE = re.compile(
    r".*sampl(e|ing)(rate|freq(uency)?)|(scan|data)?rate|fs|sr|samplespersec(ond)?"
    r"|abtast(rate|frequenz)"
)
_QUANTITY = re.compile(r"([+-]?[\d.,]*\d\.?(?:[eE][+-]?\d+)?)\s*([^\d\s:]*)")
_PER_SECOND = re.compile(r"([kMG]?)(?i:hz|(?:s|sa|samples?|1)/s(?:ec)?|sps)|")


def seconds_in(unit: str) -> float | None:
    """The length of a unit of time, or None if it is not one."""
    unit = folded(unit).strip("()[].")
    plural = _SECONDS.get(unit.removesuffix("s")) if len(unit) > 2 else None
    return _SECONDS.get(unit, plural)


def is_unit(cell: str) -> bool:
    """Whether a cell of a header looks like a unit rather than a name."""
    return seconds_in(cell) is not None or _UNIT.fullmatch(folded(cell)) is not None


def split_unit(name: str) -> tuple[str, str]:
    """The parts of "force (N)", "t[ms]" or "time_us". "V(out)" has no unit."""
    if match := _BRACKETED.fullmatch(name):
        base, space, round_, square, wide = match.groups()
        unit = (round_ or square or wide or "").strip()
        is_node = base in ("V", "I") and not space
        if not is_node and (space or not round_ or is_unit(unit)):
            return base, unit
    match = _SUFFIXED.fullmatch(name) or _JOINED.fullmatch(name)
    return (match[1], match[2]) if match and seconds_in(match[2]) else (name, "")


def stated_step(label: str, value: str) -> float | None:
    """The time step in a setting such as ("Sample rate", "2 kHz"), if it has one."""
    label, unit = split_unit(label.strip(" #%:="))
    label = re.sub(r"[\W_]", "", folded(label))
    match = _QUANTITY.fullmatch(value.strip())
    if match is None:
        return None
    number = to_number(match[1], decimal_mark([match[1]]))
    unit = match[2].strip("()[],;") or unit
    if not 0 < number < math.inf:
        return None
    if _STEP.fullmatch(label):
        scale = seconds_in(unit) if unit else 1.0
        return scale and float(f"{number * scale:.15g}")
    rate = _PER_SECOND.fullmatch(unit.replace("K", "k"))
    if rate and _RATE.fullmatch(label.removesuffix("hz")):
        return 1 / (number * PREFIXES[rate[1] or ""])
    return None
