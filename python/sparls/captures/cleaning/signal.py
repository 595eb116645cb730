# SPDX-License-Identifier: GPL-3.0-or-later
"""A capture made fit for arithmetic: no DC, unit power, finite, and readable at any instant."""

from dataclasses import dataclass, field

import numpy as np
from scipy import fft

from ...sync.resampler import resample
from ...sync.settling import Transient
from ..formats import Capture

_REACH = 32  # samples that the resampler needs on each side
# Samples read on each side to interpolate a signal that fills the band: the error is 0.1 / this.
_MARGIN = 4096


@dataclass(frozen=True, eq=False)
class Levels:
    """What one pass over a file shows, in its own units."""

    mean: complex = 0.0  # if it is more than the signal itself would have
    centre: complex = 0.0  # the median, which outliers do not move
    rms: float = 1.0
    size: int = 1  # samples in a block
    powers: np.ndarray = field(default_factory=lambda: np.ones(1))  # of each block, over the mean
    peaks: np.ndarray = field(default_factory=lambda: np.ones(1))  # its highest, likewise
    active: tuple[int, int] = (0, 0)  # the start and stop of the part that is not padding
    nonfinite: int = 0
    clipped: float = 0.0  # the share of values at the extreme, if that is suspicious
    fills_band: bool = True  # there is power close to half the sample rate


@dataclass(frozen=True, eq=False)
class Signal:
    """A view of a capture. Outside the file it is zero, or repeats if it loops."""

    capture: Capture
    is_complex: bool
    loop: bool = False
    levels: Levels = field(default_factory=Levels)
    transients: tuple[Transient, ...] = ()  # of DC, which are subtracted
    outliers: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), int))  # start, stop
    conjugate: bool = False
    step: float = 1.0  # samples of the file for each sample of the view

    @property
    def length(self) -> float:
        """The length of the file in samples of the view."""
        return len(self.capture) / self.step

    @property
    def rms(self) -> float:
        """What the view was divided by."""
        return self.levels.rms

    @property
    def active(self) -> tuple[int, int]:
        """The start and stop of the part that is not padding."""
        return int(self.levels.active[0] / self.step), int(self.levels.active[1] / self.step)

    @property
    def has_invalid(self) -> bool:
        """Whether any sample is an outlier, or not finite."""
        return bool(self.levels.nonfinite or len(self.outliers))

    def notes(self, role: str) -> list[str]:
        """What was taken out, for the user."""
        notes = []
        if count := self.levels.nonfinite:
            notes.append(f"{role} has {count} NaN or infinite samples, which were skipped")
        if count := int(np.diff(self.outliers).sum()):
            notes.append(
                f"skipped {count} wild sample{'s' * (count > 1)} of {role}, far louder than the "
                f"rest and not in the other file; the first is sample {self.outliers[0, 0]}"
            )
        for transient in self.transients[:1]:
            notes.append(
                f"{role}'s DC is still settling for about {transient.duration} samples, from "
                f"{20 * np.log10(transient.peak / self.rms):+.0f} dB against the signal; "
                "it was removed"
            )
        return notes

    def loud(self, count: int, share: float = 0.5) -> int:
        """Where the first ``count`` samples begin that have this share of the most energy."""
        size, powers = self.levels.size / self.step, self.levels.powers
        width = int(np.clip(count / size, 1, len(powers)))
        total = np.cumsum(np.append(0, powers))
        energy = total[width:] - total[:-width]
        onset = int(np.argmax(energy >= share * energy.max()))
        best = onset + int(np.argmax(energy[onset : onset + width]))
        return int(max(min(best * size, self.length - count), 0))

    def read(self, start: float, count: int, step: float = 1.0) -> np.ndarray:
        """The values at ``start + step * arange(count)``, interpolated if need be."""
        start, step = start * self.step, step * self.step
        if step == 1 and abs(start - round(start)) < 1e-6:
            return self._normalised(round(start), count)
        if step > 1.01 or not self.levels.fills_band:
            margin = int(2 * _REACH * max(step, 1))
            values = self._normalised(int(start) - margin, int(count * step) + 2 * margin)
            return resample(values, start - int(start) + margin, step, count, 2 * _REACH)
        # No short filter is exact up to half the rate, so the FFT doubles the rate first.
        half = fft.next_fast_len(int(count * step) // 2 + _MARGIN + 2)
        lines = fft.fft(self._normalised(int(start) - _MARGIN, 2 * half))
        doubled = 2 * fft.ifft(np.concatenate([lines[:half], np.zeros_like(lines), lines[half:]]))
        doubled = doubled if self.is_complex else doubled.real
        return resample(
            doubled, 2 * (start - int(start) + _MARGIN), 2 * step, count, 16, antialias=False
        )

    def invalid(self, start: float, count: int, step: float = 1.0) -> np.ndarray:
        """Mark the samples of `read` that were not finite in the file, or are outliers."""
        if not self.has_invalid:
            return np.zeros(count, bool)
        places = np.rint((start + step * np.arange(count)) * self.step).astype(np.int64)
        stored = self._extended(int(places[0]), int(places[-1] - places[0]) + 1)
        return ~np.isfinite(stored)[places - places[0]]

    def stored(self, start: int, stop: int) -> np.ndarray:
        """Samples of the file, in its units, without transients and with NaN for outliers."""
        values = self.capture.read(start, stop)
        for transient in self.transients:
            if start < transient.end:
                offset = transient.curve(np.arange(start, start + len(values)))
                offset = offset if self.capture.is_complex else offset.real
                values = values - offset.astype(values.dtype)
        first = np.searchsorted(self.outliers[:, 1], start, "right")
        spans = self.outliers[first : np.searchsorted(self.outliers[:, 0], stop)] - start
        values = values.copy() if len(spans) else values
        for low, high in spans:
            values[max(low, 0) : high] = np.nan
        return values

    def _extended(self, start: int, count: int) -> np.ndarray:
        if self.loop:
            start %= len(self.capture)
            head = self.stored(start, start + count)
            rest = self.stored(0, count - len(head))
            return np.concatenate([head, np.resize(rest, count - len(head))])
        inside = self.stored(max(start, 0), max(start + count, 0))
        if len(inside) == count:
            return inside
        values = np.full(count, self.levels.mean, inside.dtype)
        values[max(-start, 0) :][: len(inside)] = inside
        return values

    def _normalised(self, start: int, count: int) -> np.ndarray:
        values = self._extended(start, count)
        values = values - values.dtype.type(self.levels.mean)
        if self.has_invalid:
            values[~np.isfinite(values)] = 0
        values *= np.float32(1 / self.rms)
        values = values.conj() if self.conjugate else values
        return values.astype(np.complex64 if self.is_complex else np.float32, copy=False)
