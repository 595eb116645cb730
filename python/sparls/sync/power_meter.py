# SPDX-License-Identifier: GPL-3.0-or-later
"""The mean power of a stream between stops."""

import numpy as np

from ..kernels.jit import kernel, step
from ..kernels.lanes import SINGLES, load, muladd, total, zeros

_TINY = 1e-25  # a single-precision sum of squares below this may have underflowed


class PowerMeter:
    """Measures complex64 or float32 samples from one stop to the next. NaN and Inf count as 0."""

    def __init__(self) -> None:
        self._sums = np.zeros(2)  # since the last stop: the energy, and the samples
        nothing = np.zeros(0, np.float32), 1, np.zeros(0, np.int64), self._sums, np.zeros(0)
        self._run = power_meter.known(None, *nothing)

    def measure(self, samples: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """Take more samples, and return the power after each of ``stops`` of them."""
        powers = np.empty(len(stops))
        self._run(samples.view(np.float32), samples.itemsize // 4, stops, self._sums, powers)
        return powers


@step
def energy_of(values: np.ndarray, start: int, end: int) -> float:
    """The sum of the finite squares in ``values[start:end]``, which are float32."""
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
        sums[0] += energy_of(values, start, end)
        sums[1] += (end - start) // width
        if j < len(stops):
            powers[j] = sums[0] / sums[1]
            sums[0] = sums[1] = 0
        start = end
