# SPDX-License-Identifier: GPL-3.0-or-later
"""SDRangel's .sdriq files: a header, then I and Q as integers."""

import struct
import zlib
from pathlib import Path

import numpy as np

from .capture import Capture, positive_rate
from .channels import pick_channel
from .frames import file_frames
from .signatures import read_head

# Sample rate, centre frequency, start time, bits a value, filler, and the CRC-32 of all those.
_HEADER = struct.Struct("<IQQIII")
_CRC_BYTES = 4
_TYPES: dict[int, np.dtype] = {16: np.dtype("<i2"), 24: np.dtype("<i4")}  # By bits a value.


def has_header(head: bytes) -> bool:
    """Say whether a file starts with a header whose checksum is right."""
    if len(head) < _HEADER.size:
        return False
    *_, bits, _, checksum = _HEADER.unpack_from(head)
    return bits in _TYPES and checksum == zlib.crc32(head[: _HEADER.size - _CRC_BYTES])


def read(path: Path, choice: str | None) -> Capture:
    """Open a recording of 16 or 24 bits."""
    head = read_head(path)
    rate, _, _, bits, _, _ = _HEADER.unpack_from(head.ljust(_HEADER.size, b"\0"))
    if bits not in _TYPES or len(head) < _HEADER.size:
        raise ValueError(
            f"{path} has no valid SDRangel header; mend it with SDRangel's rescuesdriq, "
            "or name the type of its samples, as in --format cs16"
        )
    extent = _HEADER.size, path.stat().st_size - _HEADER.size
    stored, length = file_frames(path, [extent], _TYPES[bits], 1, paired=True)
    gain = 2 ** (8 * _TYPES[bits].itemsize - bits)  # 24 bits lie at the low end of 32.
    capture = pick_channel(str(path), lambda *span: gain * stored(*span), length, choice)
    if has_header(head):
        capture.sample_rate = positive_rate(rate)
    else:
        capture.warnings.append(
            f"{path}: the header's checksum is wrong, so its rate of {rate} was ignored; "
            "give --rate"
        )
    return capture
