# SPDX-License-Identifier: GPL-3.0-or-later
"""What kind of signal REF is: how soon it shows its bandwidth, and whether it repeats."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from ...sync.follower import BANDS
from ...sync.spectra import FLOOR, band_powers, colour, occupancy, power, tapered, whiten
from ..cleaning import Signal
from ..streaming import chunks

LONGEST = 1 << 21  # samples that are ever correlated at once
_WORD = 4096  # samples; a search of all delays and offsets around a word costs its square
_FRAME, _FRAMES = 512, 64  # the shortest block, and how many from all over REF give its bandwidth
# A block shows the delay if it has most of REF's bandwidth; or, as speech does, a fair share of the
# band in a place that the other blocks share.
_MOST, _WIDE, _SHARED = 0.6, 0.12, 0.5
_PERIODIC, _SELF_SIMILAR = 0.9, 0.5  # correlations of REF with itself at some lag
_EQUAL = 1e-3  # the share of its power by which its periods may differ, as after rounding


class Reference(NamedTuple):
    bandwidth: float  # the share of the band that a block of it typically occupies
    block: int  # the samples that it takes to show a delay: many for a sweep
    period: float  # after which it repeats, or infinite
    self_similar: bool  # a part of it matches at several delays, as of a multitone
    is_word: bool = False  # it is sent once, and short enough to be searched for whole


def describe(ref: Signal) -> Reference:
    """Measure REF."""
    first, last = ref.active

    def spectra(size: int, count: int) -> np.ndarray:
        """Of stretches from all over REF that are not silent, each with a mean of 1."""
        starts = np.unique(np.linspace(first, max(last - size, first), count).astype(int))
        rows = np.array([ref.read(start, size) for start in starts])
        bands = band_powers(fft.fft(tapered(rows)), BANDS)
        means = bands.mean(axis=1, keepdims=True) + 1e-30
        return (bands / means)[means[:, 0] >= 1e-3 * np.median(means) + 1e-6 * means.max()]

    whole, block = occupancy(spectra(_FRAME, _FRAMES).mean(axis=0)), _FRAME
    while True:
        rows = spectra(block, 9)
        bandwidth = float(np.quantile([occupancy(row) for row in rows], 0.3))
        shared = np.mean(np.sqrt(rows).mean(axis=0) ** 2)  # 1 for equal spectra, little if disjoint
        is_enough = bandwidth >= _MOST * whole or (bandwidth >= _WIDE and shared >= _SHARED)
        if is_enough or block >= min(last - first, LONGEST):
            break
        block *= 2
    if ref.loop:
        return Reference(bandwidth, block, _loop_period(replace(ref, step=1.0)) / ref.step, False)
    lag, likeness = _repetition(ref)
    period = lag if likeness > _PERIODIC else math.inf
    return Reference(bandwidth, block, period, likeness > _SELF_SIMILAR, ref.length <= _WORD)


def _repetition(ref: Signal) -> tuple[int, float]:
    """The first lag beyond the main lobe at which REF is most like itself, and how alike."""
    count = int(min(ref.length, 1 << 17))
    x = ref.read(ref.loud(count), count)
    x = whiten(x, colour(x) + 3 * FLOOR)
    lags = np.abs(
        fft.ifft(power(fft.fft(x, fft.next_fast_len(3 * count // 2 + 1))))[: count // 2 + 1]
    )
    energy = np.cumsum(power(x), dtype=float)
    shared = np.sqrt(energy[::-1] * (energy[-1] - np.append(0, energy[:-1])))[: len(lags)]
    likeness = lags / (shared + 0.01 * energy[-1] + 1e-30)
    likeness[: max(int(np.argmax(likeness < _SELF_SIMILAR / 2)), 8)] = 0
    return int(np.argmax(likeness > 0.97 * likeness.max())), float(likeness.max())


def _loop_period(ref: Signal) -> int:
    """The length of a REF that loops, or a part of it if it holds several equal periods."""
    length, (lag, likeness) = len(ref.capture), _repetition(ref)
    if likeness < _PERIODIC or length % lag:
        return length
    change = sum(
        power(ref.read(start, stop - start) - ref.read(start + lag, stop - start)).sum()
        for start, stop in chunks(0, length)
    )
    return lag if change < _EQUAL * length else length
