# SPDX-License-Identifier: GPL-3.0-or-later
"""The part of the band that a reference measures, and the resolution that follows from it."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..sync.spectra import moving_mean, regrid

_MEASURED = 0.01  # frequencies this far below the reference's mean density count as not measured
_EDGE = 0.08  # cycles a sample below half the rate, where no delay between samples is well defined


@dataclass(frozen=True)
class Band:
    """The spectrum of a reference over its mean, in FFT order."""

    density: np.ndarray

    @classmethod
    def of(cls, spectrum: np.ndarray, period: float = np.inf) -> "Band":
        """The lines of a short loop determine all of its taps, so their gaps are filled."""
        if period < len(spectrum):
            lags = np.abs(fft.fftfreq(len(spectrum))) * len(spectrum)
            taper = np.cos(np.pi * np.minimum(lags / period, 0.5)) ** 2  # leaves a guard band empty
            spectrum = fft.fft(fft.ifft(spectrum) * taper).real
        return cls(np.maximum(spectrum / (spectrum.mean() or 1), 0))

    @property
    def measured(self) -> np.ndarray:
        """The bins in which the reference has power. The gaps of a comb or notch do not count."""
        reach = len(self.density) // 128
        smooth = moving_mean(np.pad(self.density, reach, "wrap"), 2 * reach + 1)
        return smooth[reach:][: len(self.density)] > _MEASURED

    @property
    def share(self) -> float:
        """How much of the band is measured."""
        return float(self.measured.mean())

    @property
    def resolution(self) -> float:
        """About one over the bandwidth, in samples."""
        return max(1 / (np.mean(np.minimum(self.density, 1) ** 0.5 * self.measured) + 1e-6), 1.0)

    @property
    def unique(self) -> bool:
        """Whether the band is full enough for the taps to mean something one by one."""
        return self.share >= 0.9 and self.resolution < 2

    @property
    def is_passband(self) -> bool:
        """Whether a real signal is on a carrier: further from 0 than half its width."""
        lines = np.flatnonzero(self.measured[: len(self.density) // 2 + 1])
        return bool(len(lines) and 3 * lines[0] > lines[-1])

    def known(self, bins: int) -> np.ndarray:
        """Which bins of a frequency response were measured."""
        return regrid(self.density * self.measured, bins) > _MEASURED

    def weights(self, bins: int) -> np.ndarray:
        """How much each bin of a frequency response counts when paths are fitted to it."""
        edge = np.clip((0.5 - np.abs(fft.fftfreq(bins))) / _EDGE, 0, 1)
        return (
            regrid(np.minimum(self.density, 1) * self.measured, bins)
            * np.sin(np.pi / 2 * edge) ** 2
        )

    def limited(self, rows: np.ndarray, *, keep_peaks: bool = True) -> np.ndarray:
        """Taps without what was not measured. With ``keep_peaks`` a lone path keeps its height."""
        if self.unique:
            return rows
        count, width = len(self.density), 3 + 2 * round(self.share * len(self.density) / 16)
        shape = np.tile(self.measured.astype(float), 3)
        shape = moving_mean(moving_mean(shape, width), width)[count : 2 * count]  # rings less
        size = fft.next_fast_len(rows.shape[1] + count)
        shape = regrid(shape / (shape.mean() if keep_peaks else 1), size).astype(np.float32)
        result = fft.ifft(fft.fft(rows, size) * shape)[:, : rows.shape[1]]
        return result if np.iscomplexobj(rows) else result.real
