# SPDX-License-Identifier: GPL-3.0-or-later
"""Builds many ``cons(dict, vector)`` messages at once, through PMT's wire format.

Every call into the PMT bindings costs about a microsecond, and a vector costs far more. Laid out as
bytes, a whole message takes one call. The type codes are those of pmt_serial_tags.h, and numbers
are big-endian.
"""

import struct
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pmt

from ..kernels.jit import kernel, step

_ENTRY, _PAIR, _SYMBOL, _END = b"\x09", b"\x07", b"\x02", b"\x06"
_DOUBLE, _UINT64, _INT64 = b"\x04", b"\x0b", b"\x0d"
_VECTORS = {"i": b"\x0a\x05", "f": b"\x0a\x08", "c": b"\x0a\x0a"}  # s32, f32 and c32
_PADDING = 0x0100  # after a vector's length: a count of padding bytes, and one such byte
_HEADER_SIZE = 8  # of a vector: its type, length and padding
_ALL_BUT_SIGN = 0x7FFFFFFF

#: A count is a PMT integer where that has 64 bits, and a uint64 where it would wrap at 2^31.
#: ``pmt.to_uint64`` reads both.
COUNT = _INT64 if struct.calcsize("l") == 8 else _UINT64
#: Up to GNU Radio 3.10.4 a complex number is one byte-swapped word, so its parts change places.
IMAGINARY_FIRST = any(pmt.serialize_str(pmt.init_c32vector(1, [1j]))[_HEADER_SIZE:][:4])


class Ragged(NamedTuple):
    """A vector for each message: the first ``counts[j]`` of row j. int32, float32 or complex64."""

    counts: np.ndarray
    rows: np.ndarray


def build(vectors: np.ndarray, entries: Mapping[str, np.ndarray | Ragged]) -> list[Any]:
    """One message for each row of ``vectors``, whose dict has that row of each entry.

    An entry that is a plain array holds counts, floats or booleans.
    """
    count, size = vectors.shape
    scalars = {name: v for name, v in entries.items() if not isinstance(v, Ragged)}
    heads = _head(tuple((name, v.dtype.kind) for name, v in scalars.items())).repeat(count)
    for name, values in scalars.items():
        heads[name] = ~values if values.dtype.kind == "b" else values  # true is 0, and false 1
    parts = [(_key(name), v) for name, v in entries.items() if isinstance(v, Ragged)]
    parts.append((_END, Ragged(np.full(count, size), vectors)))

    # Each message has a row of its own, to which one part after another is added.
    widest = sum(len(key) + _HEADER_SIZE + v.rows.itemsize * v.rows.shape[1] for key, v in parts)
    wire = np.empty((count, heads.itemsize + widest), np.uint8)
    wire[:, : heads.itemsize] = heads.view(np.uint8).reshape(count, heads.itemsize)
    ends = np.full(count, heads.itemsize, np.int64)
    for key, (counts, rows) in parts:
        prefix = np.frombuffer(bytearray(key + _VECTORS[rows.dtype.kind]), np.uint8)
        words, width = _words(rows), rows.itemsize // 4
        swap = int(IMAGINARY_FIRST and width == 2)
        _add_vectors(wire, ends, prefix, np.asarray(counts, np.int64), words, width, swap)
    return [pmt.deserialize_str(wire[j, :end].tobytes()) for j, end in enumerate(ends.tolist())]


def non_zero(vectors: np.ndarray) -> Ragged:
    """The indices of the non-zero values in each row."""
    found = Ragged(np.empty(len(vectors), np.int64), np.empty(vectors.shape, np.int32))
    _find_non_zero(_words(vectors), vectors.itemsize // 4, *found)
    return found


def to_array(vector: Any) -> np.ndarray:
    """An f32vector or a c32vector as an array, far sooner than ``pmt.to_python`` gives it."""
    if not (pmt.is_c32vector(vector) or pmt.is_f32vector(vector)):
        raise ValueError("expected a c32vector or an f32vector")
    parts = np.frombuffer(pmt.serialize_str(vector), ">f4", offset=_HEADER_SIZE)
    if pmt.is_f32vector(vector):
        return parts.astype(np.float32)
    ordered = parts.reshape(-1, 2)[:, :: -1 if IMAGINARY_FIRST else 1]
    return np.ascontiguousarray(ordered, np.float32).ravel().view(np.complex64)


def _words(rows: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(rows).view(np.uint32)


def _key(name: str) -> bytes:
    return _ENTRY + _PAIR + _SYMBOL + len(name).to_bytes(2, "big") + name.encode()


@lru_cache
def _head(scalars: tuple[tuple[str, str], ...]) -> np.ndarray:
    """A record of a message's first bytes, with a named slot for each scalar."""
    codings = {"i": (COUNT, ">i8"), "f": (_DOUBLE, ">f8"), "b": (b"", "u1")}
    data, layout = _PAIR, [("pair", "V1")]
    for name, kind in scalars:
        code, number = codings[kind]
        data += _key(name) + code + bytes(np.dtype(number).itemsize)
        layout += [(f"key of {name}", f"V{len(_key(name) + code)}"), (name, number)]
    return np.frombuffer(data, layout)


@step
def _put(row: np.ndarray, at: int, value: int, size: int) -> None:
    for k in range(size):
        row[np.uintp(at + k)] = value >> 8 * (size - 1 - k) & 0xFF


@kernel
def add_vectors(
    wire: np.ndarray,
    ends: np.ndarray,
    prefix: np.ndarray,
    counts: np.ndarray,
    words: np.ndarray,
    width: int,
    swap: int,
) -> None:
    for j in range(len(wire)):
        row, values, at = wire[j], words[j], ends[j]
        count = max(0, min(counts[j], len(values) // width))
        for k in range(len(prefix)):
            row[at + k] = prefix[k]
        at += len(prefix)
        _put(row, at, count, 4)
        _put(row, at + 4, _PADDING, 2)
        for k in range(count * width):
            _put(row, at + 6 + 4 * k, values[np.uintp(k ^ swap)], 4)
        ends[j] = at + 6 + 4 * count * width


@kernel
def find_non_zero(words: np.ndarray, width: int, counts: np.ndarray, indices: np.ndarray) -> None:
    for j in range(len(words)):
        row, found, count = words[j], indices[j], 0
        for k in range(len(found)):
            found[np.uintp(count)] = k
            bits = row[np.uintp(k * width)] | row[np.uintp(k * width + width - 1)]
            count += bits & _ALL_BUT_SIGN != 0
        counts[j] = count


# Compiled on import, so never while a stream runs.
_counts, _bytes, _rows = np.zeros(0, np.int64), np.zeros(0, np.uint8), np.zeros((0, 1), np.uint32)
_add_vectors = add_vectors.entry(_bytes[None], _counts, _bytes, _counts, _rows, 1, 0)
_find_non_zero = find_non_zero.entry(_rows, 1, _counts, _rows.view(np.int32))
