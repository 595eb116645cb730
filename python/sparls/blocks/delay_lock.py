# SPDX-License-Identifier: GPL-3.0-or-later
"""When the aligner searches, and when it moves. It depends on sample counts alone."""

import numpy as np

from .delay_search import coherence, find_paths, strongest

# Samples between checks, and the least overlap of a search: weak signals against time to lock.
WINDOW = 1 << 14
# The first search comes this early, so that a strong signal locks at once.
FIRST_WINDOW = 1 << 10
# While nothing changes, the checks between searches double up to this: time against weak paths.
LONGEST_REST = 64
# A power, or the strongest path's score, that moves by these factors brings a search forward.
POWER_CHANGE, SCORE_CHANGE = 2.0, 4.0
# Paths in the window must fall below this share of the best window's before it jumps there.
LOST = 0.25
# The share of a window's spare taps that goes before the first path: echoes mostly come after.
EARLY_SHARE = 0.35


class DelayLock:
    """Keep the recent samples of x and d, and the delay at which to put tap 0.

    Attributes
    ----------
    delay
        ``d[n + delay]`` lines up with ``x[n]`` at tap 0. None until the streams are seen to match.
    """

    def __init__(self, num_taps: int, max_delay: int, dtype: np.dtype) -> None:
        self.delay: int | None = None
        self._num_taps, self._max_delay = num_taps, max_delay
        self._window = max(WINDOW, max_delay // 2)
        self._keep = self._window + max_delay + num_taps
        self._samples = np.zeros((2, 2 * self._keep + self._window), dtype)
        self._end = self._keep
        self._count, self._due = 0, FIRST_WINDOW
        self._rest = self._rested = 0
        self._levels = np.zeros(3)  # at the last search
        self._peak = 0
        self._seen = np.zeros(2 * max_delay + 1)  # the best score of each path since the last jump

    def push(self, x: np.ndarray, d: np.ndarray) -> int:
        """Take samples up to the next check, and return how many."""
        n = min(len(x), self._due - self._count)
        if self._end + n > self._samples.shape[1]:
            self._samples[:, : self._keep] = self._samples[:, self._end - self._keep : self._end]
            self._end = self._keep
        self._samples[0, self._end : self._end + n] = x[:n]
        self._samples[1, self._end : self._end + n] = d[:n]
        self._end += n
        self._count += n
        return n

    @property
    def lags(self) -> tuple[int, int]:
        """By how much x and d are held back. Whichever is ahead waits for the other."""
        return max(self.delay or 0, 0), max(-(self.delay or 0), 0)

    def aligned(self, port: int, n: int) -> np.ndarray:
        """The output for the last ``n`` samples pushed."""
        end = self._end - self.lags[port]
        return self._samples[port, end - n : end]

    def check(self) -> bool:
        """Look at the streams if it is time to, and return whether ``delay`` changed."""
        if self._count < self._due:
            return False
        self._due += min(self._count, self._window)
        levels = self._measure()
        factors = np.array([POWER_CHANGE, POWER_CHANGE, SCORE_CHANGE])
        changed = ((levels > factors * self._levels) | (self._levels > factors * levels)).any()
        self._rested += 1
        if self._rested < self._rest and not changed:
            return False
        before = self.delay
        x, d = self._recent(self._window + self._max_delay)
        scores = find_paths(x, d, self._max_delay, self._peak)
        if scores.any():
            self._place(scores)
        settled = self.delay == before and (scores.any() or not changed)
        self._rest = min(LONGEST_REST, 2 * self._rest) if settled and self._rest else 1
        if self._count < self._window:
            self._rest = 0
        self._rested, self._levels = 0, self._measure()
        return self.delay != before

    def _recent(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        recent = self._samples[:, self._end - min(n, self._count) : self._end]
        recent = recent.astype(np.result_type(recent.dtype, float))
        recent[~np.isfinite(recent)] = 0
        return recent[0], recent[1]

    def _measure(self) -> np.ndarray:
        """The cheap signs of change: the two powers, and the score of the strongest path."""
        x, d = self._recent(self._window + abs(self._peak))
        x, d = x - x.mean(), d - d.mean()
        score = 0.0 if self.delay is None else coherence(x, d, self._peak)[0]
        return np.array([np.vdot(x, x).real / len(x), np.vdot(d, d).real / len(d), score])

    def _place(self, scores: np.ndarray) -> None:
        """Move the window only if the paths have left it, or if all can fit and some do not."""
        size, zero = self._num_taps, self._max_delay
        peak = strongest(scores)
        start, energy = _best_window(scores, zero + peak, size)
        if self.delay is not None:
            current = zero + self.delay
            inside = slice(max(current, 0), current + size)
            if scores[inside].sum() >= LOST * energy:
                self._peak = inside.start + int(scores[inside].argmax()) - zero
                near = slice(max(current - size, 0), current + 2 * size)
                self._seen[near] = np.maximum(self._seen[near], scores[near])
                first, last = np.flatnonzero(self._seen)[[0, -1]]
                if last - first < size and not current <= first <= last < current + size:
                    self.delay = _best_window(self._seen, first, size)[0] - zero
                return
        self._seen[:] = 0
        inside = slice(max(start, 0), start + size)
        self._seen[inside] = scores[inside]
        self._peak, self.delay = peak, start - zero


def _best_window(scores: np.ndarray, peak: int, size: int) -> tuple[int, float]:
    """The start and the summed score of the best ``size`` delays that include ``peak``."""
    near = np.pad(scores, size)[peak : peak + 2 * size]
    sums = np.cumsum(near)
    energies = sums[size:] - sums[:size]
    ties = np.flatnonzero(energies >= energies.max() * (1 - 1e-9))
    best = int(ties[round((1 - EARLY_SHARE) * (len(ties) - 1))])
    return int(peak) - size + 1 + best, float(energies[best])
