# SPDX-License-Identifier: GPL-3.0-or-later
"""What the search must know of the inputs: their autocorrelation, and whether that holds steady."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ...kernels.fft import power_of_two
from .constants import NARROW, SETTLING, UNSTEADY

Array = NDArray[Any]

_BANDS = 64  # of the coarse spectra
_AVERAGES = 16  # samples for each of their bins, at least
_FRAMES = 4  # the fewest in a stretch
_ENOUGH = 256  # samples, for a stretch to show that the input is narrow
_CELLS = 4  # of resolution, over which two autocorrelations are compared
_SCATTER = 3  # their relative distance by chance, at most this times the lags over the samples
_KEEP = 0.75  # of the past, at each measurement


@lru_cache
def _frames(count: int, width: int) -> tuple[Array, Array]:
    starts = np.arange(count - width, -1, -max(width // 2, 1))[::-1]
    return starts[:, None] + np.arange(width), np.hanning(width + 2)[1:-1] / np.sqrt(width)


def periodograms(rows: Array, width: int, bins: int) -> Array:
    """Of frames that overlap by half, under a Hann window: the shape (row, frame, bin)."""
    places, window = _frames(rows.shape[1], width)
    spectra = fft.fft(rows[:, places] * window, bins, overwrite_x=True)
    return np.asarray(spectra.real**2 + spectra.imag**2)


def colour(x: Array, errors: Array) -> float | None:
    """The errors' density in the band of x, relative to that of white noise of their power."""
    bins = min(max(2 * len(errors) // _AVERAGES, 4), 2 * _BANDS)
    spectra = periodograms(np.vstack([x, errors]), bins, bins).sum(axis=1)
    inputs, noise = spectra[:-1].sum(axis=0), spectra[-1]
    scale = inputs.sum() * noise.sum()
    return float(bins * (inputs @ noise) / scale) if scale > 0 else None


class Autocorrelation:
    """R, scaled to a mean diagonal of 1. Several inputs count as unrelated."""

    def __init__(self, spectra: Array, num_taps: int) -> None:
        self.num_taps, self.size = num_taps, num_taps * len(spectra)
        lags = fft.ifft(spectra * (spectra.size / spectra.sum()))[:, :num_taps]
        self.lags = lags
        self._circle = np.zeros((len(lags), fft.next_fast_len(2 * num_taps)), complex)
        self._circle[:, :num_taps], self._circle[:, :-num_taps:-1] = lags, lags[:, 1:].conj()
        self._response = fft.fft(self._circle).real
        self.diagonal = np.repeat(lags[:, 0].real, num_taps)
        # Taps that are further apart than this see independent inputs.
        self.resolution = np.vdot(self._circle, self._circle).real / (lags[:, 0].real ** 2).sum()

    def times(self, taps: Array) -> Array:
        """``R taps``, for each row."""
        rows = taps.reshape(len(taps), len(self._circle), self.num_taps)
        spectra = fft.fft(rows, self._circle.shape[1])
        spectra *= self._response
        return np.asarray(
            fft.ifft(spectra, overwrite_x=True)[..., : self.num_taps].reshape(taps.shape)
        )

    def among(self, taps: Array) -> Array:
        """The rows and columns of R for these taps."""
        if len(self._circle) == 1:
            return np.asarray(self._circle[0][taps[:, None] - taps])
        inputs, delays = np.divmod(taps, self.num_taps)
        entries = self._circle[inputs[:, None], delays[:, None] - delays]
        return np.asarray(entries * (inputs[:, None] == inputs))


class Reference:
    """Follows the inputs. Each stretch counts by its energy, so a pause changes nothing."""

    def __init__(self, num_taps: int) -> None:
        self._num_taps = num_taps
        self._spectra: Array | float = 0.0
        self._drift = self._compared = 0.0
        self._was_narrow = False
        self.autocorrelation: Autocorrelation | None = None

    def measure(self, x: Array) -> None:
        """Take a stretch, with a row for each input."""
        count, size = x.shape[1], max(power_of_two(2 * self._num_taps), 256)
        frames = periodograms(x, min(size, max(count // _FRAMES, _AVERAGES)), size)
        latest, before = frames.sum(axis=1) * (count / frames.shape[1]), self.autocorrelation
        energy = latest.sum()
        if not energy > 1e-100:
            return
        self._spectra = _KEEP * self._spectra + latest
        self.autocorrelation = Autocorrelation(self._spectra, self._num_taps)
        self._was_narrow |= self.autocorrelation.resolution > NARROW and count >= _ENOUGH
        if before and self._was_narrow:
            reach = min(int(_CELLS * before.resolution), self._num_taps)
            old, new = before.lags[:, :reach], fft.ifft(latest * (latest.size / energy))[:, :reach]
            drift = np.vdot(new - old, new - old).real / np.vdot(old, old).real
            self._drift = _KEEP * self._drift + energy * (drift - _SCATTER * reach / count)
            self._compared = _KEEP * self._compared + energy

    def shows_paths(self, samples: int) -> bool:
        """Whether R describes the inputs well enough to resolve paths.

        It does not for speech, music or a slow sweep, whose power moves from band to band.
        """
        if self.autocorrelation is None:
            return False
        is_settled = samples >= SETTLING * (self.autocorrelation.resolution - 1) ** 2
        return is_settled and self._drift <= UNSTEADY * self._compared
