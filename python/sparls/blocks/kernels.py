# SPDX-License-Identifier: GPL-3.0-or-later
"""The loops behind each ``taps`` message. Complex arrays enter as ``width`` floats an item."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ..kernels.jit import kernel, step
from ..kernels.lanes import SINGLES, load, muladd, total, zeros

_ALL_BUT_SIGN = 0x7FFFFFFF
_RUN = 64  # words that are searched for a non-zero tap at once
_TINY = 1e-25  # a single-precision sum of squares below this may have underflowed


def lay_out(
    heads: np.ndarray, length_at: int, middle: np.ndarray, taps: np.ndarray
) -> Iterator[bytes]:
    """For each row: its head, the indices of its non-zero taps, ``middle``, and the taps.

    The count of those indices goes into the head, at ``length_at``. Numbers are big-endian.
    """
    words, width = taps.view(np.uint32), taps.itemsize // 4
    longest = heads.shape[1] + len(middle) + 4 * (taps.shape[1] + words.shape[1])
    wire, ends = np.empty(len(taps) * longest, np.uint8), np.zeros(len(taps) + 1, np.int64)
    _write_wire(heads, length_at, middle, words, width, wire, ends)
    data = wire.data
    return (data[start:end].tobytes() for start, end in pairwise(ends.tolist()))


class PowerMeter:
    """The mean power of a stream from one stop to the next. NaN and Inf count as 0."""

    def __init__(self) -> None:
        self._sums = np.zeros(2)  # since the last stop: the energy, and the samples

    def measure(self, samples: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """Take more samples, and return the power at each of ``stops``."""
        powers = np.empty(len(stops))
        _mean_powers(samples.view(np.float32), samples.itemsize // 4, stops, self._sums, powers)
        return powers


@step
def _put_word(wire: np.ndarray, at: int, word: int) -> None:
    for k in range(4):
        wire[np.uintp(at + k)] = word >> 24 - 8 * k & 0xFF


@step
def _put_bytes(wire: np.ndarray, at: int, values: np.ndarray) -> int:
    for k in range(len(values)):
        wire[np.uintp(at + k)] = values[k]
    return at + len(values)


@step
def _any_bits(row: np.ndarray, start: int, end: int) -> bool:
    bits = np.uint32(0)
    for k in range(start, end):
        bits = np.uint32(bits | row[np.uintp(k)])
    return bool(bits & _ALL_BUT_SIGN)


@kernel
def write_wire(
    heads: np.ndarray,
    length_at: int,
    middle: np.ndarray,
    words: np.ndarray,
    width: int,
    wire: np.ndarray,
    ends: np.ndarray,
) -> None:
    for j in range(len(words)):
        row, at = words[j], _put_bytes(wire, ends[j], heads[j])
        first = at
        for start in range(0, len(row), _RUN):
            end = min(start + _RUN, len(row))
            for k in range(start, end if _any_bits(row, start, end) else start, width):
                if (row[k] | row[k + width - 1]) & _ALL_BUT_SIGN:
                    _put_word(wire, at, k // width)
                    at += 4
        _put_word(wire, ends[j] + length_at, (at - first) // 4)
        at = _put_bytes(wire, at, middle)
        for k in range(len(row)):
            _put_word(wire, at + 4 * k, row[k])
        ends[j + 1] = at + 4 * len(row)


@step
def _energy(values: np.ndarray, start: int, end: int) -> float:
    lanes, rest = zeros(values), end - (end - start) % SINGLES
    for k in range(start, rest, SINGLES):
        lanes = muladd(load(values, k), load(values, k), lanes)
    energy = np.float64(total(lanes))
    if not _TINY < energy < np.inf:
        energy, rest = np.float64(0), start
    for k in range(rest, end):
        square = np.float64(values[k]) ** 2
        energy += square if square < np.inf else 0.0
    return float(energy)


@kernel
def power_meter(
    values: np.ndarray, width: int, stops: np.ndarray, sums: np.ndarray, powers: np.ndarray
) -> None:
    start = 0
    for j in range(len(stops) + 1):
        end = stops[j] * width if j < len(stops) else len(values)
        sums[0] += _energy(values, start, end)
        sums[1] += (end - start) // width
        if j < len(stops):
            powers[j] = sums[0] / sums[1]
            sums[0] = sums[1] = 0
        start = end


# Compiled on import, so never while a stream runs.
_counts = np.zeros(0, np.int64)
_bytes, _words = np.zeros(0, np.uint8), np.zeros((0, 1), np.uint32)
_write_wire = write_wire.entry(_bytes[None], 0, _bytes, _words, 1, _bytes, _counts)
_mean_powers = power_meter.entry(np.zeros(0, np.float32), 1, _counts, np.zeros(2), np.zeros(0))
