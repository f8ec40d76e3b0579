"""The modes of a system, and the table in which they are shown."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Complex, Float

from .arrays import is_traced

# A longer table is cut to this many modes, unless all are asked for.
_SHOWN = 20
_HEADINGS = "mode", "rad/s", "Hz", "damping", "time constant", "residue", "share"


class Modes(eqx.Module):
    """One entry for each real pole or conjugate pair, by rising frequency.

    A pole z in discrete time counts as λ = log(z)/dt. Under `jit`, `vmap` and `grad`,
    and for a batch, the number of modes is not known beforehand. There is then an entry
    for each state, and those after the last mode are NaN.

    Attributes:
        pole: The pole, as `poles()` gives it; of a pair, the one above the real axis.
        frequency: The natural frequency |λ|, in rad/s.
        damping: The damping ratio −Re λ/|λ|. It is 1 for a stable real pole, 0 for an
            integrator or an undamped pair, and negative for an unstable mode.
        time_constant: −1/Re λ, in seconds. It is infinite for a mode that neither
            decays nor grows.
        residue: The transfer function's residue at the pole, by output and input. The
            entries of a repeated pole have equal parts of its residue and its share.
        share: The mode's part of the squared H2 norm of all stable modes: its inner
            product with their sum, over that norm. Shares add up to 1, and one is
            negative where a mode mostly cancels others. It is NaN if not stable.
        shape: The eigenvector, in the system's states, with 1 as its largest entry.
            None if E is singular.
    """

    pole: Complex[Array, " modes"]
    frequency: Float[Array, " modes"]
    damping: Float[Array, " modes"]
    time_constant: Float[Array, " modes"]
    residue: Complex[Array, "modes outputs inputs"]
    share: Float[Array, " modes"]
    shape: Complex[Array, "modes states"] | None

    def __len__(self) -> int:
        return len(self.pole)

    def __repr__(self) -> str:
        return as_text(self) if _is_one_table(self) else super().__repr__()

    def _repr_html_(self) -> str | None:
        if not _is_one_table(self):
            return None
        rows, footnote = _table(self, _SHOWN)
        tags = ["th", *["td"] * (len(rows) - 1)]
        lines = (
            "<tr>" + "".join(f"<{tag}>{cell}</{tag}>" for cell in row) + "</tr>"
            for tag, row in zip(tags, rows, strict=True)
        )
        return f"<table>{''.join(lines)}</table>{footnote}"


def _is_one_table(modes: Modes) -> bool:
    has_values = isinstance(modes.pole, Array | np.ndarray) and not is_traced(modes)
    return has_values and modes.pole.ndim == 1


def _cell(value: Any, form: str = ".4g") -> str:
    return "-" if np.isnan(value) else format(value + 0.0, form)


def _table(modes: Modes, most: int | None) -> tuple[list[tuple[str, ...]], str]:
    """The headings and the rows, and a sentence on any that are left out."""
    frequency, damping, time, share = map(
        np.asarray, (modes.frequency, modes.damping, modes.time_constant, modes.share)
    )
    sizes = np.abs(np.asarray(modes.residue)).max(axis=(1, 2))
    count = int(np.sum(~np.isnan(frequency)))
    # A mode that is not stable has no share, and matters most.
    weights = np.nan_to_num(np.abs(share[:count]), nan=np.inf)
    chosen = np.sort(np.argsort(-weights, kind="stable")[:most])
    rows = [
        (
            str(k + 1),
            _cell(frequency[k], ".5g"),
            _cell(frequency[k] / (2 * np.pi), ".5g"),
            *map(_cell, (damping[k], time[k], sizes[k])),
            _cell(np.round(share[k], 4), ".2%"),
        )
        for k in chosen
    ]
    footnote = f"These are the {most} of {count} modes that matter most to the norm."
    return [_HEADINGS, *rows], footnote if len(chosen) < count else ""


def as_text(modes: Modes, every: bool = False) -> str:
    """The table, with the largest entry of each residue. Unless it is to hold `every`
    mode, a long one keeps those of the largest share."""
    rows, footnote = _table(modes, None if every else _SHOWN)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
    return "\n".join([*lines, footnote]).rstrip()
