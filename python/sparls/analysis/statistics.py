# SPDX-License-Identifier: GPL-3.0-or-later
"""What a sounding paper reports: spreads, Doppler spectra, coherence and the Rice factor."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from ..sync.spectra import power

COHERENT = 0.5  # the correlation that ends the coherence time and bandwidth
_ABOVE_NOISE = 8  # bins of a Doppler spectrum count from this multiple of its median
_RANGE = 1e-3  # and from this share of its peak
_LEAST_RICE = 0.01  # -20 dB stands for Rayleigh fading


class Moments(NamedTuple):
    mean: float
    spread: float  # RMS


def moments(positions: np.ndarray, powers: np.ndarray) -> Moments:
    """The centre and the RMS width of a delay profile or a spectrum."""
    if not powers.any():
        return Moments(0.0, 0.0)
    mean = np.average(positions, weights=powers)
    return Moments(float(mean), float(np.average((positions - mean) ** 2, weights=powers) ** 0.5))


def doppler_spectra(gains: np.ndarray) -> np.ndarray:
    """The power spectrum of each column over the rows, in FFT order. Each sums to its power."""
    count = len(gains)
    ramp = np.minimum(np.minimum(np.arange(count), np.arange(count)[::-1]) + 0.5, count / 4)
    window = (np.sin(2 * np.pi * ramp / count) ** 2).astype(np.float32)  # Tukey's, half flat
    size = fft.next_fast_len(2 * count)
    return power(fft.fft(gains * window[:, None], size, axis=0)) / (size * np.sum(window**2))


def doppler_moments(gains: np.ndarray, hop: float) -> list[Moments]:
    """Each column's Doppler shift and spread in cycles a sample. Rows are ``hop`` apart."""

    def of(spectrum: np.ndarray) -> Moments:
        floor = max(_ABOVE_NOISE * np.median(spectrum), _RANGE * spectrum.max())
        return moments(
            fft.fftfreq(len(spectrum), hop),
            spectrum * (spectrum >= min(floor, spectrum.max() / 10)),
        )

    blur = of(doppler_spectra(np.ones((len(gains), 1)))[:, 0]).spread  # the window's own
    found = map(of, doppler_spectra(gains).T)
    return [Moments(mean, max(spread**2 - blur**2, 0) ** 0.5) for mean, spread in found]


def coherence_time(gains: np.ndarray, hop: float) -> float | None:
    """The samples after which the columns' autocorrelation has halved; None if it never does."""
    count = len(gains)
    sums = fft.ifft(power(fft.fft(gains, fft.next_fast_len(2 * count), axis=0)).sum(axis=1))
    lag = _crossing(np.abs(sums[: count // 2]) / (count - np.arange(count // 2)))
    return lag and lag * hop


def coherence_bandwidth(delays: np.ndarray, powers: np.ndarray) -> float | None:
    """The cycles a sample over which the response's correlation halves; None if it never does.

    That correlation is the Fourier transform of the power delay profile.
    """
    if len(delays) < 2:
        return None
    steps = np.rint(8 * (delays - delays.min())).astype(int)  # eighths of a sample
    size = fft.next_fast_len(16 * int(steps.max()) + 4096)
    lag = _crossing(np.abs(fft.rfft(np.bincount(steps, powers), size))[: size // 8])
    return lag and 8 * lag / size


def rice_factor(gains: np.ndarray) -> float:
    """The steady power over the fading power, from the first two moments of the power."""
    level = power(gains)
    steady = np.sqrt(max(1 - level.var() / (level.mean() ** 2 or 1), 0))
    return max(float(steady / max(1 - steady, 1e-9)), _LEAST_RICE)


def _crossing(correlation: np.ndarray) -> float | None:
    below = np.flatnonzero(correlation < COHERENT * correlation[:1])
    if not len(below):
        return None
    before, after = correlation[below[0] - 1 : below[0] + 1]
    return float(below[0] - (COHERENT * correlation[0] - after) / (before - after))
