# SPDX-License-Identifier: GPL-3.0-or-later
"""A capture made fit for arithmetic: no DC, unit power, finite, and readable at any position."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d
from scipy.signal import ZoomFFT

from .formats import Capture

# Called with the name of a step and the share of it that is done.
Progress = Callable[[str, float], None]

# Samples handled at once: larger costs memory and cache, smaller costs Python overhead.
CHUNK = 1 << 16
# Samples read on each side of an interpolated stretch: for white input the error is 0.1 / this.
_MARGIN = 4096
# Ends of a file that are this far below its loudest part are padding.
_SILENCE = 1e-5
# Share of values at the extreme above which a file counts as clipped.
_CLIPPED = 5e-4
# How far below its mean a cross-spectrum is levelled: a sharp peak against leakage.
_DEPTH = 1e-3
# The ripple of multipath, which is left alone: levelling it would give each path ghosts.
_RIPPLE = 0.03, 4.0
# Samples over which the end of a stretch fades: leakage against lost signal.
_RAMP = 32


def no_progress(step: str, share: float) -> None:
    """Show nothing."""


def chunks(start: int, stop: int, size: int = CHUNK) -> Iterator[tuple[int, int]]:
    """Cut [start, stop) into pieces."""
    return ((at, min(at + size, stop)) for at in range(start, stop, size))


def power(values: np.ndarray) -> np.ndarray:
    """Return the squared magnitudes."""
    return values.real**2 + values.imag**2 if np.iscomplexobj(values) else values**2


def phasor(cycles: np.ndarray) -> np.ndarray:
    """Return exp(2 pi j cycles) as complex64, accurate however many cycles have passed."""
    angle = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
    result = np.empty(angle.shape, np.complex64)
    result.real, result.imag = np.cos(angle), np.sin(angle)
    return result


def spectrum(values: np.ndarray, bins: int) -> np.ndarray:
    """Return Welch's power spectrum of every row together, in FFT order. Its mean is the power."""
    width = min(bins, values.shape[-1])
    frames = np.lib.stride_tricks.sliding_window_view(values, width, axis=-1)
    window = np.hanning(width + 2)[1:-1].astype(np.float32)
    spectra = power(fft.fft(frames[..., :: max(width // 2, 1), :] * window, bins))
    return spectra.reshape(-1, bins).mean(axis=0, dtype=np.float64) / np.sum(window**2)


def regrid(density: np.ndarray, bins: int) -> np.ndarray:
    """Interpolate a spectrum to another number of bins."""
    grid = np.arange(len(density) + 1) / len(density)
    return np.interp(np.arange(bins) / bins, grid, np.append(density, density[0]))


def flattening(values: np.ndarray, bins: int) -> np.ndarray:
    """Return gains that level the peaks of a spectrum, without lifting what is nearly empty."""
    density = spectrum(values, int(np.clip(values.size // 16, 8, 512)))
    density /= density.mean() or 1
    return regrid((density + 0.1) ** -0.5, bins).astype(np.float32)


def flattened(values: np.ndarray) -> np.ndarray:
    """Level the spectrum of each row, so that tones and colour do not swamp a correlation."""
    length = values.shape[-1]
    size = fft.next_fast_len(length + 256)
    return fft.ifft(fft.fft(values, size) * flattening(values, size))[..., :length]


def tapered(values: np.ndarray) -> np.ndarray:
    """Fade the ends of a stretch, whose clicks would fill the empty part of the band."""
    count = min(_RAMP, len(values) // 8)
    ramp = np.hanning(2 * count + 2)[1 : count + 1].astype(np.float32)
    return values * np.concatenate([ramp, np.ones(len(values) - 2 * count, np.float32), ramp[::-1]])


def cross_gains(x: np.ndarray, d: np.ndarray, bins: int, period: float) -> np.ndarray:
    """Return gains that level a cross-spectrum, but leave it low where `d` has only noise.

    They are too coarse to see the gaps between the spectral lines of an `x` with this period.
    """
    coarse = int(np.clip(min(len(d) / 8, period / 2), 8, 512))
    if abs(len(d) - period) < 1:  # A window would hide the part of a sweep that is at its ends.
        spectra = [_binned(power(fft.fft(v[: len(d)])), coarse) for v in (x, d)]
    else:
        spectra = [spectrum(v, coarse) for v in (x, d)]
    own, heard = (v / (v.mean() or 1) for v in spectra)
    heard /= np.clip(heard / (own + 1e-12), *_RIPPLE)
    gains = ((heard + _DEPTH) * (np.maximum(own, heard) + _DEPTH)) ** -0.5
    return regrid(gains, bins).astype(np.float32)


def _binned(density: np.ndarray, bins: int) -> np.ndarray:
    """Average a spectrum down to fewer bins."""
    width = 2 * len(density) // bins | 1
    return regrid(np.maximum(uniform_filter1d(density.astype(float), width, mode="wrap"), 0), bins)


def coherence(x: np.ndarray, d: np.ndarray, period: float) -> np.ndarray:
    """Correlate `d` with each stretch of the longer `x`, last first, as levelled coefficients."""
    size = fft.next_fast_len(len(x))
    root = np.sqrt(cross_gains(x, d, size, period))
    own, heard = fft.fft(tapered(x), size) * root, fft.fft(tapered(d), size) * root
    energy = power(own).mean() * power(heard).mean() * len(d) / len(x)
    lags = np.roll(fft.ifft(heard * own.conj()), len(x) - len(d))[: len(x) - len(d) + 1]
    return lags / np.sqrt(energy + 1e-20)


def noise_level(powers: np.ndarray) -> float:
    """Return the mean of exponentially distributed values, ignoring the peaks among them.

    Correlations of real signals have a longer tail, which the upper quantile allows for.
    """
    median, upper = np.quantile(powers, [0.5, 0.9])
    return max(float(min(upper / 2.3, median * 2.6)), 1e-30)


@dataclass(frozen=True, eq=False)
class Signal:
    """A view of a capture. Outside the file it is zero, or repeats if it loops."""

    capture: Capture
    mean: complex
    rms: float
    levels: np.ndarray  # The power of each block of level_size samples.
    level_size: int
    nonfinite: int
    clipped: float  # The share of values at the extreme, or 0.
    is_complex: bool
    loop: bool = False
    conjugate: bool = False
    step: float = 1.0  # Samples of the file for each sample of the view.
    wild: int = 0  # Of the non-finite samples, those that stand for wild ones.

    @property
    def length(self) -> float:
        """The length of the file in samples of the view."""
        return len(self.capture) / self.step

    @property
    def active(self) -> tuple[int, int]:
        """The start and stop of the part that is not padding."""
        blocks = np.flatnonzero(self.levels >= _SILENCE * self.levels.max())
        size = self.level_size / self.step
        return int(blocks[0] * size), int(min((blocks[-1] + 1) * size, self.length))

    def loud(self, count: int, start: float = 0, stop: float = np.inf, share: float = 0.5) -> int:
        """Return where the first `count` samples begin that have `share` of the most energy."""
        size = self.level_size / self.step
        start, stop = max(start, 0), min(stop, self.length)
        first = int(start / size)
        levels = self.levels[first : max(int(stop / size), first + 1)]
        width = int(np.clip(count / size, 1, len(levels)))
        total = np.cumsum(np.append(0, levels))
        energy = total[width:] - total[:-width]
        onset = int(np.argmax(energy >= share * energy.max()))
        best = onset + int(np.argmax(energy[onset : onset + width]))
        return int(max(min((first + best) * size, stop - count), start))

    def read(self, start: float, count: int, step: float = 1.0) -> np.ndarray:
        """Return the values at ``start + step * arange(count)``, interpolated if need be."""
        start, step = start * self.step, step * self.step
        if step == 1 and abs(start - round(start)) < 1e-6:
            return self._plain(round(start), count)
        first = int(start) - _MARGIN
        size = 2 * fft.next_fast_len(int(count * step) // 2 + _MARGIN + 2)
        bins = np.arange(size) - size // 2
        lines = fft.fftshift(fft.fft(self._plain(first, size))) / size
        lines *= phasor(bins * ((start - first) / size)) * (np.abs(bins) * step <= size * 0.5001)
        transform, recentre = _synthesis(size, count, step)
        values = transform(lines) * recentre
        return values.astype(np.complex64) if self.is_complex else values.real.astype(np.float32)

    def invalid(self, start: float, count: int, step: float = 1.0) -> np.ndarray:
        """Mark the samples of `read` that were not finite in the file."""
        if not self.nonfinite:
            return np.zeros(count, bool)
        places = np.rint((start + step * np.arange(count)) * self.step).astype(np.int64)
        stored = self._stored(int(places[0]), int(places[-1] - places[0]) + 1)
        return ~np.isfinite(stored)[places - places[0]]

    def _stored(self, start: int, count: int) -> np.ndarray:
        length = len(self.capture)
        if self.loop:
            start %= length
            head = self.capture.read(start, start + count)
            rest = self.capture.read(0, count - len(head))
            return np.concatenate([head, np.resize(rest, count - len(head))])
        values = np.full(count, self.mean, np.complex64 if self.capture.is_complex else np.float32)
        inside = self.capture.read(max(start, 0), max(start + count, 0))
        values[max(-start, 0) :][: len(inside)] = inside
        return values

    def _plain(self, start: int, count: int) -> np.ndarray:
        values = self._stored(start, count)
        if self.nonfinite:
            values[~np.isfinite(values)] = self.mean
        values -= self.mean
        values *= 1 / self.rms
        values = values.conj() if self.conjugate else values
        return values.astype(np.complex64 if self.is_complex else np.float32, copy=False)


@lru_cache(maxsize=4)
def _synthesis(size: int, count: int, step: float) -> tuple[ZoomFFT, np.ndarray]:
    """Return the chirp transform that sums centred spectral lines at evenly spaced instants."""
    transform = ZoomFFT(size, [0, -count * step / size], count, fs=1)
    return transform, phasor(-0.5 * step * np.arange(count))


def survey(capture: Capture, progress: Progress = no_progress, label: str = "reading") -> Signal:
    """Read a capture once, for its DC, its power over time, clipping and non-finite samples."""
    length = len(capture)
    size = int(min(max(16, 2 ** np.ceil(np.log2(length / 2**15))), CHUNK))
    sums, squares, counts = [], [], []
    peak, at_peak = 0.0, 0
    for start, stop in chunks(0, length):
        values = capture.read(start, stop)
        finite = np.isfinite(values)
        values = values if finite.all() else np.where(finite, values, 0)
        parts = np.abs(np.ascontiguousarray(values).view(np.float32))
        if parts.max() > peak:
            peak, at_peak = parts.max(), 0
        # Signed integers reach -1, but stop a step short of +1.
        at_peak += int(np.count_nonzero(parts >= (127 / 128 if peak == 1 else peak)))
        wide = values.astype(np.result_type(values, np.float64))
        edges = np.arange(0, stop - start, size)
        sums.append(np.add.reduceat(wide, edges))
        squares.append(np.add.reduceat(power(wide), edges))
        counts.append(np.add.reduceat(finite, edges, dtype=np.int32))
        progress(label, stop / length)
    total, square, count = map(np.concatenate, (sums, squares, counts))
    if not count.any():
        raise ValueError(f"{capture.name} has no finite sample; is --format right?")
    mean = total.sum() / count.sum()
    variance = square.sum() / count.sum() - abs(mean) ** 2
    if variance <= max(1e-13 * abs(mean) ** 2, 1e-70):
        raise ValueError(f"{capture.name} holds no signal: every sample is {mean:.3g}")
    levels = np.maximum(square - power(total) / np.maximum(count, 1), 0) / size
    levels = levels / variance if levels.any() else np.ones_like(levels)
    share = at_peak / (length * (1 + capture.is_complex))
    loudest = max(int(np.argmax(levels)) * size - 2048, 0)
    # A code or a constellation sits at its extreme by design, and has few other values.
    varied = len(np.unique(capture.read(loudest, loudest + 4096).real)) > 32
    clipped = share if varied and at_peak >= 16 and share > _CLIPPED else 0.0
    return Signal(
        capture,
        mean.item(),
        float(np.sqrt(variance)),
        levels,
        size,
        length - int(count.sum()),
        clipped,
        capture.is_complex,
    )
