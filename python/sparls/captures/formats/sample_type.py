# SPDX-License-Identifier: GPL-3.0-or-later
"""Which type of number a run of bytes holds, by minimum description length.

Read as its true type, a signal's values have few signs, magnitudes and precisions. Read as another,
they are spread more widely. So each value is written as a class c = (sign, exponent, number of
significant bits), followed by the bits between its first and last 1. N values then take

    L = -sum_c n_c log2(n_c / N) + sum_values (inner bits) + (cost of a class) * (classes)

bits, and the type with the least L is the likeliest.
"""

from collections.abc import Sequence

import numpy as np

from .frames import Extent, Source, file_frames, scaled

_FLOATS = tuple(map(np.dtype, ("<f4", "<f8", ">f4", ">f8")))
_INTEGERS = tuple(map(np.dtype, ("<i2", "i1", "u1", "<u2", "<i4", ">i2")))
_WORD_BYTES = 8  # Holds whole values of every type.
_DOUBLE_BITS = 53  # In the mantissa of a float64.

# Bytes looked at, in each of so many places; more would only slow the opening of a file.
_PEEK_BYTES, _PEEK_PLACES = 32768, 16
_MOST_WORDS = 4096  # Of those, the words that are scored. L is then known to 0.02 bit a byte.
_FEWEST_BYTES = 256  # Fewer can look like anything.
_CLASS_BITS = 8  # The cost of a class. It keeps a wide type from winning by rare classes.
# Bits a byte by which another type must win: false alarms against missed mistakes of width.
_MARGIN = 0.3
# Other integers compete only if their mean magnitude is below this share of full scale, since a
# signal that is near its own limits looks quieter with the other sign convention.
_HEADROOM = 0.25

# Magnitudes that no recorder writes, but that integers read as floats are full of, and the share
# of them that floats may have. A response that dies away can have many tiny values.
_HUGE, _HUGE_SHARE = 1e15, 0.01
_TINY, _TINY_SHARE = 1e-30, 0.4
# A code or constellation has up to so many values of 16 bits, and L says little of its type.
_CODE_VALUES = 32
# I and Q in turn: the correlation across pairs must reach this, and this many times that within.
_LEAST_CORRELATION, _CORRELATION_RATIO = 0.15, 4
_FEWEST_PAIRS = 1024  # White noise then stays 4.8 standard deviations below that correlation.


def peek(source: Source, extents: Sequence[Extent]) -> np.ndarray:
    """Return bytes from a few places spread over the samples."""
    words, length = file_frames(source, extents, np.dtype("u1"), _WORD_BYTES)
    count = _PEEK_BYTES // _WORD_BYTES
    if length <= count * _PEEK_PLACES:
        return words(0, length).ravel()
    starts = np.linspace(0, length - count, _PEEK_PLACES).astype(int)
    return np.concatenate([words(at, at + count) for at in starts]).ravel()


def likelier_type(data: np.ndarray, declared: np.dtype) -> np.dtype | None:
    """Return the type of value that some bytes plainly have, if it is not the declared one."""
    words = data.view(np.uint64)
    words = words[words != 0]  # Silence is of every type.
    data = words[:: len(words) // _MOST_WORDS + 1].copy().view(np.uint8)
    is_float, is_code = declared.kind == "f", len(np.unique(data.view("<u2"))) <= _CODE_VALUES
    floats = [dtype for dtype in _FLOATS if _are_floats(data, dtype, is_code)]
    if is_float and declared.itemsize > 2 and declared not in floats:
        return min(floats or _INTEGERS, key=lambda dtype: description_length(data, dtype))
    if is_code:  # Only the zero bytes of a round float, such as 1.0, are evidence.
        rivals = [
            dtype for dtype in floats if dtype.isnative and dtype.itemsize > declared.itemsize
        ]
    elif is_float or len(np.unique(data.view(declared)[1::2])) == 1:  # A constant Q widens each I.
        rivals = floats
    else:
        rivals = floats + [dtype for dtype in _INTEGERS if _has_headroom(data, dtype)]
    if not rivals or len(data) < _FEWEST_BYTES:
        return None
    lengths = {dtype: description_length(data, dtype) for dtype in (declared, *rivals)}
    best = min(lengths, key=lengths.__getitem__)
    return best if lengths[declared] - lengths[best] > _MARGIN else None


def description_length(data: np.ndarray, dtype: np.dtype) -> float:
    """Return L, in bits a byte."""
    with np.errstate(invalid="ignore"):
        values = data.view(dtype).astype(float)
    if dtype.kind == "u":
        values -= 2.0 ** (8 * dtype.itemsize - 1)
    mantissa, exponent = np.frexp(np.nan_to_num(values))
    whole = np.ldexp(np.abs(mantissa), _DOUBLE_BITS).astype(np.int64)
    trailing_zeros = np.frexp(whole & -whole)[1] - 1
    significant = np.where(whole, _DOUBLE_BITS - trailing_zeros, 0)
    classes = (exponent * (_DOUBLE_BITS + 1) + significant) * 2 + (values < 0)
    _, counts = np.unique(classes, return_counts=True)
    class_bits = _CLASS_BITS * len(counts) - counts @ np.log2(counts / len(values))
    return float(class_bits + np.maximum(significant - 2, 0).sum()) / len(data)


def _has_headroom(data: np.ndarray, dtype: np.dtype) -> bool:
    return bool(np.mean(np.abs(scaled(data.view(dtype)))) < _HEADROOM)


def _are_floats(data: np.ndarray, dtype: np.dtype, is_code: bool) -> bool:
    """Say whether the bytes are floats that a recorder might write."""
    values = data.view(dtype)
    with np.errstate(invalid="ignore"):
        sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if not len(sizes):
        return not len(values)
    in_range = np.mean(sizes > _HUGE) < _HUGE_SHARE and np.mean(sizes < _TINY) < _TINY_SHARE
    # In a code of integers, both halves of each float take the same few values.
    low, high = (set(half) - {0} for half in data.view("<u2").reshape(-1, 2).T)
    return bool(in_range) and not (is_code and low and low == high)


def is_interleaved(data: np.ndarray, dtype: np.dtype) -> bool:
    """Say whether values follow the next but one and not the next, as I and Q in turn do."""
    values = data.view(dtype)
    pairs = values[: len(values) // 2 * 2].reshape(-1, 2)
    with np.errstate(invalid="ignore"):
        pairs = pairs[(np.abs(pairs) < _HUGE).all(axis=1)].astype(float)
    if len(pairs) < _FEWEST_PAIRS:
        return False
    i, q = (pairs - pairs.mean(axis=0)).T
    scale = np.sqrt((i @ i) * (q @ q))
    within, across = abs(i @ q), max(abs(q[:-1] @ i[1:]), (i[:-1] @ i[1:] + q[:-1] @ q[1:]) / 2)
    return bool(across > max(_LEAST_CORRELATION * scale, _CORRELATION_RATIO * within))
