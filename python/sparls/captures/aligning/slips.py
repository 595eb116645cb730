# SPDX-License-Identifier: GPL-3.0-or-later
"""Slips: places where a radio dropped or added samples.

When RX loses n samples, the delay of every path jumps by -n, and a new segment begins.

1. `following` proposes the jumps: wherever the delay profile fits best at another delay. A long
   jump must also stand out from all other delays.
2. `vote_on_jumps` drops a jump that is at once taken back. For the others it compares the paths on
   the two sides. A slip moves them all alike, however weak. A fade, in which one path only takes
   over from another, leaves each where it was.
3. `match_responses` checks each size again with the whole response, if the channel is still.
4. `join_equal` removes the boundaries at which, after all this, nothing happens.
5. `change_points` moves those that are left from a block to a sample.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...analysis.band import Band
from ...analysis.least_squares import Fit, convolve, fit
from ...analysis.paths import find_paths
from ...analysis.window import delay_profile
from ...sync.phase_fit import Phase
from ...sync.spectra import power, welch
from .alignment import Alignment, Sample, Segment, shortest

_NO_JUMP, _OTHER_SIZE = 0.5, 0.7  # samples: a smaller jump is none; sizes further apart differ
_BRIEF = 2  # blocks; a longer stay at another delay is put to the vote
_FARTHEST, _STRONG = 1024, 0.03  # lags from the strongest path, and power over its, of the others
_AROUND = 96  # lags beyond those in which weak paths are compared too
_ROWS, _NEAREST = 6, 24  # excerpts fitted on each side, and the nearest blocks that they span
_EXCERPT = 1024  # samples in each at the least: noise against fading
_MOST = 8  # paths that are compared
_MOST_OF, _MARGIN = 0.6, 0.3  # a share of them, and the part of one that decides a vote
_COMPARED = 1 << 15  # samples on each side of a jump on which a response is fitted and tried
_STILL = 0.05  # the share of RX that it may leave, to be trusted more than the paths
_ALIKE = 0.5  # the squared correlation of its output with RX that may resize a jump
_PRESENT = 0.02  # a path's power in one excerpt over its mean; Rayleigh fading is seldom lower
_SAME = 0.15  # by how much two estimates of one path's delay differ, in units of the resolution
_TURN = 0.002  # cycles by which dropping whole periods of a loop must move the phase to be seen


class _Side(NamedTuple):
    """The paths on one side of a jump."""

    delays: np.ndarray
    presence: np.ndarray  # the share of the excerpts that hold each
    resolution: float


def vote_on_jumps(alignment: Alignment) -> None:
    """Give each jump the size that lines up the most paths, and undo those that have none."""
    segments = _without_excursions(alignment)
    kept = segments[:1]
    correction = 0.0  # the follower went on from each wrong jump, so later delays share its error
    for after in segments[1:]:
        before = kept[-1]
        after.delay += correction
        jump = shortest(after.delay - before.delay, alignment.period)
        size = _best_jump(alignment, before, after, jump)
        after.delay += size - jump
        correction += size - jump
        if size == 0 and abs(jump) > _NO_JUMP:
            _join(before, after)
        else:
            kept.append(after)
    alignment.segments = kept


def _without_excursions(alignment: Alignment) -> list[Segment]:
    """Join the neighbours of a brief segment if they have one delay.

    No radio drops samples and adds as many a moment later. A short fade looks like that, and leaves
    too few samples for a vote.
    """

    def jumps(before: Segment, after: Segment) -> bool:
        return abs(shortest(after.delay - before.delay, alignment.period)) > _NO_JUMP

    kept: list[Segment] = []
    for after in alignment.segments:
        is_brief = len(kept) > 1 and kept[-1].length <= _BRIEF * alignment.block
        if is_brief and jumps(kept[-1], after) and not jumps(kept[-2], after):
            kept.pop()
            _join(kept[-1], after)
        else:
            kept.append(after)
    return kept


def match_responses(alignment: Alignment, found: Fit) -> bool:
    """Measure each segment's delay against its longer neighbour's response. Say if any changed.

    Magnitudes are blunt: speech in a room can hold the follower on an echo for a block or two, or
    let it come back a few samples off. A still channel's whole response is sharp.
    """
    segments, changed = alignment.segments, False
    for part in sorted(segments, key=lambda segment: segment.length):
        index = [other is part for other in segments].index(True)
        other = max(segments[max(index - 1, 0) : index + 2], key=lambda segment: segment.length)
        jump = part.delay - other.delay
        if abs(shortest(jump, alignment.period)) <= _NO_JUMP:
            continue
        size = _coherent_jump(alignment, part, other, found.lags)
        if shortest(size, alignment.period) == 0:
            _join(other, segments.pop(index))
        elif abs(shortest(size - jump, alignment.period)) > _OTHER_SIZE:
            part.delay = other.delay + size
        else:
            continue
        changed = True
    return changed


def _coherent_jump(alignment: Alignment, part: Segment, other: Segment, lags: range) -> float:
    """The delay of ``part`` after ``other``: where the output of that one's response is found.

    It is looked for around no jump and around the present one, which stays if neither is plain.
    """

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
    return size if is_still and (size == 0 or likeness > _ALIKE) else jump


def join_equal(alignment: Alignment) -> None:
    """Join neighbours with one delay, unless the phase of a loop in a still channel steps."""
    kept = alignment.segments[:1]
    for after in alignment.segments[1:]:
        turn, jump = kept[-1].turn(after), after.delay - kept[-1].delay
        stepped = alignment.ref.loop and not alignment.fading and abs(turn - round(turn)) > _TURN
        if stepped or abs(shortest(jump, alignment.period)) > _NO_JUMP:
            kept.append(after)
        else:
            _join(kept[-1], after)
    alignment.segments = kept


def _best_jump(alignment: Alignment, before: Segment, after: Segment, jump: float) -> float:
    """The shift that takes the most paths of ``before`` to those of ``after``. Zero wins a tie."""
    if abs(jump) <= _NO_JUMP:  # only the phase stepped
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
    stayed = votes(0) > max(votes(best) - _MARGIN, 0.5)  # as many paths did, and one at the least
    return 0.0 if stayed or abs(best) < _NO_JUMP else float(best)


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
    kept.start, kept.stop = before.start, after.stop
    kept.phase = Phase(old.frequency, knots, cycles)
