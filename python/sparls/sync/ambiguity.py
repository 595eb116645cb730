# SPDX-License-Identifier: GPL-3.0-or-later
"""The cross-ambiguity function of two whitened signals, scored against chance.

    A(delay, f) = sum_n d[n] conj(x[n - delay]) exp(-2j pi f n)
    rho^2       = |A|^2 / (sum |x|^2  sum |d|^2)          the squared correlation coefficient
    score       = -(N - 1) ln(1 - rho^2)                  the generalised likelihood ratio

N counts the independent samples in the overlap, which are fewer where both signals are narrow in
band or bursty. For unrelated signals the score is then exponential with a mean of 1, at any power.
"""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from .oscillator import phasor
from .spectra import bands, colour, power, stretch

_OVERSAMPLING = 1.5  # offsets tried for each that a probe resolves: 1.6 dB lost at worst
_BATCH = 1 << 16  # cells computed at once: overhead against cache

# Which offsets, the first lag, and a row of cells for each offset.
Batches = Iterator[tuple[slice, int, np.ndarray]]


def threshold(false_alarm: float, cells: float) -> float:
    """The score that the best of so many cells passes by chance with this probability."""
    return float(np.log(max(cells, 1) / false_alarm))


def cost(length: int, lags: int, max_offset: float) -> float:
    """The cells that :meth:`Ambiguity.scan` computes for a probe of this length."""
    offsets = 2 * max_offset * _OVERSAMPLING * length + 1
    return min(offsets * (length + lags), 2.0 * length * lags)


class Ambiguity:
    """A probe that slides along a longer signal: ``signal[n + lag] ~ probe[n] exp(2j pi f n)``."""

    def __init__(self, probe: np.ndarray, signal: np.ndarray, first: int, lags: int) -> None:
        """Take the lags from ``first`` on. Outside its array the signal is zero."""
        self.probe, self.lags = probe, lags
        self.window = stretch(signal, first, lags + len(probe) - 1)
        own, other = power(probe).astype(float), power(self.window).astype(float)
        size = fft.next_fast_len(len(other), real=True)
        joint = np.abs(fft.irfft(fft.rfft(other, size) * fft.rfft(own, size).conj(), size)[:lags])
        joint += 1e-6 * joint.max() + 1e-30  # so that rounding in a silence is no match
        lag, sums = np.arange(lags), [np.append(0, np.cumsum(v)) for v in (own, other)]
        present = np.clip([-first - lag, len(signal) - first - lag], 0, len(probe))
        energies = (sums[0][present[1]] - sums[0][present[0]]) * (
            sums[1][len(probe) :] - sums[1][:lags]
        )
        bins = bands(len(probe))
        shared = colour(probe, bins) * colour(self.window, bins)
        dependence = max(float(shared.mean()), 1.0)  # samples for each independent one
        self._independent = np.maximum(energies / (dependence * joint), 1.0)
        self._weights = (1 / (dependence * joint)).astype(np.float32)
        #: Lags for each independent one.
        self.width = float(np.mean(shared**2) / (shared.mean() ** 2 or 1)) or 1.0

    def profile(self, offset: float) -> np.ndarray:
        """The score of each lag at one offset."""
        return self.score(self.powers(offset))

    def score(self, powers: np.ndarray) -> np.ndarray:
        """The score of each lag, from its |A|^2."""
        return self._score(powers * self._weights, slice(None))

    def powers(self, offset: float) -> np.ndarray:
        """|A|^2 of each lag at one offset."""
        size = fft.next_fast_len(len(self.window))
        probe = self.probe * phasor(offset * np.arange(len(self.probe)))
        sums = fft.ifft(fft.fft(self.window, size) * fft.fft(probe, size).conj())[: self.lags]
        return power(sums)

    def scan(self, max_offset: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A grid of offsets, and at each the best lag's score and the mean over the lags."""
        offsets, batches = self._cells(max_offset)
        peaks, means = np.zeros((2, len(offsets)))
        for rows, first, cells in batches:
            best = cells.argmax(axis=1)
            scores = self._score(cells[np.arange(len(cells)), best], first + best)
            peaks[rows] = np.maximum(peaks[rows], scores)
            means[rows] += cells.sum(axis=1) / self.lags
        return offsets, peaks, means

    def envelope(self, max_offset: float) -> tuple[np.ndarray, np.ndarray]:
        """The score of each lag at its best offset, and that offset."""
        offsets, batches = self._cells(max_offset)
        highest, best = np.zeros((2, self.lags), np.float32)
        for rows, first, cells in batches:
            lags = slice(first, first + cells.shape[1])
            for offset, row in zip(offsets[rows], cells, strict=True):
                best[lags][row > highest[lags]] = offset
                np.maximum(highest[lags], row, out=highest[lags])
        return self._score(highest, slice(None)), best

    def explained(self, profile: np.ndarray, level: float) -> float:
        """The sum of rho^2 over the independent lags whose score passes a level, 1 at most."""
        shares = -np.expm1(-profile / np.maximum(self._independent - 1, 1))
        return min(max(shares[profile >= level].sum() / self.width, shares.max()), 1.0)

    def _cells(self, max_offset: float) -> tuple[np.ndarray, Batches]:
        """A grid of offsets, and ``N rho^2`` on it, a batch at a time."""
        length = len(self.probe)
        by_lag = cost(length, self.lags, max_offset) == 2.0 * length * self.lags
        least = max(int(_OVERSAMPLING * length) + 1, 0 if by_lag else len(self.window))
        size = fft.next_fast_len(least)
        stride = int(size / (_OVERSAMPLING * length))
        reach = int(np.ceil(max_offset * size / stride))
        shifts = stride * np.arange(-reach, reach + 1)
        return shifts / size, (self._by_lag if by_lag else self._by_offset)(shifts, size)

    def _score(self, cells: np.ndarray, lags: np.ndarray | slice) -> np.ndarray:
        count = self._independent[lags]
        return (1 - count) * np.log1p(-np.minimum(cells / count, 0.999))

    def _by_offset(self, shifts: np.ndarray, size: int) -> Batches:
        """By one correlation for each offset, which only rotates the signal's spectrum."""
        rotated = sliding_window_view(np.tile(fft.fft(self.window, size), 2), size)
        probe, step = fft.fft(self.probe, size).conj(), max(_BATCH // size, 1)
        for at in range(0, len(shifts), step):
            products = rotated[shifts[at : at + step] % size]
            products *= probe
            sums = fft.ifft(products, overwrite_x=True)[:, : self.lags]
            yield slice(at, at + step), 0, power(sums) * self._weights

    def _by_lag(self, shifts: np.ndarray, size: int) -> Batches:
        """By one spectrum for each lag, which is quicker where the lags are few."""
        moved, step = sliding_window_view(self.window, len(self.probe)), max(_BATCH // size, 1)
        for at in range(0, self.lags, step):
            spectra = fft.fft(moved[at : at + step] * self.probe.conj(), size)
            yield slice(None), at, power(spectra[:, shifts]).T * self._weights[at : at + step]
