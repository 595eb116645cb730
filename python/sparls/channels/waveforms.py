# SPDX-License-Identifier: GPL-3.0-or-later
"""What the standard links transmit: random QPSK symbols, in part of the band, at power 1."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Ofdm:
    """OFDM on the ``carriers`` central bins of an FFT, with a cyclic prefix."""

    fft_size: int
    carriers: int
    prefix: float = 1 / 14  # of the FFT's length, as in LTE

    @property
    def bandwidth(self) -> float:
        """The share of the sample rate that the signal fills."""
        return self.carriers / self.fft_size

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """``count`` samples."""
        time = np.arange(-np.ceil(self.prefix * self.fft_size), self.fft_size, dtype=int)
        bins = np.zeros((-(-count // len(time)), self.fft_size), complex)
        lowest = -(self.carriers // 2)
        bins[:, range(lowest, lowest + self.carriers)] = _qpsk(rng, len(bins), self.carriers)
        return _unit_power(np.fft.ifft(bins)[:, time].ravel()[:count])


@dataclass(frozen=True)
class SingleCarrier:
    """One carrier with root-raised-cosine pulses, at ``sps`` samples a symbol."""

    sps: int
    roll_off: float = 0.25

    @property
    def bandwidth(self) -> float:
        """The share of the sample rate that the signal fills, between its 3 dB points."""
        return 1 / self.sps

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """``count`` samples."""
        spectrum = np.tile(np.fft.fft(_qpsk(rng, -(-count // self.sps))), self.sps)
        beyond_nyquist = np.abs(np.fft.fftfreq(len(spectrum), 1 / self.sps)) - 0.5
        raised_cosine = 1 - np.sin(np.pi * np.clip(beyond_nyquist / self.roll_off, -0.5, 0.5))
        return _unit_power(np.fft.ifft(spectrum * np.sqrt(raised_cosine))[:count])


def _qpsk(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.choice([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j], shape)


def _unit_power(x: np.ndarray) -> np.ndarray:
    return (x / np.sqrt(np.mean(np.abs(x) ** 2))).astype(np.complex64)
