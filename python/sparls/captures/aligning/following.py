# SPDX-License-Identifier: GPL-3.0-or-later
"""From one match to a rough alignment of the whole recording, with a segment between jumps."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...sync.follower import Follower, Outcome
from ...sync.line_fit import SURE, find_steps, parallel_lines, significant_steps
from ...sync.phase_fit import Phase
from ..cleaning import Signal
from ..streaming import Progress
from .acquisition import Match
from .alignment import Alignment, Segment, overlap
from .reference import Reference

_BLOCKS, _LONGEST_HOP = 256, 16384  # a long recording is only sampled: close slips against time
_BLOCK_SNR = 100  # of the strongest path after correlation, which sets the length of a block
_LONGEST_BLOCK = 16384  # for that purpose; clock drift smears a longer one
# The smallest step that is a slip: of the delay in samples, and of a loop's phase in cycles.
_LEAST_DELAY, _LEAST_PHASE = 0.7, 0.004
_WANDER = 1.5  # over the bandwidth; fading moves the peak of a correlation less than this
_BLOCK = np.dtype(
    [(name, float) for name in ("start", "delay", "phase", "weight")] + [("run", int)]
)


class Followed(NamedTuple):
    alignment: Alignment
    straight: Alignment  # with the match's delay throughout
    locked: np.ndarray  # the first samples of the blocks in which REF was found
    lost: np.ndarray  # and of those in which it should have been
    is_ambiguous: bool = False  # one block of REF fits at several delays
    stray: float = 0.0  # samples by which the delay wanders about its line, if that is many


def follow(ref: Signal, rx: Signal, kind: Reference, match: Match, progress: Progress) -> Followed:
    """Follow a match to both ends of the recording."""
    first, last = overlap(ref, rx, match.delay)
    usual = np.clip((last - first) / 16, 512, 2048)
    needed = min(_BLOCK_SNR * match.count / match.score, 2048 / match.explained, _LONGEST_BLOCK)
    size = int(max(usual, needed, kind.block))
    hop = max(size, min((last - first) // _BLOCKS, _LONGEST_HOP))
    heard = np.arange(first, last, 256)
    whole = Segment(first, last, match.delay, Phase(match.offset))
    straight = Alignment(ref, rx, [whole], kind.period, kind.block, hop, heard)
    if last - first < 3 * size:  # a short burst, or one sweep
        return Followed(straight, straight, heard[:0], heard[:0])

    def seeded(start: int) -> tuple[float, Follower]:
        follower = Follower(ref.read, rx.read, size, kind.period, kind.bandwidth)
        return follower.seed(start, match.delay, match.offset), follower

    # A block with a slip in it, or the edge of a burst, would make a poor first template.
    starts = np.linspace(match.start - size, match.start + match.count, 7).astype(int)
    seed = max(map(seeded, np.unique(np.clip(starts, first, last - size))), key=lambda s: s[0])[1]
    rows = [(seed.start, seed.delay, 0.0, seed.weight + 1e-9, 0)]
    others: dict[Outcome, list[int]] = {outcome: [] for outcome in Outcome}
    for direction in (1, -1):
        follower, run = copy(seed), 0
        for start in _block_starts(ref, rx, follower, direction * hop):
            outcome = follower.step(start, _declared_jump(ref, rx, follower, start))
            others[outcome].append(start)
            run += direction * (outcome is Outcome.JUMPED)
            if outcome in (Outcome.LOCKED, Outcome.JUMPED):
                rows.append((start, follower.delay, follower.phase, follower.weight + 1e-9, run))
            progress("following", sum(map(len, others.values())) * hop / (last - first))
    blocks = _regrouped(np.array(sorted(rows), _BLOCK), size, by_phase=ref.loop and rx.is_complex)
    locked = blocks["start"].astype(int)
    starts = np.sort(np.append(locked, np.array(others[Outcome.NARROW], int)))
    heard = (starts[:, None] + np.arange(min(size, 2048) // 2, hop, 2048)).ravel()
    segments, drift = _segments(blocks, size, match.offset)
    alignment = replace(straight, segments=segments, heard=heard, drift=drift)
    lines = [alignment.delay(segments[run], start + size / 2) for start, *_, run in blocks]
    stray = float(np.quantile(np.abs(blocks["delay"] - lines), 0.75))
    stray *= stray * kind.bandwidth > _WANDER
    return Followed(
        alignment, straight, locked, np.sort(others[Outcome.LOST]), kind.self_similar, stray
    )


def _block_starts(ref: Signal, rx: Signal, follower: Follower, hop: int) -> Iterator[int]:
    """Go to one end of the overlap, which moves with the follower's delay."""
    start, size = follower.start, follower.size
    while True:
        low, high = overlap(ref, rx, follower.delay)
        following = min(max(start + hop, low), max(high - size, low))
        if (following - start) * np.sign(hop) < size / 4:
            return
        yield (start := following)


def _declared_jump(ref: Signal, rx: Signal, follower: Follower, start: int) -> float:
    """The jump of the delay that the files' own gaps imply, from the last lock to this block."""
    low, high = min(follower.start, start), max(follower.start, start) + follower.size
    lost = sum(gap.dropped for gap in rx.capture.gaps if low < gap.sample < high)
    unsent = sum(
        gap.dropped
        for gap in ref.capture.gaps
        if low < gap.sample / ref.step + follower.delay < high
    )
    return (unsent / ref.step - lost) * np.sign(start - follower.start)


def _regrouped(blocks: np.ndarray, size: int, *, by_phase: bool) -> np.ndarray:
    """Start a new run at each step that was too small to break the lock.

    Dropping whole periods of a loop moves only the phase, which counts with ``by_phase``.
    """
    runs = []
    for run in np.split(blocks, np.flatnonzero(np.diff(blocks["run"])) + 1):
        times = run["start"] / size
        steps = find_steps(times, run["delay"], _LEAST_DELAY)
        if by_phase:
            steps = np.union1d(steps, find_steps(times, run["phase"], _LEAST_PHASE))
        parts = np.split(run, steps)
        runs += [parts[0], *(part[1:] for part in parts[1:])]  # without the block that holds it
    runs = [run for run in runs if len(run)]
    for index, run in enumerate(runs):
        run["run"] = index
    return np.concatenate(runs)


def _segments(blocks: np.ndarray, size: int, offset: float) -> tuple[list[Segment], float]:
    """A segment for each run, and the clock drift: the slope that their delays share."""
    middles, weights, runs = blocks["start"] + size / 2, blocks["weight"], blocks["run"]
    drift, delays, error, doubts = parallel_lines(middles, blocks["delay"], weights, runs)
    jumps, main = significant_steps(delays, doubts), np.bincount(runs, weights).argmax()
    anchor = delays[main]
    if abs(drift) < SURE * error or abs(drift) * (middles[-1] - middles[0]) < 0.25:
        anchor = round(np.average(blocks["delay"], weights=weights * (runs == main)))
        drift, jumps = 0.0, np.rint(jumps)
    delays = np.cumsum(np.append(0, jumps))
    delays += anchor - delays[main]
    if len(blocks) > 1:
        offset = parallel_lines(middles, blocks["phase"], weights, runs).slope
    segments = []
    for run, delay in enumerate(delays):
        own = middles[runs == run]
        phase = Phase(offset, own, blocks["phase"][runs == run] - offset * own)
        # The outermost blocks may hold a slip or an edge; keep half of each out of the first fit.
        spare = size / 2 * (len(own) < 3)
        segments.append(Segment(int(own[0] - spare), int(own[-1] + spare), float(delay), phase))
    return segments, drift
