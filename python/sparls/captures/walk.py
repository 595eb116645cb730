# SPDX-License-Identifier: GPL-3.0-or-later
"""Follow a match through the whole recording, a block at a time.

Each block's correlation is compared with the delay profile seen so far. That uses magnitudes, so
it holds through fading. A small shift is clock drift; a jump is a slip.
"""

import math
from copy import copy
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.signal import correlate, find_peaks

from .acquire import MAX_DRIFT, Match, overlap
from .signals import Progress, Signal, coherence, cross_gains, noise_level, phasor, power, tapered
from .steps import regroup

# Lags kept on each side of the strongest path, and the further ones that a block is searched over.
_PROFILE, _SLACK = 384, 64
# The longest slip looked for where REF does not loop; each lost block costs an FFT of this size.
_MAX_SLIP = 1 << 18
# A correlation counts as a path above this many times the noise's power.
_PATH = 9.0
# How much better a new delay must fit than the old: missed slips against false ones in fading.
_JUMP, _PLAIN_JUMP = 1.3, 6.0
# Delays that are tried for one slip, where REF does not loop.
_CANDIDATES = 4
# Blocks over which a slip must hold, where REF does not loop.
_AHEAD = 4
# Half samples by which a block may climb to the top of its peak.
_CLIMB = 8
# In fading the tallest path changes, so a new delay must also hold this much more of the paths.
_MORE = 1.05
# Delays that are compared in that way, and what is left of a path's greatest height after a block.
_RIVALS, _LINGER = 12, 0.98


@dataclass(frozen=True)
class Track:
    """The blocks that matched, in order of time."""

    size: int
    starts: np.ndarray
    delays: np.ndarray
    cycles: np.ndarray  # The carrier's phase at the middle of each block.
    frequencies: np.ndarray
    weights: np.ndarray
    runs: np.ndarray  # Changes at each slip.
    lost: float  # The share of the blocks between them in which REF was not found.


def walk(
    ref: Signal, rx: Signal, match: Match, period: float, progress: Progress, *, least: int = 0
) -> Track:
    """Follow `match` to both ends of the recording, in blocks of `least` samples or more.

    `period` is REF's, or infinite.
    """
    first, last = overlap(ref, rx, match.delay)
    wanted = 60 / max(match.coherence, 1e-6)
    usual = np.clip((last - first) / 16, 512, 2048 if last - first < 1 << 23 else 8192)
    size = int(min(max(usual, min(wanted, 16384), least), last - first))
    seeds = np.clip(match.at + size * np.array([-0.5, -1.5, 0.5, -2.5, 1.5]), first, last - size)
    followers = [_Follower(ref, rx, match, int(at), size, period) for at in dict.fromkeys(seeds)]
    # A block with a slip in it, or the edge of a burst, would make a poor first profile.
    seed = max(followers, key=lambda follower: follower.height)
    rows, lost = [seed.row()], []
    done = 0
    for direction in (1, -1):
        follower, start = copy(seed), seed.start
        while True:
            low, high = overlap(ref, rx, follower.delay)
            following = int(np.clip(start + direction * size, low, max(high - size, low)))
            if (following - start) * direction < size / 4:
                break
            start = following
            if follower.step(start, direction):
                rows.append(follower.row())
            elif follower.misses:
                lost.append(start)
            done += size
            progress("following", min(done / (last - first), 1))
    table = regroup(np.array(sorted(rows)), size, ref.loop and rx.is_complex)
    if not ref.loop and len(table) > 4:  # At either end, one block is too little to show a slip.
        table = table[int(table[0, 5] != table[1, 5]) :]
        table = table[: len(table) - int(table[-1, 5] != table[-2, 5])]
    starts, delays, cycles, frequencies, weights, runs = table.T
    missed = sum(starts[0] < at < starts[-1] for at in lost)
    share = missed / (missed + len(rows))
    return Track(size, starts.astype(np.int64), delays, cycles, frequencies, weights, runs, share)


