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
    """The mean power of the error and of d from one stop to the next. NaN and Inf count as 0."""

    def __init__(self) -> None:
        self._sums = np.zeros(3)  # since the last stop: the two energies, and the samples

    def measure(self, error: np.ndarray, d: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """Take more samples, and return both powers at each of ``stops``: shape (2, stops)."""
        powers = np.empty((2, len(stops)))
        parts = error.view(np.float32), d.view(np.float32)
        _mean_powers(*parts, d.itemsize // 4, stops, self._sums, powers)
        return powers


@kernel
def _scan(bits: np.ndarray, width: int, indices: np.ndarray, lengths: np.ndarray) -> int:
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
def _integrate(
    error: np.ndarray,
    d: np.ndarray,
    width: int,
    stops: np.ndarray,
    sums: np.ndarray,
    powers: np.ndarray,
) -> None:
    start = 0
    for j in range(len(stops) + 1):
        end = stops[j] * width if j < len(stops) else len(d)
        sums[0] += _energy(error, start, end)
        sums[1] += _energy(d, start, end)
        sums[2] += (end - start) // width
        if j < len(stops):
            powers[0, j], powers[1, j] = sums[0] / sums[2], sums[1] / sums[2]
            sums[0] = sums[1] = sums[2] = 0
        start = end


# Compiled on import, so never while a stream runs.
_floats, _counts = np.zeros(0, np.float32), np.zeros(0, np.int64)
_find_supports = _scan.entry(np.zeros((0, 1), np.uint32), 1, np.zeros(0, np.int32), _counts)
_mean_powers = _integrate.entry(_floats, _floats, 1, _counts, np.zeros(3), np.zeros((2, 0)))
