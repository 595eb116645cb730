# SPDX-License-Identifier: GPL-3.0-or-later
"""From one match to a rough alignment of the whole recording, with a segment between jumps."""

from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...sync.follower import Follower, Outcome
from ...sync.line_fit import SURE, find_steps, parallel_lines, significant_steps
from ...sync.oscillator import mix
from ...sync.phase_fit import Phase
from ...sync.search import search
from ..cleaning import Signal
from ..streaming import Progress
from .acquisition import Match
from .alignment import Alignment, Segment, overlap, shortest
from .reference import Reference

_BLOCKS, _LONGEST_HOP = 256, 16384  # a long recording is only sampled: close slips against time
_BLOCK_SNR = 100  # of the strongest path after correlation, which sets the length of a block
_LONGEST_BLOCK = 16384  # for that purpose; clock drift smears a longer one
# The smallest step that is a slip: of the delay in samples, and of a loop's phase in cycles.
_LEAST_DELAY, _LEAST_PHASE = 0.7, 0.004
_WANDER = 1.5  # over the bandwidth; fading moves the peak of a correlation less than this
_FAR = 32  # samples; a longer jump must be confirmed
_SPREAD, _RIVALS = 1024, 1 << 15  # lags within which paths are expected, and chance is measured
# The least power of the correlation at the new delay: over the highest that chance gives, and over
# that at the old delay, where another path may have landed.
_UNIQUE, _FADED = 2, 0.5
_PLAIN = 4  # times as much again in the block that proposed it, which was picked for its match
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
        follower, run, start = copy(seed), 0, seed.start
        while (following := _next_start(ref, rx, follower, start, direction * hop)) is not None:
            start = following
            earlier, declared = copy(follower), _declared_jump(ref, rx, follower, start)
            outcome = follower.step(start, declared)
            jump = shortest(follower.delay - earlier.delay, kind.period)
            is_doubtful = abs(jump) > _FAR and not declared
            if is_doubtful and not _is_confirmed(straight, follower, jump, direction):
                follower, outcome = earlier, Outcome.LOST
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


def _next_start(ref: Signal, rx: Signal, follower: Follower, start: int, hop: int) -> int | None:
    """The next block, or None at the end of the overlap, which moves with the follower's delay."""
    low, high = overlap(ref, rx, follower.delay)
    following = min(max(start + hop, low), max(high - follower.size, low))
    return following if (following - start) * np.sign(hop) >= follower.size / 4 else None


def _is_confirmed(whole: Alignment, follower: Follower, jump: float, direction: int) -> bool:
    """Whether the delay to which the follower has jumped stands out from all others.

    In speech, one block may fit better a pitch period away, or by chance at another word. So it
    must do so plainly in that block, or else again in the samples beyond.
    """
    block, delay = follower.size, round(follower.delay)
    low, high = overlap(whole.ref, whole.rx, delay)

    def margin(start: int, size: int) -> float:
        start = max(min(start, high - size), low)
        x = whole.ref.read(start - delay - _RIVALS, size + 2 * _RIVALS)
        d = mix(whole.rx.read(start, size), -follower.frequency)
        if (found := search(x, d, (-2 * _RIVALS, 0), max_offset=0)) is None:
            return 0.0
        lags, reach = found.delays + _RIVALS, min(abs(jump) / 2, _SPREAD)
        from_new, from_old = np.abs(shortest(np.array([lags, lags + jump]), whole.period))
        new, old, chance = (
            found.profile[where].max(initial=1)
            for where in (from_new < reach, from_old < reach, from_new > _SPREAD)
        )
        return float(new / max(_UNIQUE * chance, _FADED * old))

    return margin(follower.start, block) > _PLAIN or any(
        margin(follower.start + (block if direction > 0 else -size), size) > 1
        for size in (block, 4 * block)  # a short stretch for fast fading, a long one for speech
    )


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
