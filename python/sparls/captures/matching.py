# SPDX-License-Identifier: GPL-3.0-or-later
"""A first, rough alignment: try sample rates, follow each match, and keep one that is real."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import fft

from . import chirps, evidence, response, timing
from .acquire import Match, acquire, overlap
from .alignment import Alignment, Segment
from .signals import Progress, Signal, chunks, flattened, power
from .walk import Track, walk

# Ratios of sample rates that are tried, with their inverses, before files are called unrelated.
_RATIOS = (2, 4, 1.25, 1.5, 2.5, 3, 5, 8, 10, 4 / 3, 1.2, 1.024, 48 / 44.1, 2.4 / 2.048)
# The share of RX that one fixed response may leave, where single blocks show no match.
_LEFT = 0.2
# The share of REF's power by which its periods may differ, as they do after rounding.
_EQUAL = 1e-3
# Samples between the places that excerpts may be taken from, so that they cover all of a sweep.
_LIVE = 4096


def find(ref: Signal, rx: Signal, near: int, progress: Progress) -> tuple[Alignment, Track]:
    """Match at the stated sample rates, then at equal ones, and then at the usual ratios."""
    rates = ref.capture.sample_rate, rx.capture.sample_rate
    stated = rates[0] / rates[1] if rates[0] and rates[1] else 1.0
    likely = list(dict.fromkeys((stated if 1e-4 < abs(math.log(stated)) < 5 else 1.0, 1.0)))
    guesses = [ref.length / rx.length, *(step for r in _RATIOS for step in (r, 1 / r))]
    guesses = [step for step in guesses if 0.1 <= step <= 10 and ref.length / step > 1024]
    for index, step in enumerate(likely + guesses):
        view = replace(ref, step=step)
        usual = index < len(likely)
        if usual:
            matches = acquire(view, rx, near, progress)
        else:
            progress("trying other rates", (index - len(likely)) / len(guesses))
            matches = (m for m in acquire(view, rx, near, quick=True) if m.confirmed > 0.6)
        for match in matches:
            side = replace(rx, conjugate=match.swapped)
            if found := _follow(view, side, match, progress, likely=usual):
                return found
    raise evidence.unrelated(ref, rx)


def _follow(
    ref: Signal, rx: Signal, match: Match, progress: Progress, *, likely: bool
) -> tuple[Alignment, Track] | None:
    """Return the alignment that a match leads to, if it is more than chance."""
    period = _loop_period(ref) if ref.loop else _repetition(ref)
    chirp = chirps.is_chirp(ref, period)
    if chirp:
        match = chirps.refined(ref, rx, match, period)
    blocks = walk(ref, rx, match, period, progress, least=round(period) if chirp else 0)
    followed = _from_blocks(ref, rx, blocks, period), blocks
    related = evidence.is_related(followed[0])
    first, last = overlap(ref, rx, match.delay)
    sparse = followed[0].length * (1 - blocks.lost) < 0.7 * (last - first)
    if likely and (sparse or not related) and last - first > 0.5 * min(ref.length, rx.length):
        # A block of a slow sweep is nearly a tone, and shows no delay. The whole sweep does.
        starts = np.unique(np.linspace(first, last - blocks.size, 64).astype(np.int64))
        ones, cycles = np.ones(len(starts)), match.frequency * starts
        held = Track(
            blocks.size, starts, match.delay * ones, cycles, match.frequency * ones, ones, ones, 0
        )
        whole = _from_blocks(ref, rx, held, period), held
        left = _left(whole[0])
        if left < _LEFT and not (related and left > 2 * _left(followed[0])):
            return whole
    return followed if related else None


def _left(alignment: Alignment) -> float:
    """Return the share of RX that a fixed response does not explain."""
    data = response.take(alignment, response.reach(alignment))
    return response.choose_window(data).noise_var / (power(data.d[data.mask]).mean() + 1e-30)


def _loop_period(ref: Signal) -> float:
    """Return the length of a REF that loops, or a part of it if it holds several equal periods."""
    length, period = len(ref.capture), _repetition(replace(ref, step=1.0))
    if np.isinf(period) or length % period:
        return ref.length
    plain = replace(ref, step=1.0)
    change = sum(
        power(plain.read(start, stop - start) - plain.read(start + period, stop - start)).sum()
        for start, stop in chunks(0, length)
    )
    return period / ref.step if change < _EQUAL * length else ref.length


def _repetition(ref: Signal) -> float:
    """Return the period of a REF that holds the same samples several times over, or infinity."""
    count = int(min(ref.length, 1 << 17))
    x = flattened(ref.read(ref.loud(count), count))
    size = fft.next_fast_len(2 * count)
    lags = np.abs(fft.ifft(power(fft.fft(x, size)))[: count // 2 + 1])
    energy = np.cumsum(power(x), dtype=float)
    shared = np.sqrt(energy[::-1] * (energy[-1] - np.append(0, energy[:-1])))[: len(lags)]
    likeness = lags / (shared + 0.01 * energy[-1])
    likeness[: max(int(np.argmax(likeness < 0.5)), 8)] = 0
    if likeness.max() < 0.9:
        return math.inf
    return float(np.argmax(likeness > 0.97 * likeness.max()))


def _from_blocks(ref: Signal, rx: Signal, blocks: Track, period: float) -> Alignment:
    """Make a first alignment of the blocks that matched."""
    middles = blocks.starts + blocks.size / 2
    groups = (blocks.runs - blocks.runs.min()).astype(int)
    origin = int(blocks.starts[0])
    drift, delays, error = timing.common_slope(
        middles - origin, blocks.delays, blocks.weights, groups
    )
    if abs(drift) < 4 * error or abs(drift) * (middles[-1] - middles[0]) < 0.25:
        drift = 0.0
        delays = np.rint(
            np.bincount(groups, blocks.weights * blocks.delays)
            / np.bincount(groups, blocks.weights)
        )
    segments = []
    for group in np.unique(groups):
        own = groups == group
        starts, frequency, far = blocks.starts[own], blocks.frequencies[own], rx.length
        knots = np.concatenate([[middles[own][0] - far], middles[own], [middles[own][-1] + far]])
        cycles = np.pad(blocks.cycles[own], 1, "edge")
        cycles[[0, -1]] += frequency[[0, -1]] * [-far, far]
        stop = int(starts[-1]) + blocks.size
        segments.append(Segment(int(starts[0]), stop, float(delays[group]), knots, cycles))
    # The blocks on either side of a slip may have it in them; keep them out of the first fit.
    for before, after in pairwise(segments):
        before.stop -= min(blocks.size // 2, (before.stop - before.start) // 3)
        after.start += min(blocks.size // 2, (after.stop - after.start) // 3)
    each = max(blocks.size // _LIVE, 1)
    live = blocks.starts[:, None] + (2 * np.arange(each) + 1) * blocks.size // (2 * each)
    return Alignment(ref, rx, segments, period, origin, np.sort(live.ravel()), drift)
