# SPDX-License-Identifier: GPL-3.0-or-later
"""Find one place where RX matches REF, at an unknown delay and carrier offset.

A probe from one file slides along the other. Products of neighbouring samples do not feel a
carrier offset, so they search whole files cheaply. Where that is too deaf (dense channels, weak
signals, chirps), a search over delay and frequency covers the likely stretches.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise, zip_longest

import numpy as np
from scipy import fft

from .signals import Progress, Signal, flattened, no_progress, noise_level, phasor, power

MAX_OFFSET = 0.055  # Cycles a sample; the cost of the search grows with it.
MAX_DRIFT = 1.2e-4  # Samples of delay a sample.
# Probe lengths and offsets for the search in frequency: longer hears more, over fewer offsets.
_GRIDS = ((2048, MAX_OFFSET), (16384, 0.004))
# The probe of the search through whole files; past this, clock drift smears the peak.
_PROBE = 16384
# Lags searched at once, by each method: memory against overhead.
_SWEEP, _GRID_LAGS = 1 << 18, 1 << 17
# Nepers by which a peak must pass the largest that noise is expected to give.
_MARGIN = 10.0
# Stretches over the whole overlap on which a peak is checked.
_PIECES = 8


@dataclass(frozen=True)
class Match:
    """Near RX sample `at`, ``rx[n] ~ ref[n - delay] exp(2 pi j frequency n)``."""

    at: int
    delay: int
    frequency: float
    swapped: bool
    coherence: float = 0.0  # The share of RX that the strongest path explains there.
    score: float = 0.0  # The same, summed over the whole overlap.
    confirmed: float = 0.0  # The share of the overlap that matches.


@dataclass(frozen=True)
class _Search:
    from_ref: bool  # Which file the probe is from.
    start: int
    count: int
    window: int  # Where the lags begin, in the other file.
    lags: int
    max_offset: float | None  # None compares products of neighbours.


def acquire(
    ref: Signal, rx: Signal, near: int = 0, progress: Progress = no_progress, *, quick: bool = False
) -> Iterator[Match]:
    """Yield the best match of each method. Of equal ones the delay nearest to `near` wins."""
    sides = [rx]
    if ref.capture.is_complex and rx.capture.is_complex and not quick:
        sides.append(replace(rx, conjugate=True))
    tiers = list(_plan(ref, rx, near))
    for tier in [tiers[0][:1]] if quick else tiers:
        best: Match | None = None
        for index, search in enumerate(tier):
            for side in sides:
                for peak, strong in _peaks(ref, side, search, near):
                    match = _check(ref, side, peak, search.count)
                    if match.score and (strong or match.confirmed) and _beats(match, best, near):
                        best = match
            progress("searching", (index + 1) / len(tier))
            if best and best.confirmed > 0.6 and index:
                break
        if best:
            yield best


def overlap(ref: Signal, rx: Signal, delay: float) -> tuple[int, int]:
    """Return the samples of RX for which REF is known."""
    start, stop = rx.active
    if ref.loop:
        return start, stop
    return max(start, int(ref.active[0] + delay)), min(stop, int(ref.active[1] + delay))


def _beats(match: Match, best: Match | None, near: int) -> bool:
    if best is None:
        return True
    if match.swapped != best.swapped:  # A real code matches its own conjugate.
        return match.score > best.score * (1.5 if match.swapped else 1 / 1.5)
    if abs(match.score - best.score) > 0.03 * best.score:
        return match.score > best.score
    if abs(match.frequency - best.frequency) > 5e-5:  # For a chirp, an offset mimics a delay.
        return abs(match.frequency) < abs(best.frequency)
    return abs(match.delay - near) < abs(best.delay - near)


def _plan(ref: Signal, rx: Signal, near: int) -> Iterator[list[_Search]]:
    """Yield lists of searches: the cheap list first, and in each the likely places first."""

    def searches(count: int, lags: int, offset: float | None, most: int | None) -> list[_Search]:
        lists = []
        for from_ref, share in ((True, 0.3), (False, 0.3), (True, 1.0), (False, 1.0), (False, 0)):
            own, other = (ref, rx) if from_ref else (rx, ref)
            first, last = own.active
            size = count if own.loop else min(count, last - first)
            start = own.loud(size, first, last, share) if share else (first + last - size) // 2
            low, high = -size // 2, int(other.length) - size // 2
            if other.loop:
                low, high = 0, max(int(other.length), 1)
            width = min(lags, high - low)
            likely = start + (near if from_ref else -near) - width // 2
            likely = int(np.clip(likely, low, high - width))
            windows = [
                likely + width * k for k in range(-(likely - low) // width, high // width + 1)
            ]
            onset = other.loud(size)
            windows = [at for at in windows if at < high]
            windows.sort(
                key=lambda at: (at != likely, not 0 <= onset - at < width, abs(at - likely))
            )
            lists.append(
                [_Search(from_ref, start, size, at, width, offset) for at in windows[:most]]
            )
        mixed = (search for group in zip_longest(*lists) for search in group if search)
        return list(dict.fromkeys(mixed))

    if not rx.is_complex:
        yield searches(_PROBE, _SWEEP, 0.0, None)
        return
    yield searches(_PROBE, _SWEEP, None, None)
    for count, offset in _GRIDS:
        yield searches(count, _GRID_LAGS, offset, 2)[:4]
    yield searches(_PROBE // 4, _SWEEP, 0.0, None)


def _peaks(ref: Signal, rx: Signal, search: _Search, near: int) -> Iterator[tuple[Match, bool]]:
    """Yield the peaks of one search, and whether each is beyond doubt by itself."""
    own, other, sign = (ref, rx, 1) if search.from_ref else (rx, ref, -1)
    probe = flattened(own.read(search.start, search.count))
    window = flattened(other.read(search.window, search.lags + search.count))
    if search.max_offset is None:
        probe, window = _products(probe), _products(window)
    size = fft.next_fast_len(len(window))
    energy = fft.irfft(fft.rfft(power(window), size) * fft.rfft(power(probe), size).conj(), size)
    energy = energy[: search.lags]
    floor = 1e-5 * energy.max()
    if not floor > 0:
        return
    weight = 1 / (np.abs(energy) + floor)
    lines, probe_lines = np.tile(fft.fft(window, size), 2), fft.fft(probe, size).conj()

    def strengths(shift: int) -> np.ndarray:
        product = lines[shift % size :][:size] * probe_lines
        return power(fft.ifft(product, overwrite_x=True)[: search.lags]) * weight

    stride = max(int(size / (1.5 * search.count)), 1)
    reach = int((search.max_offset or 0) * size / stride)
    shifts = sorted(range(-reach * stride, reach * stride + 1, stride), key=abs)
    heights = np.array([strengths(shift).max() for shift in shifts])
    cells = min(search.lags, ref.length if ref.loop else np.inf) * len(shifts)
    threshold = np.log(cells) + _MARGIN
    for index in {int(np.argmax(heights)), int(np.argmax(heights >= 0.6 * heights.max()))}:
        z = strengths(shifts[index])
        z /= noise_level(z[energy > 10 * floor][:: 1 + 2 * (search.lags > 1 << 15)])
        tall = np.flatnonzero(z >= max(0.7 * z.max(), threshold))
        if not len(tall):
            continue
        delays = sign * (search.window + tall - search.start)
        for pick in {int(np.argmax(z[tall])), int(np.argmin(np.abs(delays - near)))}:
            at = search.window + tall[pick] if search.from_ref else search.start
            frequency = np.nan if search.max_offset is None else sign * shifts[index] / size
            match = Match(int(at) + search.count // 2, int(delays[pick]), frequency, rx.conjugate)
            yield match, bool(z[tall[pick]] > 2.5 * threshold)


def _products(values: np.ndarray) -> np.ndarray:
    products = values * np.roll(values, 1).conj()
    # Where the signal is absent its mean must be too, or the edges of a burst would correlate.
    envelope = np.convolve(power(values), np.ones(64, np.float32), "same")[: len(values)]
    return flattened(products - envelope * (products.sum() / (envelope.sum() or 1)))


def _check(ref: Signal, rx: Signal, peak: Match, count: int) -> Match:
    """Refine the frequency of a peak, and see how much of the overlap it holds for."""
    start = peak.at - count // 2
    x, d = flattened(ref.read(start - peak.delay, count)), flattened(rx.read(start, count))
    size = fft.next_fast_len(16 * count)
    grid = fft.fftfreq(size)
    tones = power(fft.fft(d * x.conj(), size))
    if np.isnan(peak.frequency):
        tones[np.abs(grid) > 2 * MAX_OFFSET] = 0
    else:
        tones[np.abs(grid - peak.frequency) > rx.is_complex / count] = 0
    frequency = float(grid[np.argmax(tones)])
    coherence = float(tones.max() / (power(x).sum() * power(d).sum() + 1e-30))

    first, last = overlap(ref, rx, peak.delay)
    count = int(min(np.clip(100 / (coherence + 1e-9), 2048, _PROBE), last - first))
    if count < 16:
        return peak
    edges = np.linspace(first, last, min((last - first) // count, _PIECES) + 1)
    shares, found = [], []
    for low, high in pairwise(edges):
        start = int(low)
        if not ref.loop:
            start = ref.loud(count, low - peak.delay, high - peak.delay) + peak.delay
        slack = 1 + int(MAX_DRIFT * abs(start - peak.at))
        reach = slack + 512
        x = flattened(ref.read(start - peak.delay - reach, count + 2 * reach))
        d = flattened(rx.read(start, count)) * phasor(-frequency * np.arange(count))
        size = fft.next_fast_len(len(x))
        z = power(fft.ifft(fft.fft(x, size) * fft.fft(d, size).conj())[: 2 * reach + 1])
        height = z[512:-512].max()
        found.append(height > noise_level(z) * (np.log(slack) + _MARGIN + 4))
        shares.append(height / (power(x[reach:-reach]).sum() * power(d).sum() + 1e-30))
    return replace(
        peak,
        frequency=frequency,
        coherence=coherence,
        score=float(np.mean(np.minimum(shares, 1))) * (last - first),
        confirmed=float(np.mean(found)) if len(found) < 3 or sum(found) > 1 else 0.0,
    )
