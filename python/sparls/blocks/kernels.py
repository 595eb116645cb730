# SPDX-License-Identifier: GPL-3.0-or-later
"""The loops behind each ``taps`` message. Complex arrays enter as ``width`` floats an item."""

import numpy as np

from ..filters.jit import kernel, step
from ..filters.lanes import SINGLES, load, muladd, total, zeros

_ALL_BUT_SIGN = 0x7FFFFFFF
_TINY = 1e-25  # a single-precision sum of squares below this may have underflowed


def find_supports(taps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the non-zero taps of every row, end to end, and how many each row has."""
    indices, lengths = np.empty(taps.size, np.int32), np.empty(len(taps), np.int64)
    count = _find_supports(taps.view(np.uint32), taps.itemsize // 4, indices, lengths)
    return indices[:count], lengths


class PowerMeter:
    """The mean power of a stream from one stop to the next. NaN and Inf count as 0."""

    def __init__(self) -> None:
        self._sums = np.zeros(2)  # since the last stop: the energy, and the samples

    def measure(self, samples: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """Take more samples, and return the power at each of ``stops``."""
        powers = np.empty(len(stops))
        _mean_powers(samples.view(np.float32), samples.itemsize // 4, stops, self._sums, powers)
        return powers


@kernel
def support_scan(bits: np.ndarray, width: int, indices: np.ndarray, lengths: np.ndarray) -> int:
    count = 0
    for row in range(len(bits)):
        first = count
        for k in range(bits.shape[1] // width):
            real, imag = np.uintp(k * width), np.uintp(k * width + width - 1)
            if (bits[row, real] | bits[row, imag]) & _ALL_BUT_SIGN:
                indices[count] = k
                count += 1
        lengths[row] = count - first
    return count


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
_find_supports = support_scan.entry(np.zeros((0, 1), np.uint32), 1, np.zeros(0, np.int32), _counts)
_mean_powers = power_meter.entry(np.zeros(0, np.float32), 1, _counts, np.zeros(2), np.zeros(0))