class _Follower:
    """The state at the last block that matched. Profiles have two points a sample."""

    def __init__(
        self, ref: Signal, rx: Signal, match: Match, start: int, size: int, period: float
    ) -> None:
        self.ref, self.rx, self.size, self.period = ref, rx, size, period
        self.start, self.delay, self.frequency = start, float(match.delay), match.frequency
        self.cycles, self.run, self.misses, self.count = 0.0, 0, 0, 1
        self.half = int(min(_PROFILE, (period - 1) // 2))
        lags, self.energy = self._correlate(start, -_SLACK, _SLACK)
        self.response = self._centre(lags, _SLACK)
        self.profile = _paths(self.response)
        self.seen = self.profile  # The height that each path has lately reached.
        self.pending: np.ndarray | None = None  # The last block's paths, not yet in the profile.
        self.height = float(power(self.response[2 * self.half - 4 : 2 * self.half + 5]).max())
        self.typical = self.weight = float(self.profile @ _paths(self.response))

    def row(self) -> tuple[float, ...]:
        return self.start, self.delay, self.cycles, self.frequency, self.weight + 1e-9, self.run

    def step(self, start: int, direction: int) -> bool:
        """Look for REF in the block at `start`, and move there if it is found."""
        gap = abs(start - self.start)
        tolerance = int(np.ceil(2 * (0.1 + MAX_DRIFT * gap)))
        slack = _SLACK + min(tolerance // 2, _MAX_SLIP)
        lags, energy = self._correlate(start, -slack, slack)
        if energy < 1e-3 * self.energy:  # REF pauses.
            return False
        scores = self._scores(lags)
        shift, origin, run = _near(scores, 2 * slack, tolerance), round(self.delay), self.run
        doubtful = scores[shift] < 0.5 * self.typical or scores.max() > _JUMP * scores[shift]
        if doubtful and (self.misses < 8 or self.misses % 8 == 0):
            jump = self._slip(start, direction, shift / 2 - slack, tolerance)
            if jump is not None:
                lags = self._correlate(start, jump - slack, jump + slack)[0]
                scores = self._scores(lags)
                shift, origin, run = _near(scores, 2 * slack, 3), origin + jump, run + direction
        for _ in range(_CLIMB):  # A slip of a sample or two leaves the old delay on the flank.
            shift = _near(scores, shift, 1)
        position = _vertex(scores, shift) / 2
        response = self._centre(lags, position)
        if not power(response)[self.profile > 0].max(initial=0) > 1.5 * _PATH:
            self.misses += 1
            self.pending = None  # The last block may have held a slip, and would hide it.
            return False
        self._move(start, origin - slack + position, response, float(scores[shift]))
        # A block with a slip in it holds both delays, and only the next block shows that.
        if self.pending is not None and run == self.run:
            self.profile = self.profile + max(1 / self.count, 0.01) * (self.pending - self.profile)
            self.profile[self.profile < 0.02 * self.profile.max()] = 0
            self.seen = np.maximum(_LINGER * self.seen, self.pending)
        self.pending, self.run = _paths(response) if run == self.run else None, run
        self.energy += 0.1 * (energy - self.energy)
        return True

    def _slip(self, start: int, direction: int, held: float, tolerance: int) -> int | None:
        """Return the shift at which the block plainly fits better than at `held`, if any."""
        if self.ref.loop:
            high = int(min(self.period / 2, 8 * _MAX_SLIP)) + 1
            low = -high
        else:  # Dropped samples make RX earlier from then on.
            low, high = (-_MAX_SLIP, 4096) if direction > 0 else (-4096, _MAX_SLIP)
        lags = self._correlate(start, low, high, level=True)[0]
        scores = self._scores(lags)
        stay = int(np.clip(2 * (held - low), 0, len(scores) - 1))
        least = max(_JUMP * scores[stay], 0.4 * self.typical)
        old = self._centre(lags, stay / 2)
        inner, shared = abs(self._inner(old)), self._shared(old)
        for _ in range(1 if self.ref.loop else _CANDIDATES):
            tall = np.flatnonzero(scores >= 0.9 * scores.max())
            best = _near(scores, tall[np.argmin(np.abs(tall + 2 * low))], 8)
            best = self._fullest(lags, scores, best)
            new = self._centre(lags, best / 2)
            clear = power(new)[self.profile > 0].max(initial=0) > 4 * _PATH
            if abs(best + 2 * low) <= tolerance or not clear or self._shared(new) < _MORE * shared:
                break
            if scores[best] <= least and self._shared(new) < _PLAIN_JUMP * shared:
                break
            # In fading one path can pass for another, but then the phases do not carry over.
            needed = _JUMP**2 if abs(self._inner(new)) > _JUMP * inner else _PLAIN_JUMP
            before = self._likeness(start, direction, held)
            if self._likeness(start, direction, low + best / 2) > needed * before:
                return round(low + best / 2)
            scores[max(best - 32, 0) : best + 32] = 0
        return None

    def _shared(self, response: np.ndarray) -> float:
        """Measure how many of the known paths are in a response. Their heights count little."""
        known = self.seen if self.pending is None else np.maximum(self.seen, self.pending)
        return float(np.log1p(np.minimum(_paths(response), known)).sum())

    def _fullest(self, lags: np.ndarray, scores: np.ndarray, best: int) -> int:
        """Of the peaks near `best`, return one that plainly holds more of the paths, or `best`."""
        low = max(best - 2 * self.half, 0)
        near = scores[low : best + 2 * self.half]
        peaks = find_peaks(near, 0.2 * scores[best])[0]
        peaks = [best, *(low + peaks[np.argsort(-near[peaks])[:_RIVALS]])]
        shares = [self._shared(self._centre(lags, peak / 2)) for peak in peaks]
        return int(peaks[np.argmax(shares)]) if max(shares) > _MORE * shares[0] else best

    def _move(self, start: int, delay: float, response: np.ndarray, score: float) -> None:
        inner, elapsed = self._inner(response), start - self.start
        if self.rx.is_complex:
            # Responses are measured at mid-block, so their angle is the phase but for whole turns.
            expected = self.frequency * elapsed
            surprise = (float(np.angle(inner)) / (2 * np.pi) - expected + 0.5) % 1 - 0.5
            self.cycles += expected + surprise
            mask = self.profile > 0
            sizes = np.linalg.norm(response[mask]) * np.linalg.norm(self.response[mask])
            if abs(inner) > 0.8 * sizes and abs(delay - self.delay) < 1 + MAX_DRIFT * abs(elapsed):
                self.frequency += (
                    0.3 * surprise / math.copysign(max(abs(elapsed), self.size), elapsed)
                )
        self.count += 1
        self.typical += max(1 / self.count, 0.2) * (score - self.typical)
        self.start, self.delay, self.response = start, delay, response
        self.weight, self.misses = score, 0

    def _likeness(self, start: int, direction: int, shift: float) -> float:
        """Return how much of RX the profile explains at a shift, whatever the noise and level.

        Speech and music resemble themselves for a block, so unless REF loops the next ones count.
        """
        total, whole = 0.0, math.floor(shift)
        turn = phasor(-self.frequency * np.arange(self.size))
        for at in start + direction * self.size * np.arange(1 if self.ref.loop else _AHEAD):
            first = at - round(self.delay) - whole - self.half - 1
            x = self.ref.read(first, self.size + 2 * self.half + 1)
            lags = coherence(x, self.rx.read(at, self.size) * turn, self.period)
            total += self.profile @ power(self._centre(lags, shift - whole))
        return total

    def _inner(self, response: np.ndarray) -> complex:
        mask = self.profile > 0
        return complex(np.vdot(self.response[mask], response[mask]))

    def _correlate(
        self, start: int, low: int, high: int, *, level: bool = False
    ) -> tuple[np.ndarray, float]:
        """Correlate a block at shifts `low` to `high`, and the profile's width beyond each.

        The result is in units of its own noise. The energy of REF in the block comes with it.
        With `level`, loud stretches of REF count no more than others.
        """
        nearest = min(max(0, low), high)
        low, high = low - self.half, high + self.half
        x = self.ref.read(start - round(self.delay) - high, self.size + high - low)
        turn = phasor(-self.frequency * (np.arange(self.size) - self.size / 2))
        size = fft.next_fast_len(len(x))
        d, held = tapered(self.rx.read(start, self.size) * turn), x[high - nearest :][: self.size]
        rows = [d]
        if 3 * self.period <= self.size:
            # Paths may crowd every lag of a short period. Between its spectral lines is only noise.
            rows.append(d * phasor(np.arange(self.size) / (2 * self.period)))
        lines = fft.fft(rows, size) * (
            fft.fft(x, size).conj() * cross_gains(held, d, size, self.period)
        )
        lags = np.roll(fft.ifft(lines), high - low, axis=1)[:, : high - low + 1]
        if level:
            sums = np.cumsum(np.append(0, power(x)), dtype=float)
            energies = (sums[self.size :] - sums[: -self.size])[::-1]
            lags /= np.sqrt(energies + 1e-3 * energies.max() + 1e-30).astype(np.float32)
        powers = power(lags)
        # Neither silence in REF nor a code without sidelobes may make the noise look like zero.
        stride = 1 + (high - low) // 4096 * 2
        noise = min(noise_level(row[row >= 1e-9 * row.max()][::stride]) for row in powers)
        noise = max(noise, float(powers.max()) / self.size)
        return lags[0] / np.float32(np.sqrt(noise)), float(power(held).sum())

    def _scores(self, lags: np.ndarray) -> np.ndarray:
        return correlate(_paths(_doubled(lags, 0)), self.profile, "valid", "fft")

    def _centre(self, lags: np.ndarray, position: float) -> np.ndarray:
        """Return the profile's width of `lags`, from a fractional position on."""
        whole = int(position)
        before = min(whole, 32)
        part = lags[whole - before : whole + 2 * self.half + 33]
        return _doubled(part, position - whole)[2 * before :][: 4 * self.half + 1]


def _doubled(lags: np.ndarray, advance: float) -> np.ndarray:
    """Interpolate to two points a sample, starting `advance` samples in."""
    size = fft.next_fast_len(len(lags))
    lines = fft.fft(lags, size)
    if advance:
        lines *= phasor(fft.fftfreq(size) * advance)
    half = (size + 1) // 2
    padded = np.concatenate([lines[:half], np.zeros(size, lines.dtype), lines[half:]])
    return 2 * fft.ifft(padded)[: 2 * len(lags) - 1]


def _paths(response: np.ndarray) -> np.ndarray:
    return np.maximum(np.abs(response) - np.float32(np.sqrt(_PATH)), 0)


def _near(scores: np.ndarray, index: int, reach: int) -> int:
    low = max(index - reach, 0)
    part = scores[low : index + reach + 1]
    return int(low + np.argmax(part)) if part.max() > scores[index] + 1e-3 else int(index)


def _vertex(scores: np.ndarray, index: int) -> float:
    """Return the top of the parabola through a peak and its neighbours."""
    if not 0 < index < len(scores) - 1:
        return index
    left, middle, right = scores[index - 1 : index + 2]
    bend = 2 * middle - left - right
    return index + (float(np.clip((right - left) / (2 * bend), -0.5, 0.5)) if bend > 0 else 0)
