"""The channels of a WAV file, which SciPy decodes."""

import io
import re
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
# The size that is left in the header by a program that could not go back to it.
_UNSTATED = 0xFFFFFFFF


def is_wav(opening: bytes) -> bool:
    """Whether a file starts as a WAV file does."""
    return opening[:4] in (b"RIFF", b"RIFX", b"RF64") and opening[8:12] == b"WAVE"


def read_wav(path: Path) -> Sheet:
    """A column for each channel, in the converter's counts about zero."""
    import scipy.io.wavfile

    content = path.read_bytes()
    with parsing("WAV"), warnings.catch_warnings(action="ignore"):
        bits = _bits(content)
        content, notes = _whole_frames(content)
        # From memory, SciPy cannot allocate more than the file holds.
        rate, samples = scipy.io.wavfile.read(io.BytesIO(content))
        step = 1 / rate
    if len(samples) < 2:
        refusal = "This WAV file holds fewer than two samples. Record it again."
        raise InputError(" ".join([*notes, refusal]))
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
    return Sheet(columns, guesses=[note, *notes], step=step)


def _number(content: bytes, start: int, size: int) -> int:
    order = "big" if content.startswith(b"RIFX") else "little"
    return int.from_bytes(content[start : start + size], order)


def _chunk(content: bytes, name: bytes) -> int:
    """Where the contents of a chunk start, after its name and its size."""
    start = 12
    while content[start : start + 4] != name:
        if start >= len(content):
            raise ValueError(f"it has no {name.decode().strip()} chunk")
        size = _number(content, start + 4, 4)
        start += 8 + size + size % 2
    return start + 8


def _bits(content: bytes) -> int:
    """The bits of a sample, which SciPy does not report."""
    start = _chunk(content, b"fmt ")
    if _number(content, start, 2) not in _UNCOMPRESSED:
        raise InputError("This WAV file is compressed. Save it as PCM or as float.")
    return int(np.clip(_number(content, start + 14, 2), 1, 64))


def _whole_frames(content: bytes) -> tuple[bytes, list[str]]:
    """The file without a last frame that is cut, and notes if its length is wrong."""
    frame = _number(content, _chunk(content, b"fmt ") + 12, 2)
    start = _chunk(content, b"data")
    declared, held = _number(content, start - 4, 4), len(content) - start
    if content.startswith(b"RF64"):
        declared = _number(content, _chunk(content, b"ds64") + 8, 8)
    if held < declared:
        note = (
            f"This WAV file is truncated: of the {declared // frame:,} samples that it "
            f"declares, the last {declared // frame - held // frame:,} are missing."
        )
        whole = content[: len(content) - held % frame]
        return whole, [] if declared == _UNSTATED else [note]
    # Further chunks, and the tags of music players, start with letters.
    end = start + declared
    rest = content[end : end + 5]
    if held - declared > frame and not re.match(rb"(?s).?[A-Za-z_][\w ]{2}", rest):
        note = (
            f"This WAV file declares {declared // frame:,} samples, and has "
            f"{held - declared:,} bytes after them, which are left out. If its "
            "recording was interrupted, repair its header."
        )
        return content, [note]
    return content, []
