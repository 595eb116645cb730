# SPDX-License-Identifier: GPL-3.0-or-later
"""WAV and other sound files.

libsndfile stops at the first ``data`` chunk and trusts its length, so the chunks of a WAV file
are walked here. It decodes everything that is not plain integers or floats.
"""

import struct
from pathlib import Path
from typing import IO

import numpy as np

from .capture import INT24, Capture, file_frames, pick_channel, positive_rate

MAGICS = (b"RIFF", b"RF64", b"BW64")
_EXTENSIBLE = 0xFFFE
# By format tag and bytes a value.
_TYPES = {(1, 1): "u1", (1, 2): "<i2", (1, 3): INT24, (1, 4): "<i4", (3, 4): "<f4", (3, 8): "<f8"}
# Chunks that are believed even when the file ends inside them.
_KNOWN = (b"data", b"kiwi", b"LIST", b"id3 ", b"auxi")


def read(path: Path, choice: str | None) -> Capture:
    """Open a sound file. Stereo is I and Q, unless a channel is chosen."""
    with open(path, "rb") as file:
        if file.read(4) not in MAGICS:
            return _decode(path, choice)
        header, extents, mended = _walk(file, path.stat().st_size)
    if len(header) < 16 or not extents:
        missing = "fmt" if len(header) < 16 else "data"
        raise ValueError(f"{path} is cut off or damaged: it has no {missing} chunk")
    tag, channels, rate, _, _, bits = struct.unpack_from("<HHIIHH", header)
    if tag == _EXTENSIBLE:
        tag = int.from_bytes(header[24:26], "little")
    code = _TYPES.get((tag, (bits + 7) // 8))
    if code is None or not channels:
        return _decode(path, choice)
    stored, length = file_frames(path, extents, np.dtype(code), channels)  # type: ignore[call-overload]

    def frames(start: int, stop: int) -> np.ndarray:
        values = stored(start, stop)
        return (values ^ 0x80).view("i1") if values.dtype == "u1" else values  # Silence is 128.

    capture = pick_channel(str(path), frames, length, choice, stereo_is_iq=True)
    capture.sample_rate = positive_rate(rate)
    if mended:
        capture.warnings.append(
            f"{path}: the length in the header is wrong, as after an interrupted recording; "
            f"read the {length} samples that are there"
        )
    return capture


def _walk(file: IO[bytes], end: int) -> tuple[bytes, list[tuple[int, int]], bool]:
    """Return the fmt chunk, the extents of the samples, and whether a length was wrong."""

    def chunk_at(at: int) -> tuple[bytes, int]:
        file.seek(at)
        head = file.read(8)
        return head[:4], int.from_bytes(head[4:], "little")

    def is_boundary(at: int) -> bool:
        name, size = chunk_at(at)
        if at + 8 > end or name in _KNOWN or name[:3] == b"ID3":
            return True
        if name[:3] == b"TAG" and end - at == 128:
            return True
        return all(32 <= letter < 127 for letter in name) and at + 8 + size <= end

    header, extents, long_size, mended = b"", [], None, False
    at = 12
    while at + 8 <= end:
        name, size = chunk_at(at)
        at += 8
        if name == b"fmt ":
            header = file.read(min(size, 40))
        elif name == b"ds64":
            long_size = int.from_bytes(file.read(16)[8:], "little")
        elif name == b"data":
            if size == 0xFFFFFFFF and long_size is not None:
                size = long_size
            if at + size > end or not (is_boundary(at + size) or is_boundary(at + size + size % 2)):
                size, mended = end - at, True
            extents.append((at, size))
        at += size
        if size % 2 and is_boundary(at + 1):  # Not every writer pads to an even length.
            at += 1
    return header, extents, mended


def _decode(path: Path, choice: str | None) -> Capture:
    import soundfile

    def frames(start: int, stop: int) -> np.ndarray:
        try:
            block = soundfile.read(path, start=start, stop=stop, dtype="float32", always_2d=True)[0]
        except RuntimeError as error:
            raise ValueError(f"{path} is cut off or damaged: {error}") from error
        return np.pad(block, ((0, stop - start - len(block)), (0, 0)))

    try:
        with soundfile.SoundFile(path) as file:
            length, rate = file.frames, file.samplerate
            whole = None if file.seekable() else file.read(length, "float32", always_2d=True)
    except (RuntimeError, TypeError) as error:
        raise ValueError(
            f"{path} is not a sound file ({error}); name its real type with --format"
        ) from error
    source = frames if whole is None else lambda start, stop: whole[start:stop]
    capture = pick_channel(str(path), source, length, choice, stereo_is_iq=True)
    capture.sample_rate = positive_rate(rate)
    return capture
