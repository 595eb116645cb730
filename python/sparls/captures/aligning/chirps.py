# SPDX-License-Identifier: GPL-3.0-or-later
"""The carrier offset of a chirp or a Zadoff-Chu sequence, which a correlation takes for delay.

If it repeats, the phase from one period to the next gives the offset, but for whole spectral lines.
Those show only where a chirp starts over. If it is one short word, they show at its ends and at the
edges of its band: too little for a correlation's peak, but plainly in a least-squares residual.
"""

from dataclasses import replace

import numpy as np
from scipy import fft

from ...analysis.least_squares import Excerpts
from ...analysis.offsets import fit_offsets
from ...sync.ambiguity import Ambiguity
from ...sync.oscillator import phasor
from ...sync.search import MAX_OFFSET
from ...sync.spectra import bands, colour, flattened, in_band, power
from ..cleaning import Signal
from .acquisition import Match
from .alignment import Alignment, overlap

# The longest period that is handled; the cost grows with it.
_LONGEST = 1 << 17
# How well REF, moved by one spectral line, must match itself at some delay.
_ALIKE = 0.7
# The most that a chirp's peak power exceeds its mean by, with a taper and some silence.
_CREST = 10
# The periods that the phase is measured over, and the offsets that are tried at once.
_PERIODS, _TRIED = 8, 32
# The lags that may explain a period; many more would explain the wrong offsets too.
_LAGS = 64
# Offsets are equally good within this share of the residual, plus the noise of so many lines.
_TIE, _TIE_LINES = 0.005, 16
# Of a word: the offsets that are fitted, smallest first, and the least score of one over the best.
_RIVALS, _RIVAL = 32, 0.25
# The share of the match's residual that a rival must leave to replace it.
_BETTER = 0.85


def is_chirp(ref: Signal, period: float) -> bool:
    """Say whether REF repeats, and a carrier offset does to it what a delay does."""
    return _likeness(ref, period) > _ALIKE


def is_ambiguous(alignment: Alignment) -> bool:
    """Say whether the offset that was found is one of many that fit as well."""
    if not alignment.frequency_offset:  # One clock, which is the likeliest by far.
        return False
    period = alignment.period
    if np.isinf(period):
        ref, (first, last) = alignment.ref, alignment.ref.active
        if not is_chirp(ref, last - first):
            return False
        powers = power(ref.read(first, last - first))
        return bool(powers.max() < _CREST * powers.mean())  # One loud moment is no chirp.
    tie = (_TIE + _TIE_LINES / period) * alignment.noise_var + 0.1 / period
    return 1 - _likeness(alignment.ref, period) ** 2 < tie


def _likeness(ref: Signal, period: float) -> float:
    """Return how well one period matches itself at any delay, when moved by one spectral line."""
    if period > _LONGEST or not ref.capture.is_complex:
        return 0.0
    count = round(period)
    lines = _lines(ref, ref.loud(count), count)
    products = fft.fftshift(lines * np.roll(lines, 1).conj())
    return float(np.abs(fft.fft(products, 4 * count)).max() / (power(lines).sum() + 1e-30))


def _lines(ref: Signal, start: int, count: int) -> np.ndarray:
    """Return the spectrum of one period, with its mean, which is a line like the others."""
    return fft.fft(ref.read(start, count) + ref.levels.mean / ref.rms)


def refined(ref: Signal, rx: Signal, match: Match, period: float) -> Match:
    """Return the match with the smallest offset that holds over whole periods."""
    first, last = overlap(ref, rx, match.delay)
    count = round(period)
    periods = min((last - first) // count, _PERIODS)
    if periods < 2:
        return match
    start = int(np.clip(match.start, first, last - periods * count))
    rows = rx.read(start, periods * count).reshape(periods, count)
    turns = (rows[1:] * rows[:-1].conj()).sum(axis=1)
    fraction = float(np.angle(turns.sum())) / (2 * np.pi)
    row = int(np.argmax(np.abs(turns)))  # A period with no slip in it.
    start += row * count
    heard = fft.fft(rows[row] * phasor(-fraction * np.arange(count) / count))
    sent = _lines(ref, start - match.delay, count)
    inverse = sent.conj() / (power(sent) + 1e-3 * power(sent).mean())

    width = min(_LAGS, count // 2)

    def explain(line: int) -> tuple[float, int]:
        """Return what a short response leaves, and its strongest lag."""
        moved = np.roll(heard, -line)
        lag = int(np.argmax(power(fft.ifft(moved * sent.conj()))))
        near = (np.arange(count) - lag + width // 3) % count < width
        left = moved - sent * fft.fft(fft.ifft(moved * inverse) * near)
        left[[0, -line % count]] = 0  # Either radio may have DC of its own.
        return float(power(left).sum()), (lag + count // 2) % count - count // 2

    best, reach = 0, int(MAX_OFFSET * count) + 1
    while reach:
        stride = -(-2 * reach // _TRIED)
        lines = best + stride * np.arange(-(reach // stride), reach // stride + 1)
        lefts = np.array([explain(line)[0] for line in lines])
        tie = (_TIE + _TIE_LINES / count) * lefts.min() + 0.1 * power(heard).sum() / count
        good = lines[lefts <= lefts.min() + tie]
        best, reach = int(good[np.argmin(np.abs(good + fraction))]), stride - 1
    delay = match.delay + explain(best)[1]
    return replace(match, start=start, delay=delay, offset=(best + fraction) / count)


def resolved(ref: Signal, rx: Signal, match: Match) -> Match:
    """Return the peak of a word's cross-ambiguity function at which a response fits best."""
    count = int(ref.length)
    x, d = ref.read(0, count), rx.read(match.delay - count, 3 * count)
    own = colour(x, bands(count))
    surface = Ambiguity(flattened(x, own), flattened(d, own, MAX_OFFSET), 0, 2 * count)
    scores, offsets = surface.envelope(MAX_OFFSET)
    tall = np.argsort(-scores)[: np.count_nonzero(scores > _RIVAL * scores.max())]
    lines, first = np.unique(np.rint((offsets[tall] - match.offset) * count), return_index=True)
    rivals = tall[first[lines != 0]]  # the best lag at each other spectral line
    rivals = rivals[np.argsort(np.abs(offsets[rivals]))[:_RIVALS]]
    if not len(rivals):
        return match
    places, offsets = np.append(count, rivals), np.append(match.offset, offsets[rivals])
    lags = range(-(count // 16), count // 8)
    inner = np.arange(lags[-1], count + lags[0])  # the samples that the word alone explains
    rows = d[places[:, None] + inner]
    data = Excerpts(np.tile(x, (len(rows), 1)), rows, np.ones(rows.shape, bool), lags)
    offsets, turned, found = fit_offsets(data, offsets)
    left = in_band(found.residual, x) / (in_band(turned.d, x) + 1e-30)
    best = int(left.argmin())
    if left[best] >= _BETTER * left[0]:
        return match
    delay = match.delay - count + int(places[best])
    return replace(match, start=max(delay, 0), delay=delay, offset=float(offsets[best]))
