# SPDX-License-Identifier: GPL-3.0-or-later
"""WAV and other sound files.

libsndfile stops at the first ``data`` chunk and trusts its length, so the chunks of a WAV file
are walked here. It decodes everything that is not plain integers or floats.
"""

import struct
from pathlib import Path
from typing import IO

import numpy as np

from .capture import Capture, positive_rate
from .channels import pick_channel
from .frames import INT24, Extent, file_frames

_MAGICS = (b"RIFF", b"RF64", b"BW64")
_FIRST_CHUNK = 12  # After the magic, the file's length and "WAVE".
_CHUNK_HEADER = struct.Struct("<4sI")  # Name and length.
_FMT = struct.Struct("<HHI6xH")  # Format tag, channels, rate, bits a value.
# This format tag says that the real one follows in the fmt chunk's extension.
_EXTENSIBLE, _REAL_TAG = 0xFFFE, slice(24, 26)
# This length says that the real one is in the ds64 chunk.
_TOO_LONG, _REAL_LENGTH = 0xFFFFFFFF, slice(8, 16)
_ID3V1_BYTES = 128  # A tag that players append, outside any chunk.
# By format tag (1 for integers, 3 for floats) and bytes a value.
_TYPES = {(1, 1): "u1", (1, 2): "<i2", (1, 3): INT24, (1, 4): "<i4", (3, 4): "<f4", (3, 8): "<f8"}
# Chunks that are believed even when the file ends inside them.
_KNOWN = (b"data", b"kiwi", b"LIST", b"id3 ", b"auxi")


def read(path: Path, choice: str | None) -> Capture:
    """Open a sound file. Stereo is I and Q, unless a channel is chosen."""
    with open(path, "rb") as file:
        if file.read(4) not in _MAGICS:
            return _decode(path, choice)
        header, extents, mended = _read_chunks(file, path.stat().st_size)
    if len(header) < _FMT.size or not extents:
        missing = "fmt" if len(header) < _FMT.size else "data"
        raise ValueError(f"{path} is cut off or damaged: it has no {missing} chunk")
    tag, channels, rate, bits = _FMT.unpack_from(header)
    if tag == _EXTENSIBLE:
        tag = int.from_bytes(header[_REAL_TAG], "little")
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


def _read_chunks(file: IO[bytes], end: int) -> tuple[bytes, list[Extent], bool]:
    """Return the fmt chunk, the extents of the samples, and whether a length was wrong."""
    header, extents, long_size, mended = b"", [], _TOO_LONG, False
    at = _FIRST_CHUNK
    while at + _CHUNK_HEADER.size <= end:
        file.seek(at)
        name, size = _CHUNK_HEADER.unpack(file.read(_CHUNK_HEADER.size))
        at += _CHUNK_HEADER.size
        if name == b"fmt ":
            header = file.read(min(size, _REAL_TAG.stop))
        elif name == b"ds64":
            long_size = int.from_bytes(file.read(_REAL_LENGTH.stop)[_REAL_LENGTH], "little")
        elif name == b"data":
            size = long_size if size == _TOO_LONG else size
            ends = (at + size, at + size + size % 2)
            if ends[0] > end or not any(_is_boundary(file, place, end) for place in ends):
                size, mended = end - at, True
            extents.append((at, size))
        at += size
        if size % 2 and _is_boundary(file, at + 1, end):  # Not every writer pads to an even length.
            at += 1
    return header, extents, mended


def _is_boundary(file: IO[bytes], at: int, end: int) -> bool:
    """Say whether a chunk, a tag or the end of the file comes next."""
    if at + _CHUNK_HEADER.size > end:
        return True
    file.seek(at)
    name, size = _CHUNK_HEADER.unpack(file.read(_CHUNK_HEADER.size))
    is_tag = name.startswith(b"ID3") or (name.startswith(b"TAG") and end - at == _ID3V1_BYTES)
    is_word = name.isascii() and name.decode().isprintable()
    return name in _KNOWN or is_tag or (is_word and at + _CHUNK_HEADER.size + size <= end)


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
