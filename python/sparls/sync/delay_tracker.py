# SPDX-License-Identifier: GPL-3.0-or-later
"""Keeps the paths between two live streams inside a window, with no filter to ask."""

import numpy as np
from numpy.typing import DTypeLike

from .acquisition import LONGEST, RETRY, SHORTEST, Acquisition, Match
from .oscillator import mix
from .spectra import stretch
from .window import place

_FALLEN = 0.25  # a match or a coherence below this share of the last has lost its path
_LONGEST_REST = 1 << 20  # samples between surveys of a steady channel: new paths against time
_MEMORY = 0.7  # of a path's score, from one survey to the next: fading against a drifting clock


class DelayTracker:
    """Holds back whichever of x and d is ahead.

    Every few thousand samples it measures the coherence of the strongest path. If that has fallen,
    and otherwise ever less often, it surveys the delays nearby. If the paths are gone, it searches.

    Attributes
    ----------
    delay
        ``d[n + delay]`` lines up with ``x[n]`` at tap 0. None until the streams are seen to match.
    """

    def __init__(self, num_taps: int, max_delay: int, dtype: DTypeLike) -> None:
        self.delay: int | None = None
        self._num_taps, self._past = num_taps, Acquisition(num_taps, max_delay, dtype)
        self._due = SHORTEST
        self._since = self._survey_at = self._patient_until = 0
        self._coherence, self._was_low = 0.0, False
        self._seen = np.zeros(3 * num_taps)  # the paths' shares, from a window before tap 0 on
        mix(self._seen[:1], 0)  # compile now, and not in the stream

    def push(self, x: np.ndarray, d: np.ndarray) -> int:
        """Take samples up to the next check, and return how many."""
        n = min(len(x), self._due - self._past.d.count)
        self._past.x.append(x[:n])
        self._past.d.append(d[:n])
        return n

    @property
    def lags(self) -> tuple[int, int]:
        """By how much x and d are held back."""
        return max(self.delay or 0, 0), max(-(self.delay or 0), 0)

    def aligned(self, port: int, n: int) -> np.ndarray:
        """The output for the last ``n`` samples pushed."""
        end = self._past.d.count - self.lags[port]
        return (self._past.x, self._past.d)[port][end - n : end]

    def check(self) -> bool:
        """Look at the streams if it is time to, and return whether ``delay`` changed."""
        past, before = self._past, self.delay
        if past.d.count < self._due:
            return False
        if past.last and past.since is None:
            self._watch(past.last)
        since, last = past.since, past.last
        near, offset = (last.delay, last.offset) if last else (0, 0.0)
        if since is not None and (match := past.attempt(0, near, offset)):
            self._since = since
            self._follow(match)
        self._due += RETRY if past.since is None else past.wait
        return self.delay != before

    def _watch(self, last: Match) -> None:
        past, now = self._past, self._past.d.count
        low = now >= self._patient_until and self._measure(last) < _FALLEN * self._coherence
        # Only at the second low reading are the samples in between all from after the change.
        fallen, self._was_low = low and self._was_low, low
        if fallen:
            match = past.look(0, last.delay, None, RETRY + max(-last.delay, 0))
            if match is None or self._share_inside(match) < _FALLEN:
                past.begin(now - RETRY)
            else:  # fading, which would call for a survey at every check
                self._patient_until = now + LONGEST // 2
                self._follow(match)
        elif now >= self._survey_at and not low:
            self._survey_at = now + min(now - self._since, _LONGEST_REST)
            if match := past.look(0, last.delay, last.offset, now - self._since):
                self._follow(match)

    def _measure(self, match: Match) -> float:
        """The squared correlation coefficient of one path, over the latest samples."""
        end = self._past.d.count - max(-match.delay, 0)
        d = self._past.d[end - SHORTEST : end]
        x = self._past.x[end - SHORTEST - match.delay : end - match.delay]
        with np.errstate(all="ignore"):
            x, d = mix(x, match.offset).astype(complex), d - d.mean(dtype=complex)
            value = abs(np.vdot(x, d)) ** 2 / (np.vdot(x, x).real * np.vdot(d, d).real)
        return float(value) if np.isfinite(value) else self._coherence  # silence proves nothing

    def _share_inside(self, match: Match) -> float:
        inside = stretch(match.profile, (self.delay or 0) - match.first, self._num_taps)
        return float(inside.sum() / match.profile.sum())

    def _follow(self, match: Match) -> None:
        """Move the window only if the paths have left it, or if more of them would fit."""
        size, now = self._num_taps, self._past.d.count
        if self.delay is None or self._share_inside(match) < _FALLEN:
            self.delay, self._seen = match.window(size), np.zeros(3 * size)
        shares = stretch(match.profile, self.delay - size - match.first, 3 * size)
        self._seen = np.maximum(_MEMORY * self._seen, shares / match.profile.sum())
        self._seen[self._seen < 1e-4] = 0
        move = place(self._seen, size, size) - size
        self.delay, self._seen = self.delay + move, stretch(self._seen, move, 3 * size)
        self._past.last, self._coherence, self._was_low = match, self._measure(match), False
        self._survey_at = now + min(now - self._since, _LONGEST_REST)
