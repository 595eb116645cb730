# SPDX-License-Identifier: GPL-3.0-or-later
"""Slips: places where a radio dropped or added samples. One is found in three steps.

1. `sync.follower` sees the delay jump between two blocks, or `find_steps` sees it step.
2. `verify` compares the paths on the two sides. A slip moves every path alike, however weak. A
   fade, in which one path only takes over from another, leaves each where it was. In a still
   channel, `measure_jumps` then checks the size against the whole response.
3. `locate` finds the sample: the change point at which the channel from before stops explaining
   RX, and the channel from after begins to. The two ends of the match are found the same way.
"""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...analysis.band import Band
from ...analysis.least_squares import Fit, convolve, fit
from ...analysis.paths import find_paths
from ...analysis.window import delay_profile
from ...sync.phase_fit import Phase
from ...sync.spectra import moving_mean, power, welch
from .alignment import Alignment, Sample, Segment, shortest

_FARTHEST, _STRONG = 1024, 0.03  # lags from the strongest path, and power over its, of the others
_AROUND = 96  # lags beyond those in which weak paths are compared too
_ROWS, _NEAREST = 6, 24  # excerpts fitted on each side, and the nearest blocks that they span
_EXCERPT = 1024  # samples in each at the least: noise against fading
_MOST = 8  # paths that are compared
_MOST_OF, _MARGIN = 0.6, 0.3  # a share of them, and the part of one that decides a vote
_COMPARED = 1 << 15  # samples on each side of a jump on which a response is fitted and tried
_STILL = 0.05  # the share of RX that it may leave, to be trusted more than the paths
_PRESENT = 0.02  # a path's power in one excerpt over its mean; Rayleigh fading is seldom lower
_SAME = 0.15  # by how much two estimates of one path's delay differ, in units of the resolution
_SEARCHED = 3  # blocks on each side of a jump in which its sample is looked for
_PIECE = 65  # samples over which a fading path counts as constant
_TURN = 0.002  # cycles by which dropping whole periods of a loop must move the phase to be seen
_BEYOND_NOISE = 30  # noise variances that must be lost for samples to be left out


class _Side(NamedTuple):
    """The paths on one side of a jump."""

    delays: np.ndarray
    presence: np.ndarray  # the share of the excerpts that hold each
    resolution: float


def verify(alignment: Alignment) -> None:
    """Give each jump the size that lines up the most paths, and undo those that have none."""
    kept, moved = alignment.segments[:1], 0.0
    for after in alignment.segments[1:]:
        before = kept[-1]
        after.delay += moved
        jump = shortest(after.delay - before.delay, alignment.period)
        size = _best_jump(alignment, before, after, jump)
        after.delay += size - jump
        moved += size - jump
        if size == 0 and abs(jump) > 0.5:
            _join(before, after)
        else:
            kept.append(after)
    alignment.segments = kept


def measure_jumps(alignment: Alignment, found: Fit) -> bool:
    """Measure each segment's delay against its longer neighbour's response. Say if any changed.

    Magnitudes are blunt: speech in a room can hold the follower on an echo for a block or two, or
    let it come back a few samples off. A still channel's whole response is sharp.
    """
    segments, changed = alignment.segments, False
    for part in sorted(segments, key=lambda segment: segment.length):
        index = [other is part for other in segments].index(True)
        other = max(segments[max(index - 1, 0) : index + 2], key=lambda segment: segment.length)
        jump = part.delay - other.delay
        if abs(shortest(jump, alignment.period)) <= 0.5:
            continue
        size = _coherent_jump(alignment, part, other, found.lags)
        if shortest(size, alignment.period) == 0:
            _join(other, segments.pop(index))
        elif abs(shortest(size - jump, alignment.period)) > 0.7:
            part.delay = other.delay + size
        else:
            continue
        changed = True
    return changed


