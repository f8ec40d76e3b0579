"""The channels of a WAV file, which SciPy decodes."""

import io
import warnings
from pathlib import Path

import numpy as np

from ..._core import limits
from ..._core.errors import InputError
from ..files import parsing
from .arrays import check_finite
from .table import Column, Sheet

# The tags of integers, of floating-point numbers, and of a longer header for either.
_UNCOMPRESSED = 1, 3, 0xFFFE


def is_wav(opening: bytes) -> bool:
    """Whether a file starts as a WAV file does."""
    return opening[:4] in (b"RIFF", b"RIFX", b"RF64") and opening[8:12] == b"WAVE"


def read_wav(path: Path) -> Sheet:
    """A column for each channel, in the converter's counts about zero."""
    import scipy.io.wavfile

    content = path.read_bytes()
    with parsing("WAV"), warnings.catch_warnings(action="ignore"):
        bits = _bits(content)
        # From memory, SciPy cannot allocate more than the file holds.
        rate, samples = scipy.io.wavfile.read(io.BytesIO(content))
        step = 1 / rate
    if len(samples) < 2:
        raise InputError("This WAV file holds fewer than two samples. Record it again.")
    samples = samples.reshape(len(samples), -1)
    limits.check_limit(len(samples), limits.MAX_SAMPLES, "samples", "Split the file.")
    values = samples.astype(float)
    if samples.dtype.kind == "u":
        values -= 128
    elif samples.dtype.kind == "i":  # SciPy shifts 24 bits to the top of 32
        values /= 2.0 ** max(8 * samples.itemsize - bits, 0)
    columns = [check_finite(Column(j, x)) for j, x in enumerate(values.T, 1)]
    unit = "parts of full scale" if samples.dtype.kind == "f" else f"{bits}-bit counts"
    note = f"A WAV file has no calibration, so the samples are in {unit}."
    return Sheet(columns, guesses=[note], step=step)


def _bits(content: bytes) -> int:
    """The bits of a sample, which SciPy does not report."""
    order, start = "big" if content.startswith(b"RIFX") else "little", 12

    def number(offset: int, size: int) -> int:
        return int.from_bytes(content[start + offset : start + offset + size], order)

    while content[start : start + 4] != b"fmt ":
        if start >= len(content):
            raise ValueError("it does not state its format")
        start += 8 + number(4, 4) + number(4, 4) % 2
    if number(8, 2) not in _UNCOMPRESSED:
        raise InputError("This WAV file is compressed. Save it as PCM or as float.")
    return int(np.clip(number(22, 2), 1, 64))
