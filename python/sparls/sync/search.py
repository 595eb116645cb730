# SPDX-License-Identifier: GPL-3.0-or-later
"""The one search for an unknown delay and carrier offset.

1. Whiten both signals, so that colour and tones do not swamp the correlation.
2. Scan the cross-ambiguity function with a short probe, then with longer ones, until an offset
   stands out: by one strong path, or by the energy of many weak ones.
3. Refine that offset on all the samples, and score every delay at it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from .ambiguity import Ambiguity, cost, threshold
from .oscillator import phasor
from .spectra import (
    FLOOR,
    bands,
    colour,
    normalised,
    power,
    shared_colour,
    stretch,
    tapered,
    vertex,
    whiten,
    whitening_floor,
)

MAX_OFFSET = 0.055  # cycles a sample: 5% and a margin. The cost grows in proportion.
_FIRST_PROBE, _GROWTH = 512, 4  # samples: a strong signal is found at the cost of the first
_TIE = 0.7  # peaks within this ratio of the best are its equals, as a chirp or a loop gives
_STRADDLE = 0.3  # the same on the scan's grid, which may miss a peak in both delay and offset
_RIDGE = 0.9  # the same, once the offset is refined


@dataclass(frozen=True, eq=False)
class Detection:
    """``d[n] ~ gain * x[n - delay] * exp(2j pi offset n)`` for the strongest path."""

    delay: int
    offset: float
    score: float  # of that path: about its SNR after correlation, and 1 for noise
    delays: np.ndarray  # all that were searched
    profile: np.ndarray  # the score of each, at this offset
    threshold: float  # the score that noise passes nowhere in the profile
    explained: float  # about the share of d that the paths in the profile account for

    def paths(self, dynamic_range: float = 1e-3) -> np.ndarray:
        """The delays that stand out from noise, and from the strongest path's sidelobes."""
        return self.delays[self.profile >= max(self.threshold, dynamic_range * self.score)]


def search(
    x: np.ndarray,
    d: np.ndarray,
    delays: tuple[int, int] | None = None,
    *,
    max_offset: float = MAX_OFFSET,
    near: int = 0,
    tie: float = _TIE,
    false_alarm: float = 1e-6,
    effort: float = 2e7,
) -> Detection | None:
    """Find x in d. Unrelated signals give None, except with the probability ``false_alarm``.

    ``delays`` is the lowest and the highest to try; by default, all at which the two overlap. Of
    equal peaks the smallest offset wins; then, of those within the ratio ``tie`` of the best, the
    delay nearest to ``near``. The channel should stay about still over the shorter signal. A probe
    that would cost more than ``effort`` cells, of some 15 ns each, tries only the smaller offsets.
    Two real signals have no offset.
    """
    low, high = delays or (-len(x), len(d))
    low, high = max(low, 1 - len(x)), min(high, len(d) - 1)
    if low > high or min(len(x), len(d)) < 2:
        return None
    max_offset *= np.iscomplexobj(x) or np.iscomplexobj(d)
    x, d = normalised(x), tapered(normalised(d))
    if not (x.any() and d.any()):
        return None
    bins = bands(min(len(x), len(d)))
    x_colour, d_colour = colour(x, bins), colour(d, bins)
    x = whiten(x, x_colour + whitening_floor(d_colour))
    offset = _scan(x, whiten(d, d_colour + FLOOR), low, high, max_offset, false_alarm, effort)
    if offset is None:
        return None

    d = d * phasor(-offset * np.arange(len(d)))
    d = whiten(d, shared_colour(x_colour, colour(d, bins)))
    tried, order = np.arange(low, high + 1), 1 if len(x) < len(d) else -1
    surface = Ambiguity(*((x, d, low) if order > 0 else (d, x, -high)), len(tried))
    powers = surface.powers(0.0)
    profile = surface.score(powers)
    level = threshold(false_alarm, len(tried))
    explained, profile = surface.explained(profile, level), profile[::order]
    # The score says which delays are real, and the power which of those is the strongest.
    equals = _equals(powers[::order] * (profile >= min(level, profile.max())), tie)
    best = equals[np.abs(tried[equals] - near).argmin()]
    score = float(profile[best])
    return Detection(int(tried[best]), offset, score, tried, profile, level, explained)


def carrier_offset(x: np.ndarray, d: np.ndarray, false_alarm: float = 1e-6) -> float | None:
    """The offset of d from a filter's inputs, if one stands out, whatever the channel.

    x has a row for each input, and starts ``num_taps - 1`` samples before d.
    """
    rows = np.atleast_2d(x)
    delays, rate = (len(d) - rows.shape[1], 0), false_alarm / len(rows)
    found = [match for row in rows if (match := search(row, d, delays, false_alarm=rate))]
    return max(found, key=lambda match: match.score).offset if found else None


