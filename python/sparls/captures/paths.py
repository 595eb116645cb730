# SPDX-License-Identifier: GPL-3.0-or-later
"""From taps to paths.

A path between two samples spreads over many taps, and where REF leaves part of the band empty
many sets of taps are equally good. So paths are fitted to the frequency response, weighted by
REF's spectrum.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter1d

from . import response
from .alignment import Alignment
from .chirps import is_chirp
from .pursuit import pursue
from .signals import power, regrid, spectrum
from .tracking import Tracking

# The most paths that are fitted between taps; the cost grows with its square.
_MOST = 24
# The weakest path, relative to the strongest, where REF fills the band and where it does not.
_RANGE_FULL, _RANGE_PARTIAL = 1e-6, 1e-3
# Frequencies at which REF is this far below its mean density count as not measured.
_MEASURED = 0.01
# How far a path must stand above the noise of the estimate.
_CLEAR = 20
# Snapshots that describe a fading channel; more would only cost time.
_ROWS = 16
# By how much a fixed fit must beat the held taps to stand in for them. On a chirp, taps that are
# slightly off already show false paths.
_UNSETTLED, _UNSETTLED_CHIRP = 4, 1.2


@dataclass(frozen=True)
class Profile:
    """The paths, in order of delay, and how far they can be trusted."""

    delays: np.ndarray  # In samples after tap 0.
    powers: np.ndarray
    phases: np.ndarray
    spread: float  # The RMS delay spread, in samples.
    taps: np.ndarray  # What the paths were fitted to: one row, or several for a fading channel.
    density: np.ndarray  # REF's spectrum over its mean, in FFT order.
    resolution: float  # Paths closer than this many samples merge.
    dense: bool  # There are more paths than are listed.
    refit: float | None  # What a fixed fit leaves, if it had to stand in for the filter's taps.

    @property
    def band(self) -> float:
        """The share of the band in which REF has power."""
        return float(_measured(self.density).mean())

    @property
    def unique(self) -> bool:
        """Whether REF fills enough of the band for the taps to mean something one by one."""
        return self.band >= 0.9 and self.resolution < 2

    def known(self, bins: int) -> np.ndarray:
        """Mark the bins of a frequency response that were measured."""
        return regrid(self.density * _measured(self.density), bins) > _MEASURED

    def in_band(self, rows: np.ndarray) -> np.ndarray:
        """Remove from rows of taps what REF could not measure. A lone path keeps its height."""
        if self.unique:
            return rows
        size = fft.next_fast_len(rows.shape[1] + len(self.density))
        # A soft edge rings less.
        width = 3 + round(self.band * len(self.density) / 8)
        band = gaussian_filter1d(_measured(self.density).astype(float), width / 3, mode="wrap")
        shape = regrid(band / band.mean(), size).astype(np.float32)
        return np.array([fft.ifft(fft.fft(row, size) * shape)[: len(row)] for row in rows])


def find_paths(alignment: Alignment, tracking: Tracking) -> Profile:
    """Describe the second half of a run as a few paths."""
    rows, density, refit = _responses(alignment, tracking)
    measured, count = _measured(density), rows.shape[1]
    resolution = max(float(1 / np.mean(np.minimum(density, 1) ** 0.5 * measured)), 1.0)
    full = measured.mean() > 0.97 and resolution < 1.5
    size = fft.next_fast_len(max(4 * count, 256))
    weight = regrid(np.minimum(density, 1) * measured, size)
    # Of a steady channel the mean is the better estimate; of a fading one it would vanish.
    mean, rows = rows.mean(axis=0, keepdims=True), rows[::-1][:: -(-len(rows) // _ROWS)][::-1]
    energy = [float((power(fft.fft(v, size)) @ weight).mean()) for v in (mean, rows)]
    steady = energy[0] > 0.9 * energy[1]
    rows = mean if steady else rows
    profile, lines = power(rows).mean(axis=0), fft.fft(rows, size)

    scale = (alignment.rx.rms / alignment.ref.rms) ** 2 * tracking.rx_spectrum.mean()
    noise = tracking.residual * scale / (tracking.ref_spectrum.mean() or 1) / (alignment.length / 2)
    # Where REF is weak the response is noisy.
    colour = np.mean(weight**2 / (regrid(density, size) + 1e-12)) / weight.mean() ** 2
    floor = _CLEAR * noise * colour
    if full:
        scatter = np.median(profile) * (_CLEAR if steady else 4)
        floor = max(floor, min(scatter, profile.max() / 30), _RANGE_FULL * profile.max())
    grid = np.flatnonzero(profile >= floor)
    delays, gains, dense = grid.astype(float), rows[:, grid], False
    if not full or len(grid) > 2:
        fitted = pursue(
            lines,
            weight,
            count,
            floor=floor,
            depth=_RANGE_FULL if full else _RANGE_PARTIAL,
            spacing=0.9 if full else 0.8 * resolution,
            limit=min(_MOST, len(grid) * 2 // 3) if full else _MOST,
        )
        if fitted[2] or not full:
            delays, gains, dense = fitted[0], fitted[1], not fitted[2]
    powers = power(gains).mean(axis=0)
    spread = _spread(delays, powers)
    if dense:
        shaped = power(fft.ifft(lines * weight**0.5)[:, :count]).mean(axis=0)
        spread = _spread(np.arange(count), shaped * (shaped > _RANGE_PARTIAL * shaped.max()))
    phases = np.angle(gains[-1])
    return Profile(delays, powers, phases, spread, rows, density, resolution, dense, refit)


def _responses(
    alignment: Alignment, tracking: Tracking
) -> tuple[np.ndarray, np.ndarray, float | None]:
    """Return the taps to describe, REF's relative spectrum, and `Profile.refit`."""
    heard = tracking.ref_power[tracking.half :]
    rows = tracking.taps[tracking.half :][heard >= 0.1 * heard.mean()]  # Not those of a pause.
    density, level, refit = tracking.ref_spectrum, tracking.rx_spectrum.mean(), None
    margin = _UNSETTLED_CHIRP if is_chirp(alignment.ref, alignment.period) else _UNSETTLED
    if tracking.frozen_residual > max(margin * alignment.noise_var / level, 1e-7):
        # A filter may follow a sweep, and be right only at the frequency of the moment.
        data = response.take(alignment, alignment.window)
        fit = response.fit(data, alignment.window)
        if fit.noise_var / level < min(2 * tracking.residual, tracking.frozen_residual / margin):
            rows = fit.h[None] * (alignment.rx.rms / alignment.ref.rms)
            density = spectrum(data.input(alignment.window), len(density))
            refit = fit.noise_var / level
    if alignment.period < len(density):  # The lines of a short loop determine all of its taps.
        lags = np.abs(fft.fftfreq(len(density))) * len(density)
        density = fft.fft(fft.ifft(density) * np.maximum(1 - 2 * lags / alignment.period, 0)).real
    return rows.astype(complex), density / (density.mean() or 1), refit


def _measured(density: np.ndarray) -> np.ndarray:
    """Mark the bins in which REF has power. The gaps of a comb or a notch do not count."""
    return np.convolve(np.pad(density, 4, "wrap"), np.ones(9) / 9, "valid") > _MEASURED


def _spread(delays: np.ndarray, powers: np.ndarray) -> float:
    if not powers.any():
        return 0.0
    centre = np.average(delays, weights=powers)
    return float(np.sqrt(np.average((delays - centre) ** 2, weights=powers)))