def _coherent_jump(alignment: Alignment, part: Segment, other: Segment, lags: range) -> float:
    """Fit a response beside the boundary in ``other``, and find its output in ``part``."""

    def nearest(segment: Segment, toward: Segment) -> Segment:
        is_before = segment.start < toward.start
        start = max(segment.stop - _COMPARED, segment.start) if is_before else segment.start
        return replace(segment, start=start, stop=min(start + _COMPARED, segment.stop))

    own, known, jump = nearest(part, other), nearest(other, part), part.delay - other.delay
    data = replace(alignment, segments=[known]).sample(lags)
    found, d = fit(data, lags), alignment.d(own, own.start, own.stop)
    reach, peaks = int(min(_AROUND * 4, (alignment.period - 1) // 2)), []
    for centre in (0, round(jump)):
        wide = range(lags.start + centre - reach, lags.stop + centre + reach)
        y = convolve(alignment.x(known, own.start, own.stop, wide), found.h[0])
        sums = power(convolve(y, d[::-1].conj()))[::-1]
        energy = power(y[reach:][: len(d)]).sum() * power(d).sum() + 1e-30
        peaks.append((sums.max() / energy, centre - reach + int(sums.argmax())))
    likeness, size = max(peaks)
    is_still = found.noise_var < _STILL * power(data.d[data.mask]).mean()
    if is_still and (size == 0 or likeness > 0.5):
        return size
    return jump


def prune(alignment: Alignment) -> None:
    """Join neighbours with one delay, unless the phase of a loop in a still channel steps."""
    kept = alignment.segments[:1]
    for after in alignment.segments[1:]:
        turn, jump = kept[-1].turn(after), after.delay - kept[-1].delay
        stepped = alignment.ref.loop and not alignment.fading and abs(turn - round(turn)) > _TURN
        if stepped or abs(shortest(jump, alignment.period)) > 0.5:
            kept.append(after)
        else:
            _join(kept[-1], after)
    alignment.segments = kept


def _best_jump(alignment: Alignment, before: Segment, after: Segment, jump: float) -> float:
    """The shift that takes the most paths of ``before`` to those of ``after``. Zero wins a tie."""
    if abs(jump) <= 0.5:  # only the phase stepped
        return jump
    old, new = _paths_near(alignment, before, -1), _paths_near(alignment, after, 1)
    shifts = shortest(jump + np.subtract.outer(new.delays, old.delays).ravel(), alignment.period)
    # An excerpt may reach across the slip, so a path that few of them hold counts less.
    weights = np.sqrt(np.outer(new.presence, old.presence)).ravel()
    resolution = old.resolution
    blur = min(_SAME * resolution, abs(jump) / 3)

    def votes(shift: float) -> float:
        """How many pairs of an old and a new path lie this far apart."""
        misses = shortest(shifts - shift, alignment.period)
        return float(weights @ np.exp(-0.5 * (misses / blur) ** 2))

    # In fading the follower's jump may be off by the distance between two paths. Of many shifts
    # one lines up a few paths by chance, so one that is far from that jump must line up most.
    most = max(_MOST_OF * min(old.presence.sum(), new.presence.sum()), 1.5)
    rivals = [shift for shift in shifts if abs(shift - jump) < resolution or votes(shift) > most]
    best = max([jump, *rivals], key=lambda shift: votes(shift) - _MARGIN * (shift != jump))
    return 0.0 if votes(0) > max(votes(best) - _MARGIN, 0.5) or abs(best) < 0.5 else float(best)


def _paths_near(alignment: Alignment, segment: Segment, side: int) -> _Side:
    """The paths near the start (+1) or the end (-1) of a segment."""
    own = replace(alignment, segments=[segment])

    def excerpts(lags: range) -> Sample:
        size = min(max(alignment.span, _EXCERPT, 4 * len(lags)), segment.length)
        room = min(segment.length - size, _NEAREST * alignment.block)
        steps = np.linspace(0, room, min(room // size + 1, _ROWS)).astype(int)
        starts = segment.start + steps if side > 0 else segment.stop - size - steps
        return own.excerpts([(0, at) for at in starts], size, lags)

    count = int(min(2 * _FARTHEST, alignment.period))
    wide = range(-(count // 2), count - count // 2)
    profile = delay_profile(excerpts(wide))
    strong = wide.start + np.flatnonzero(profile > _STRONG * profile.max() + 4 * np.median(profile))
    low, high = strong.min(initial=0) - _AROUND, strong.max(initial=0) + _AROUND
    lags = range(max(low, wide.start), min(high, wide.stop))
    if segment.length < 2 * len(lags):
        return _Side(np.zeros(0), np.zeros(0), 1.0)
    data = excerpts(lags)
    found, spectrum = fit(data, lags, each_row=True), welch(data.x, 256)
    band, (rows, size) = Band.of(spectrum, alignment.period), data.d.shape
    noise = found.noise_var / (size * spectrum.mean() + 1e-30) / np.sqrt(rows)
    paths = find_paths(found.h, band, noise, most=_MOST)
    powers = power(found.h @ paths.pulses)
    presence = np.mean(powers > _PRESENT * powers.mean(axis=0), axis=0)
    return _Side(lags.start + paths.delays, presence, band.resolution)


def _join(kept: Segment, other: Segment) -> None:
    """Extend a segment over its neighbour, with that one's phase but not its delay."""
    before, after = sorted((kept, other), key=lambda segment: segment.start)
    old, new = before.phase, after.phase.plus(-round(before.turn(after)))
    knots, cycles = np.append(old.knots, new.knots), np.append(old.cycles, new.cycles)
    kept.start, kept.stop, kept.phase = (
        before.start,
        after.stop,
        Phase(old.frequency, knots, cycles),
    )


def locate(alignment: Alignment, found: Fit, lags: np.ndarray, limits: tuple[int, int]) -> None:
    """Move the ends of the segments to their samples, within ``limits``.

    ``found`` is the response of a still channel, and ``lags`` are the paths of a fading one.
    """
    reach, segments = _SEARCHED * alignment.block, alignment.segments

    def gain(segment: Segment, start: int, stop: int) -> np.ndarray:
        """The running sum of the power that a segment's channel explains."""
        if stop <= start:
            return np.zeros(1)
        each = (
            _heard(alignment, segment, start, stop, lags)
            if alignment.fading
            else _explained(alignment, segment, start, stop, found)
        )
        return np.cumsum(np.append(0, each))

    def edge(segment: Segment, inner: int, outer: int) -> int:
        """Go from ``inner`` toward ``outer``, and stop where the channel has explained most."""
        far = int(np.clip(outer, inner - 16 * reach, inner + 16 * reach))
        if alignment.fading:  # no fixed response could tell
            return outer if abs(outer - inner) <= reach else inner
        sums = gain(segment, *sorted((inner, far)))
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
        cut = low + int(np.argmax(gain(before, low, high) - gain(after, low, high)))
        declared = [gap.sample for gap in alignment.rx.capture.gaps if low <= gap.sample <= high]
        before.stop = after.start = min(declared, key=lambda at: abs(at - cut), default=cut)
    first, last = segments[0], segments[-1]
    first.start = edge(
        first, max(first.start + _inset(first, alignment.block), limits[0]), limits[0]
    )
    last.stop = edge(last, min(last.stop - _inset(last, alignment.block), limits[1]), limits[1])


def _inset(segment: Segment, count: int) -> int:
    """So many samples, but no more than reach to the middle of a segment."""
    return max(min(count, (segment.stop - segment.start) // 2), 0)


def _explained(
    alignment: Alignment, part: Segment, start: int, stop: int, found: Fit
) -> np.ndarray:
    """By how much a fixed response lowers the power of each sample."""
    d = alignment.d(part, start, stop)
    y = convolve(alignment.x(part, start, stop, found.lags), found.h[0])
    return (power(d) - power(d - y)) * alignment.valid(part, start, stop, found.lags)


def _heard(
    alignment: Alignment, part: Segment, start: int, stop: int, lags: np.ndarray
) -> np.ndarray:
    """The power of RX that lies at these lags around each sample, whatever their gains."""
    span = range(lags.min(), lags.max() + 1)
    x, d = alignment.x(part, start, stop, span), alignment.d(part, start, stop)
    products = (d * x[span[-1] - lag :][: len(d)].conj() for lag in lags)
    return np.sum([power(moving_mean(row, _PIECE)) for row in products], axis=0)
