# SPDX-License-Identifier: GPL-3.0-or-later
"""What the search must know of the inputs: their autocorrelation, and whether that holds steady."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ...kernels.fft import power_of_two
from .constants import MISMATCH, NARROW, SETTLING, UNSTEADY, WHITE_SHARE

Array = NDArray[Any]

_BANDS = 64  # of the coarse spectra
_AVERAGES = 16  # samples for each of their bins, at least
_FRAMES = 4  # the fewest in a stretch
_ENOUGH = 256  # samples, for a stretch to show that the input is narrow
_CELLS = 4  # of resolution, over which two autocorrelations are compared
_SCATTER = 3  # their relative distance by chance, at most this times the lags over the samples
_ORDER = 8  # of the predictor that tests R
_WHITE = 1e-3  # added to R where it is inverted
_KEEP = 0.75  # of the past, at each measurement


@lru_cache
def _frames(count: int, width: int) -> tuple[Array, Array]:
    starts = np.arange(count - width, -1, -max(width // 2, 1))[::-1]
    return starts[:, None] + np.arange(width), np.hanning(width + 2)[1:-1] / np.sqrt(width)


def _spectra(rows: Array, width: int, bins: int) -> Array:
    """Of frames that overlap by half, under a Hann window: the shape (row, frame, bin)."""
    places, window = _frames(rows.shape[1], width)
    return np.asarray(fft.fft(rows[:, places] * window, bins, overwrite_x=True))


def colour(x: Array, errors: Array) -> float | None:
    """The errors' density in the band of x, relative to that of white noise of their power."""
    bins = min(max(2 * len(errors) // _AVERAGES, 4), 2 * _BANDS)
    spectra = _spectra(np.vstack([x, errors]), bins, bins)
    powers = spectra.real**2 + spectra.imag**2
    inputs = powers[:-1].sum(axis=(0, 1))
    noise = 1 / (powers[-1].sum(axis=1) + 1e-100) @ powers[-1]  # all frames count alike
    scale = inputs.sum() * noise.sum()
    return float(bins * (inputs @ noise) / scale) if scale > 0 else None


class Autocorrelation:
    """R, scaled to a mean diagonal of 1, from cross spectra of the shape (input, input, bin)."""

    def __init__(self, spectra: Array, num_taps: int) -> None:
        self.num_taps, self.size = num_taps, num_taps * len(spectra)
        lags = fft.ifft(spectra / np.trace(spectra).real.mean() * len(spectra))
        lags[..., 0] += WHITE_SHARE * np.eye(len(lags))
        self._circle = np.zeros((*lags.shape[:2], fft.next_fast_len(2 * num_taps)), complex)
        self._circle[..., :num_taps] = lags[..., :num_taps]
        self._circle[..., :-num_taps:-1] = lags[..., :-num_taps:-1]
        self._response, own = fft.fft(self._circle), self._circle.diagonal().T
        self.lags = own[:, :num_taps]  # of each input with itself
        self.diagonal = np.repeat(own[:, 0].real, num_taps)
        # Taps that are further apart than this see independent inputs.
        self.resolution = np.vdot(own, own).real / (own[:, 0].real ** 2).sum()

    def times(self, taps: Array) -> Array:
        """``R taps``, for each row."""
        rows = taps.reshape(len(taps), len(self._circle), self.num_taps)
        spectra = np.einsum("abf,rbf->raf", self._response, fft.fft(rows, self._circle.shape[2]))
        product = fft.ifft(spectra, overwrite_x=True)
        return np.asarray(product[..., : self.num_taps].reshape(taps.shape))

    def among(self, taps: Array) -> Array:
        """The rows and columns of R for these taps."""
        if len(self._circle) == 1:
            return np.asarray(self._circle[0, 0][taps[:, None] - taps])
        inputs, delays = np.divmod(taps, self.num_taps)
        return np.asarray(self._circle[inputs[:, None], inputs, delays[:, None] - delays])


class Mismatch(NamedTuple):
    """Whether a stretch of x has power in bands where R has none."""

    anywhere: bool  # as at the edge of a burst or of an OFDM symbol
    throughout: bool
    power: float  # its median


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
        frames = _spectra(x, min(size, max(count // _FRAMES, _AVERAGES)), size)
        latest = np.einsum("akf,bkf->baf", frames, frames.conj()) * (count / frames.shape[1])
        before, energy = self.autocorrelation, np.trace(latest).real.sum()
        if not energy > 1e-100:
            return
        self._spectra = _KEEP * self._spectra + latest
        self.autocorrelation = Autocorrelation(self._spectra, self._num_taps)
        self._was_narrow |= self.autocorrelation.resolution > NARROW and count >= _ENOUGH
        if before and self._was_narrow:
            reach = min(int(_CELLS * before.resolution), self._num_taps)
            old = before.lags[:, :reach]
            new = fft.ifft(latest.diagonal().T * (len(x) * size / energy))[:, :reach]
            drift = np.vdot(new - old, new - old).real / np.vdot(old, old).real
            self._drift = _KEEP * self._drift + energy * (drift - _SCATTER * reach / count)
            self._compared = _KEEP * self._compared + energy

    def compare(self, x: Array) -> Mismatch:
        """How a stretch differs from steady inputs, by the error of a linear predictor from R."""
        source, order = self.autocorrelation, min(_ORDER, self._num_taps)
        if source is None or not self.is_steady or not source.diagonal[0] > 0:
            return Mismatch(False, False, 0.0)
        known = source.among(np.arange(order)) / source.diagonal[0] + _WHITE * np.eye(order)
        frames = x[0, len(x[0]) % order :].reshape(-1, order)[:, ::-1].T.conj().astype(complex)
        whitened = np.sum(frames.conj() * np.linalg.solve(known, frames), axis=0).real
        powers = np.sum(np.abs(frames) ** 2, axis=0)
        surprise, power = np.sort([whitened, powers])[:, len(powers) // 2]
        is_passing = whitened.sum() > MISMATCH[0] * powers.sum()
        return Mismatch(is_passing, surprise > MISMATCH[1] * power, len(x) * power / order)

    def shows_paths(self, samples: int) -> bool:
        """Whether R describes the inputs well enough to resolve paths.

        It does not for speech, music or a slow sweep, whose power moves from band to band.
        """
        if self.autocorrelation is None:
            return False
        is_settled = samples >= SETTLING * (self.autocorrelation.resolution - 1) ** 2
        return is_settled and self.is_steady

    @property
    def is_steady(self) -> bool:
        """Whether the spectrum holds from one stretch to the next."""
        return self._drift <= UNSTEADY * self._compared
