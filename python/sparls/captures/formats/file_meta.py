# SPDX-License-Identifier: GPL-3.0-or-later
"""What GNU Radio's File Meta Sink writes. Its headers are decoded here, to need no GNU Radio."""

import io
import struct
from pathlib import Path
from typing import IO, Any

import numpy as np

from .capture import Capture, file_frames, pick_channel, positive_rate

# A serialised dictionary starts with a pair whose first item is a symbol.
MAGICS = (b"\x09\x07\x02\x00", b"\x07\x07\x02\x00")
_HEADER_BYTES = 149
# By gr_file_types.
_TYPES = {0: "i1", 1: "<i2", 2: "<i4", 3: "<i4", 4: "<i8", 5: "<f4", 6: "<f8"}
# By the tag of a serialised PMT.
_CONSTANTS = {0x00: True, 0x01: False, 0x06: None}
_NUMBERS = {0x03: ">i", 0x04: ">d", 0x0B: ">Q", 0x0D: ">q"}
_SYMBOL, _PAIRS, _TUPLE = 0x02, (0x07, 0x09), 0x0C


def detached_header(path: Path) -> Path | None:
    """Return the header file that belongs to a data file, if there is one."""
    header = path.with_name(path.name + ".hdr")
    if header.is_file():
        with open(header, "rb") as file:
            if file.read(4) in MAGICS:
                return header
    return None


def read(path: Path, choice: str | None) -> Capture:
    """Open a recording with attached headers, or either file of a detached one."""
    if path.suffix.lower() == ".hdr":
        path = path.with_suffix("")
    detached = detached_header(path)
    source = detached or path
    end, headers_end = path.stat().st_size, source.stat().st_size
    extents, rates, at = [], set(), 0
    with open(source, "rb") as file:
        first = _header(file, source)
        while at + _HEADER_BYTES <= headers_end:
            file.seek(at)
            header = _header(file, source)
            at += header["strt"]
            size = header["bytes"]
            if not detached:
                file.seek(at)
                # The sink fills in the length when a segment ends, so a killed one leaves zero.
                if at + size > end or (not size and file.read(4) not in MAGICS):
                    size = max(end - at, 0)
                extents.append((at, size))
                at += size
            if size:
                rates.add(header.get("rx_rate"))
    dtype = np.dtype(_TYPES[first["type"]])
    channels = max(first["size"] // (dtype.itemsize * (1 + first["cplx"])), 1)
    frames, length = file_frames(
        path, [(0, end)] if detached else extents, dtype, channels, paired=first["cplx"]
    )
    capture = pick_channel(str(path), frames, length, choice)
    capture.files = [path, source]
    if len(rates) > 1:
        capture.warnings.append(f"{path}: the sample rate changes during the recording")
    else:
        capture.sample_rate = positive_rate(rates.pop() if rates else first.get("rx_rate"))
    return capture


def _header(file: IO[bytes], path: Path) -> dict[str, Any]:
    at = file.tell()
    try:
        items, header = _value(io.BytesIO(file.read(_HEADER_BYTES))), {}
        while items is not None:
            (key, value), items = items
            header[key] = value
        sizes = header["strt"] - _HEADER_BYTES, header["bytes"], header["size"], header["cplx"]
        if header["type"] not in _TYPES or min(sizes) < 0:
            raise ValueError("impossible field")
    except (struct.error, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} has no valid GNU Radio metadata header at byte {at}; "
            "if it holds plain samples, name their type with --format"
        ) from error
    return header


def _value(stream: IO[bytes]) -> Any:
    def number(code: str) -> Any:
        return struct.unpack(code, stream.read(struct.calcsize(code)))[0]

    tag = number("B")
    if tag in _CONSTANTS:
        return _CONSTANTS[tag]
    if tag == _SYMBOL:
        return stream.read(number(">H")).decode()
    if tag in _PAIRS:
        return _value(stream), _value(stream)
    if tag == _TUPLE:
        return [_value(stream) for _ in range(number(">I"))]
    return number(_NUMBERS[tag])
