# SPDX-License-Identifier: GPL-3.0-or-later
"""Check each slip against the paths on both sides of it.

The walk follows the strong paths, so one that takes over from another looks like a jump. A true
slip moves every path alike, however weak; a fade leaves each where it was.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from .alignment import Alignment, Segment
from .sightings import SAME, paths_near
from .signals import power

# The largest jump that is taken for a possible pair of paths, and the lags seen beyond the pair.
_WIDEST, _AROUND = 2048, 96
# Where as many paths line up either way, how much more power must do so for a slip to stand.
_CARRIED = 2
# The share of the paths that a jump must line up, if it is not the one that the walk made.
_NEARLY_ALL = 0.6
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
            paths_near(alignment, before, lags, block, at_end=True)[0],
            paths_near(alignment, after, lags, block, at_end=False)[0],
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
    if abs(jump) > _WIDEST:
        return jump
    lags = _lags(alignment, jump)
    unmoved = replace(after, delay=after.delay - jump)
    old, last, blur = paths_near(alignment, before, lags, block, at_end=True)
    new, first, _ = paths_near(alignment, unmoved, lags, block, at_end=False)
    small = abs(jump) <= 2 * SAME  # Only the phase has jumped, or the walk has missed a slip.
    same = SAME * blur if small else min(SAME * blur, abs(jump) / 2)
    shifts = _nearest(np.subtract.outer(new, old).ravel(), alignment.period)

    def votes(shift: float) -> int:
        return int(np.count_nonzero(np.abs(shifts - shift) < same))

    def carried(shift: float) -> float:
        """The power that the nearest blocks on the two sides share."""
        return float(np.outer(first, last).ravel() @ (np.abs(shifts - shift) < same))

    def exact(shift: float) -> int:
        return int(np.count_nonzero(np.abs(shifts - shift) < SAME))

    # The walk's own jump is known to a fraction of a sample only.
    nearby = [shift for shift in (jump, np.floor(jump), np.ceil(jump)) if shift or small]
    walked = max(nearby, key=votes)
    own, best = votes(walked), max([0.0, *np.rint(shifts)], key=exact)
    # Of many shifts, one lines up a few paths by chance. So it must line up nearly all, exactly.
    if best and exact(best) > max(own, votes(0), 1, _NEARLY_ALL * max(len(old), len(new))):
        return float(best)
    if small:
        return jump
    # Where a path dies out or is born, a slip by just the distance between two is the less likely.
    if votes(0) == own and _CARRIED * carried(0) > carried(walked):
        return 0.0
    return 0.0 if votes(0) > max(own, 1) else jump
