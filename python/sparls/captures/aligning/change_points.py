# SPDX-License-Identifier: GPL-3.0-or-later
"""The sample of each slip, and of the two ends of the match, by cumulative sums (CUSUM).

    slip = argmax_k sum_{n < k} (e_before[n] - e_after[n])

where e[n] is the power of RX's sample n that a segment's channel explains. At an end, and across
a pause, there is only one channel, and its sum falls once REF has gone.
"""

from itertools import pairwise

import numpy as np

from ...analysis.least_squares import Fit, convolve
from ...sync.spectra import moving_mean, power
from .alignment import Alignment, Segment

_SEARCHED = 3  # blocks on each side of a jump in which its sample is looked for
_PIECE = 65  # samples over which a fading path counts as constant
_BEYOND_NOISE = 30  # noise variances that must be lost for samples to be left out


def locate(alignment: Alignment, found: Fit, lags: np.ndarray, limits: tuple[int, int]) -> None:
    """Move the ends of the segments to their samples, within ``limits``.

    ``found`` is the response of a still channel, and ``lags`` are the paths of a fading one.
    """
    reach, segments = _SEARCHED * alignment.block, alignment.segments

    def cusum(segment: Segment, start: int, stop: int) -> np.ndarray:
        """The running sum of the power that a segment's channel explains."""
        if stop <= start:
            return np.zeros(1)
        where = alignment, segment, start, stop
        each = _power_at_lags(*where, lags) if alignment.fading else _explained(*where, found)
        return np.cumsum(np.append(0, each))

    def edge(segment: Segment, inner: int, outer: int) -> int:
        """Go from ``inner`` toward ``outer``, and stop where the channel has explained most."""
        far = int(np.clip(outer, inner - 16 * reach, inner + 16 * reach))
        if alignment.fading:  # no fixed response could tell
            return outer if abs(outer - inner) <= reach else inner
        sums = cusum(segment, *sorted((inner, far)))
        sums = sums if outer > inner else sums[-1] - sums[::-1]
        if sums[-1] > sums.max() - _BEYOND_NOISE * found.noise_var:
            return outer
        return inner + int(np.sign(outer - inner) * np.argmax(sums))

    for before, after in pairwise(segments):
        low, high = before.stop - _inset(before, reach), after.start + _inset(after, reach)
        if high - low > 4 * reach:  # REF was not heard in between
            stop, start = edge(before, low, high), edge(after, high, low)
            if stop < start:
                before.stop, after.start = stop, start
                continue
            low, high = max(start - reach, low), min(start + reach, high)
        cut = low + int(np.argmax(cusum(before, low, high) - cusum(after, low, high)))
        declared = [gap.sample for gap in alignment.rx.capture.gaps if low <= gap.sample <= high]
        before.stop = after.start = min(declared, key=lambda at: abs(at - cut), default=cut)
    first, last = segments[0], segments[-1]
    low, high = limits
    first.start = edge(first, max(first.start + _inset(first, alignment.block), low), low)
    last.stop = edge(last, min(last.stop - _inset(last, alignment.block), high), high)


def _inset(segment: Segment, count: int) -> int:
    """So many samples, but no more than reach to the middle of a segment."""
    return max(min(count, segment.length // 2), 0)


def _explained(
    alignment: Alignment, part: Segment, start: int, stop: int, found: Fit
) -> np.ndarray:
    """By how much a fixed response lowers the power of each sample."""
    d = alignment.d(part, start, stop)
    y = convolve(alignment.x(part, start, stop, found.lags), found.h[0])
    return (power(d) - power(d - y)) * alignment.valid(part, start, stop, found.lags)


def _power_at_lags(
    alignment: Alignment, part: Segment, start: int, stop: int, lags: np.ndarray
) -> np.ndarray:
    """The power of RX that lies at these lags around each sample, whatever their gains."""
    span = range(lags.min(), lags.max() + 1)
    x, d = alignment.x(part, start, stop, span), alignment.d(part, start, stop)
    products = (d * x[span[-1] - lag :][: len(d)].conj() for lag in lags)
    return np.sum([power(moving_mean(row, _PIECE)) for row in products], axis=0)
