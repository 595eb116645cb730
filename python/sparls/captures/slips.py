# SPDX-License-Identifier: GPL-3.0-or-later
"""Check each slip against the paths on both sides of it.

The walk follows the strong paths, so one that takes over from another looks like a jump. A true
slip moves every path alike, however weak; a fade leaves each where it was.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from . import response
from .alignment import Alignment, Segment
from .pursuit import pursue
from .signals import power, regrid, spectrum

# The largest jump that is taken for a possible pair of paths, and the lags seen beyond the pair.
_WIDEST, _AROUND = 2048, 96
# The blocks fitted on each side, and the nearest blocks that they are spread over.
_ROWS, _NEAREST = 5, 24
# The most paths that are compared, and the weakest relative to the strongest.
_MOST, _DEPTH = 8, 1e-4
# How far a path must stand above the median tap of one block; several blocks need less.
_CLEAR = 12
# Samples by which two sightings of one path may differ.
_SAME = 0.3
# Samples over which a fading path is constant when a slip is placed, and the blocks searched.
_PIECE, _SEARCHED = 64, 4


def review(alignment: Alignment, block: int) -> None:
    """Give each slip the size that lines up the most paths, and remove those that have none."""
    kept, moved = alignment.segments[:1], 0.0
    for after in alignment.segments[1:]:
        after.delay += moved
        before = kept[-1]
        jump = _nearest(after.delay - before.delay, alignment.period)
        better = _best_jump(alignment, before, after, jump, block)
        after.delay += better - jump
        moved += better - jump
        if better == 0 and jump != 0:
            before.absorb(after)
        else:
            kept.append(after)
    alignment.segments = kept


def place(alignment: Alignment, before: Segment, after: Segment, block: int) -> None:
    """Move a slip of a fading channel to where the paths' power changes sides."""
    if after.start - before.stop > _SEARCHED * block:
        return
    lags = _lags(alignment, 0)
    delays = np.concatenate(
        [
            _paths(alignment, before, lags, block, at_end=True),
            _paths(alignment, after, lags, block, at_end=False),
        ]
    )
    if not len(delays):
        return
    taps = np.unique(np.rint(delays).astype(int))
    low = max(before.stop - _SEARCHED * block, (before.start + before.stop) // 2)
    high = min(after.start + _SEARCHED * block, (after.start + after.stop) // 2)
    old, new = (_heard(alignment, part, low, high, taps) for part in (before, after))
    before.stop = after.start = low + int(np.argmax(np.cumsum(old - new)))


def _heard(
    alignment: Alignment, segment: Segment, start: int, stop: int, taps: np.ndarray
) -> np.ndarray:
    """Return the power of RX that lies in these taps, around each sample."""
    lags = range(taps[0], taps[-1] + 1)
    x, d = alignment.x(segment, start, stop, lags), alignment.d(segment, start, stop)
    products = (d * x[lags[-1] - tap :][: len(d)].conj() for tap in taps)
    return np.sum([power(uniform_filter1d(row, _PIECE)) for row in products], axis=0, dtype=float)


def _nearest(shift: Any, period: float) -> Any:
    """Return the smallest of the shifts that differ by whole periods."""
    return shift if np.isinf(period) else (shift + period / 2) % period - period / 2


def _lags(alignment: Alignment, jump: float) -> range:
    count = int(min(abs(jump) + 2 * _AROUND, alignment.period))
    first = round(jump / 2) - count // 2
    return range(first, first + count)


def _best_jump(
    alignment: Alignment, before: Segment, after: Segment, jump: float, block: int
) -> float:
    """Return the shift that takes the most paths of `before` to those of `after`."""
    if not 2 * _SAME < abs(jump) <= _WIDEST:
        return jump
    lags = _lags(alignment, jump)
    old = _paths(alignment, before, lags, block, at_end=True)
    new = _paths(alignment, replace(after, delay=after.delay - jump), lags, block, at_end=False)
    shifts = _nearest(np.subtract.outer(new, old).ravel(), alignment.period)

    def votes(shift: float) -> int:
        return int(np.count_nonzero(np.abs(shifts - shift) < _SAME))

    best = max([0.0, *np.rint(shifts)], key=votes)
    # The walk's own jump is known to a fraction of a sample only.
    own = max(votes(shift) for shift in (jump, np.floor(jump), np.ceil(jump)) if shift)
    # Of many shifts one may line up a pair by chance; zero is only one.
    return float(best) if votes(best) > max(own, 1) + (best != 0) else jump


def _paths(
    alignment: Alignment, segment: Segment, lags: range, block: int, *, at_end: bool
) -> np.ndarray:
    """Return the lags of the paths near one end of a segment, however they fade."""
    size = min(max(block // 2, 4 * len(lags)), segment.stop - segment.start)
    if size < 2 * len(lags):
        return np.zeros(0)
    room = min(segment.stop - segment.start - size, _NEAREST * block)
    steps = np.linspace(0, room, min(room // size + 1, _ROWS)).astype(int)
    rows, density = [], np.zeros(32)
    for start in segment.stop - size - steps if at_end else segment.start + steps:
        where = segment, int(start), int(start) + size
        x, mask = alignment.x(*where, lags), alignment.valid(*where, lags)
        data = response.Excerpts(x[None], (alignment.d(*where) * mask)[None], mask[None], lags, [])
        rows.append(response.fit(data, lags).h)
        density += spectrum(x, len(density))
    if not density.any():
        return np.zeros(0)
    bins = fft.next_fast_len(2 * len(lags))
    weight = regrid(np.minimum(density / density.mean(), 1) ** 2, bins)
    lines = fft.fft(np.array(rows, complex), bins)
    heights = power(fft.ifft(lines * weight / weight.mean())[:, : len(lags)]).mean(axis=0)
    floor = float(np.median(heights)) * (3 + _CLEAR / len(rows))
    delays = pursue(
        lines,
        weight,
        len(lags),
        floor=floor,
        depth=_DEPTH,
        spacing=0.8 / weight.mean(),
        limit=_MOST,
    )[0]
    return lags.start + delays