def _scan(
    x: np.ndarray, d: np.ndarray, low: int, high: int, reach: float, rate: float, effort: float
) -> float | None:
    """The offset, from the shortest probe that shows one. Probes come from the shorter signal."""
    own, other, first, sign = (x, d, low, 1) if len(x) < len(d) else (d, x, -high, -1)
    lags, lengths = high - low + 1, [len(own)]
    while lengths[0] >= 2 * _FIRST_PROBE and reach:
        lengths.insert(0, max(lengths[0] // _GROWTH, _FIRST_PROBE))
    for length in lengths:
        start = _loudest(own, length)
        surface = Ambiguity(own[start : start + length], other, first + start, lags)
        widest = reach * min(1, effort / cost(length, lags, reach))
        candidates = _detect(surface, widest, rate / len(lengths))
        if not candidates:
            continue
        if not reach:
            return 0.0
        refined = [_refine(surface, own, other, first, offset) for offset in candidates]
        # What is equal on a short probe need not be on all the samples.
        best = max(height for _, height in refined)
        return sign * next(offset for offset, height in refined if height >= _TIE * best)
    return None


def _loudest(values: np.ndarray, length: int) -> int:
    """Where the loudest stretch starts. The middle, which overlaps most, is favoured."""
    total = np.append(0, np.cumsum(power(values), dtype=float))
    energy = total[length:] - total[:-length]
    return int(np.argmax(energy * (2 - np.abs(np.linspace(-1, 1, len(energy))))))


def _detect(surface: Ambiguity, max_offset: float, false_alarm: float) -> list[float]:
    """The offsets that pass the test for one path, or else the test for many. Smallest first."""
    offsets, peaks, means = surface.scan(max_offset)
    level = threshold(false_alarm / 2, surface.lags * len(offsets))
    if peaks.max() >= level:
        equals = offsets[peaks >= max(level, _STRADDLE * peaks.max())]
        return sorted({equals[np.abs(equals).argmin()], offsets[peaks.argmax()]}, key=abs)
    if len(offsets) < 16:  # too few to show what chance gives
        return []
    # The mean of k exponential scores passes 1 + sqrt(2 t / k) + t / k with a probability below
    # exp(-t). The other offsets show the mean's level, and its scatter if that is larger.
    typical, t = np.median(means), threshold(false_alarm / 2, len(offsets))
    scatter = np.quantile(np.abs(means / (typical or 1) - 1), 0.8) / 1.28
    variance = max(surface.width / min(surface.lags, len(surface.probe)), scatter**2)
    passes = means.max() > typical * (1 + np.sqrt(2 * t * variance) + t * variance)
    return [offsets[means.argmax()]] if passes else []


def _refine(
    surface: Ambiguity, own: np.ndarray, other: np.ndarray, first: int, offset: float
) -> tuple[float, float]:
    """The peak, near an offset, of the strongest lags' summed periodograms; and its height."""
    profile, length = surface.profile(offset), len(surface.probe)
    lags = np.argsort(-profile)[:16]
    lags = lags[profile[lags] >= profile.max() / 4]
    run = max(length // 16, 1)  # samples summed into one, as only nearby offsets matter
    turned = own.conj() * phasor(-offset * np.arange(len(own)))
    edges = np.arange(0, len(own), run)
    sums = [np.add.reduceat(stretch(other, first + lag, len(own)) * turned, edges) for lag in lags]
    size = fft.next_fast_len(8 * len(edges))
    spectra, shifts = power(fft.fft(sums, size)), fft.fftfreq(size, run)
    allowed = np.abs(shifts) <= 1.5 / length
    spectrum, envelope = spectra.sum(axis=0), spectra.max(axis=0)
    peak = np.argmax(spectrum * allowed)
    ridge = _equals(envelope * allowed, _RIDGE)
    if len(ridge) > 1:  # a chirp: each lag has an offset that suits it
        spectrum, peak = envelope, ridge[np.abs(offset + shifts[ridge]).argmin()]
    shift = (vertex(spectrum, int(peak)) / size + 0.5) % 1 - 0.5
    return float(offset + shift / run), float(envelope[peak])


def _equals(values: np.ndarray, ratio: float) -> np.ndarray:
    """The local maxima that are within a ratio of the highest."""
    is_peak = (values >= np.roll(values, 1)) & (values >= np.roll(values, -1))
    return np.flatnonzero(is_peak & (values >= ratio * values.max()))
