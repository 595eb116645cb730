# SPDX-License-Identifier: GPL-3.0-or-later
"""The channel between two free-running radios, from their two streams.

    x -> resampler ------------------> filter -> error -> lock detector
    d -> DC blocker -> oscillator ---/    |
              ^            ^              taps -> drift tracker -> resampler, oscillator
                                       x and d -> clock meter ---> resampler

The search in `Acquisition` sets the front end. The filter is then trained on the samples that the
search has used, so it is ready when the next one comes. Whatever makes the error leap (a slip, a
retune, a step of gain) leads back to the search.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..filters import AutoSparls
from ..filters.base import Snapshots
from ..kernels.blas import one_blas_thread
from ..sync.acquisition import LONGEST, MAX_DELAY, RETRY, SHORTEST, Acquisition, Match
from ..sync.ambiguity import threshold
from ..sync.drift_tracker import DriftTracker
from ..sync.oscillator import mix
from ..sync.resampler import resample
from ..sync.spectra import colour, power
from ..sync.window import MARGIN, MissedPaths, WindowMonitor, place
from .clock_meter import ClockMeter
from .front_end import FrontEnd
from .lock_detector import FRAME, LockDetector

_CHECK = 1 << 14  # the most samples between checks: a quick recovery against time in Python
_FIRST_CHECK = 1 << 13  # a quick first lock against a window that holds the weak paths at once
_TRAINING = 1 << 12  # past samples on which a filter is trained, and 8 more for each tap
_DC_MEMORY = 1 << 18  # samples: a DC that wanders against the noise of its estimate
_DC_STEP = threshold(1e-6, 1)  # a mean error with this score is a new DC, and is taken whole
_SURVEY = 1 << 20  # the most samples between looks for a path outside the window
_CREEP = 1.25  # a slow rise of the error that brings forward that look, and one at the drift
_NEW_CLOCK = 1e-5  # a correction after which the filter starts afresh, as its paths are smeared
_PROOF = 1 << 15  # samples that a new estimate has, with 8 more for each tap, to be confirmed
_PATH_RANGE = 1e-4  # taps below this share of the strongest do not count in placing the window


class Estimates(NamedTuple):
    """The sounder's state at several stops."""

    snapshots: Snapshots  # the channel, at rest; empty wherever it is not locked
    fields: dict[str, np.ndarray]  # locked, delay, frequency_offset and clock_ppm


class Sounder:
    """Give it x through `push`, and d through `process`.

    The two streams go at different rates, so a drifting clock needs no growing buffer.
    """

    def __init__(self, num_taps: int, max_delay: int = 16384, *, distortion: bool = False) -> None:
        # Its own carrier loop takes the phase noise, which is too quick for the drift tracker.
        self.filter = AutoSparls(num_taps, track_frequency=True, distortion=distortion)
        self.max_delay: int = checks.whole(1, MAX_DELAY)("max_delay", max_delay)
        size = self.filter.num_taps
        self._training = _TRAINING + 8 * size
        self._past = Acquisition(size, self.max_delay, np.complex64, self._training + 4 * _CHECK)
        self._front, self._loops, self._lock = FrontEnd(), DriftTracker(size), LockDetector()
        self._meter = ClockMeter(self._past, size, self._training // 2)
        self._monitor = WindowMonitor(size, _SURVEY)
        self._missed: MissedPaths | None = None
        self._train_from: int | None = None  # where a training starts that still waits for x
        self._strongest = 0  # tap, when all was last well
        self._checked = self._compared = self._started = self._trusted_until = 0
        self._resolve_at = math.inf  # when enough has come to check an ambiguous offset
        self._least_error = math.inf  # since the last look for a path outside the window
        self._disturbed = False  # at the last check, though still locked
        self._due, self._error_sum = _FIRST_CHECK, 0j
        self._dc_colour = 1.0  # the error's density at DC, over its mean density
        mix(resample(np.zeros(1, np.complex64), 0, 1, 1), 0)  # compile now, and not in the stream

    @property
    def count(self) -> int:
        """The samples of d taken so far."""
        return self._past.d.count

    @property
    def acquired(self) -> bool:
        """Whether x has ever been found in d."""
        return self._past.last is not None

    def status(self) -> dict[str, Any]:
        """``locked``, ``delay``, ``frequency_offset`` and ``clock_ppm``, as they are now."""
        locked = np.array([self._lock.confirmed and self._lock.alarm is None])
        return {name: v.item() for name, v in self._fields(locked, np.array([self.count])).items()}

    def push(self, x: np.ndarray) -> int:
        """Take as much more of the reference as there is room for, and return how much."""
        wanted = self._front.needs(self._due) + self.max_delay - self._past.x.count
        if count := min(max(wanted, 0), len(x)):
            self._past.x.append(x[:count])
        if self._train_from is not None and self._past.x.count >= self._front.needs(self.count):
            self._train(self._train_from)
            return count + self.push(x[count:])  # a drift that it found calls for more
        return count

    def room(self) -> int:
        """How many samples of d `process` can take now. At 0 it needs a `push`."""
        if self._train_from is not None:
            return 0
        lacking = self._front.needs(self._due) - self._past.x.count
        if lacking > 0 and self._front.drift:
            lacking += math.ceil(abs(self._front.drift) * _CHECK)  # the two rates differ
        return max(self._due - self.count - max(lacking, 0), 0)

    @one_blas_thread()
    def process(self, d: np.ndarray, error: np.ndarray, stops: np.ndarray) -> Estimates:
        """Fill ``error``, and return the estimates after each of ``stops`` samples.

        d is no longer than `room`. Until x has been found, the error is d.
        """
        start = self.count
        self._past.d.append(d)
        if self.acquired:
            found, locked = self._filter(d, error, start, stops)
        else:
            error[:] = np.where(np.isfinite(d), d, 0)
            found, locked = _unlocked(len(stops), self.filter.num_taps), np.zeros(len(stops), bool)
        estimates = Estimates(found, self._fields(locked, start + stops))
        if self.count == self._due:
            self._check()
        return estimates

    def skip(self, lost: int) -> None:
        """Take a hint that so many samples of d were lost before the next."""
        self._front.delay -= lost
        self._front.phase += self._front.offset * lost
        self._search_again(self.count)

    def retuned(self) -> None:
        """Take a hint that a radio has been retuned, so that anything may have changed."""
        self._search_again(self.count, thorough=True)

    def _filter(
        self, d: np.ndarray, error: np.ndarray, start: int, stops: np.ndarray
    ) -> tuple[Snapshots, np.ndarray]:
        front = self._front
        x, d = front.reference(self._past.x, start, start + len(d)), front.received(d, start)
        at_rest = np.empty_like(error)
        found = self.filter.snapshots(x, d, at_rest, stops)
        locked = self._lock.observe((x, d, at_rest), start, stops)
        if found.path_counts is not None and not locked.all():
            found.taps[~locked] = found.path_counts[~locked] = 0
        self._missed = self._monitor.feed([x], at_rest) or self._missed
        self._error_sum += complex(front.restore(at_rest, start, error).sum())
        return found, locked

    def _fields(self, locked: np.ndarray, counts: np.ndarray) -> dict[str, np.ndarray]:
        front = self._front
        return {
            "locked": locked,
            "delay": np.asarray(front.delay_at(counts)),
            "frequency_offset": np.full(len(counts), front.offset),
            "clock_ppm": np.full(len(counts), 1e6 * front.drift / (1 - front.drift)),
        }

    def _check(self) -> None:
        now = self.count
        if self.acquired:
            self._review(self._lock.judge())
        self._checked, self._error_sum, self._missed = now, 0j, None
        if self._train_from is None:
            self._acquire(now)
        self._due = (now + self._wait(now)) // FRAME * FRAME

    def _acquire(self, now: int) -> None:
        past, offset, centre = self._past, self._front.offset, math.ceil(self._front.delay_at(now))
        if (since := past.since) is not None:
            match = past.attempt(centre, centre + self._strongest, offset)
            # On interference a new filter would train badly, and the old has nothing to unlearn.
            if match and not (self._is_as_before(match, centre) and self._lock.excuse()):
                self._settle(match, since)
                self._resolve_at = since + LONGEST
        elif self._lock.confirmed and now >= self._resolve_at:
            self._resolve_at = math.inf
            if match := past.resolve(centre, centre + self._strongest, offset):
                self._settle(match, now - LONGEST)

    def _is_as_before(self, match: Match, centre: int) -> bool:
        same_offset = abs(match.offset - self._front.offset) * match.span < 1
        return same_offset and match.window(self.filter.num_taps, centre) == centre

    def _wait(self, now: int) -> int:
        """The samples until the next check."""
        if self._past.since is not None:
            return self._past.wait
        if self._train_from is not None:
            return 2 * FRAME
        wait = self._compared + self._loops.interval - now
        return min(wait, _CHECK) if wait >= FRAME else RETRY  # overdue, while something is wrong

    def _review(self, well: bool | None) -> None:
        """Act on the lock detector's verdict on the samples since the last check."""
        lock, past, now = self._lock, self._past, self.count
        was_disturbed, self._disturbed = self._disturbed, well is False and lock.confirmed
        if well:
            past.since, self._trusted_until = None, now
            self._track(now)
            return
        self._loops.interrupt()
        if well is None:
            self._trusted_until += now - self._checked
        elif past.since is None and lock.alarm is not None:
            self._search_again(lock.alarm)
        elif past.since is None and (
            was_disturbed if lock.confirmed else now > self._trusted_until
        ):
            self._search_again(max(self._checked, now - RETRY))

    def _track(self, now: int) -> None:
        front, loops = self._front, self._loops
        count = now - self._checked
        variance = count * self._lock.error_power * self._dc_colour  # of the error's sum
        stepped = abs(self._error_sum) ** 2 > _DC_STEP * variance
        front.dc += self._error_sum / (count if stepped else min(now - self._started, _DC_MEMORY))
        if has_crept := self._lock.error_power > _CREEP * self._least_error:
            self._monitor.hurry()
            self._least_error = math.inf
        self._least_error = min(self._least_error, self._lock.error_power)
        if self._missed:
            self._take_in(self._missed)
        if not loops.can_follow(self.filter.frequency_offset):  # the filter has found a retune
            self._search_again(now - RETRY)
        elif self._train_from is None and (has_crept or now - self._compared >= loops.interval):
            self._follow_drift(now, has_crept)

    def _follow_drift(self, now: int, in_doubt: bool) -> None:
        """Correct the oscillator and the resampler."""
        front, loops, taps = self._front, self._loops, self.filter.taps
        recent = max(self._started, now - self._training)
        if loops.update(taps, now - self._compared, self._lock.noise_ratio) or in_doubt:
            self._meter.restart(recent)
            self._meter.catch_up(front, loops.clock, now)
        elif now >= self._meter.due:
            self._meter.measure(front, loops.clock, now)
        if abs(loops.clock.applied - front.drift) > _NEW_CLOCK:
            self._train_from = recent
        front.retune(now, loops.carrier.applied, loops.clock.applied)
        self._compared, self._strongest = now, int(np.abs(taps).argmax())

    def _take_in(self, missed: MissedPaths) -> None:
        """Move the window, if it can hold both the paths that it has and those that it misses."""
        profile, inside = missed.profile.copy(), power(self.filter.taps)
        profile[MARGIN:-MARGIN] = inside * (inside > _PATH_RANGE * inside.max())
        if move := place(profile, len(inside), MARGIN) - MARGIN:
            self._front.delay += move
            self._train_from = max(self._started, self.count - self._training)

    def _search_again(self, since: int, *, thorough: bool = False) -> None:
        self._past.begin(since, thorough=thorough)
        self._lock.confirmed, self._disturbed, self._train_from = False, False, None
        self._due = min(self._due, (self.count + SHORTEST) // FRAME * FRAME + FRAME)

    def _settle(self, match: Match, since: int) -> None:
        """Set the front end from a match. The paths keep their taps if they can."""
        now, size, loops = self.count, self.filter.num_taps, self._loops
        kept = match.delay - self._strongest if self._started else None
        loops.tune(match.offset, match.span)
        delay = match.window(size, kept)
        x_arrived = min(delay + size, now - FRAME)
        self._started = max(since + FRAME, now - self._training, x_arrived)
        dc = _mean(self._past.d[self._started : now])
        self._front = FrontEnd(now, delay, loops.clock.applied, 0.0, loops.carrier.applied, dc)
        self._train_from, self._trusted_until = self._started, now + _PROOF + 8 * size
        self._meter.restart(self._started)
        self._lock.reset()
        self._monitor = WindowMonitor(size, _SURVEY)
        self._monitor.hurry()

    @one_blas_thread()
    def _train(self, start: int) -> None:
        """Start the filter afresh on the past samples of d, from ``start`` on."""
        f, front, now, size = self.filter, self._front, self.count, self.filter.num_taps
        self._meter.catch_up(front, self._loops.clock, now)
        front.retune(now, front.offset, self._loops.clock.applied)
        x = front.reference(self._past.x, start - size, now)
        d = front.received(self._past.d[start - size : now], start - size)
        # A DC in x would pass for the receiver's. So learn without either, then tell them apart.
        x_mean, d_mean = _mean(x), _mean(d)
        f.reset()
        self._prime(x[:size] - x_mean, d[:size] - d_mean)
        error = f.process(x[size:] - x_mean, d[size:] - d_mean)
        self._dc_colour = max(colour(front.restore(error, start))[0], 1.0)
        left = np.full(len(d), d_mean - f.taps.sum() * x_mean, np.complex64)
        front.dc += _mean(front.restore(left, start - size))
        self._prime(x[-size:], front.received(self._past.d[now - size : now], now - size))
        self._loops.restart(x, f.taps)
        self._train_from, self._compared = None, now
        self._strongest = int(np.abs(f.taps).argmax())

    def _prime(self, x: np.ndarray, d: np.ndarray) -> None:
        """Fill the filter's delay line, and learn nothing."""
        self.filter.adapt = False
        self.filter.process(x, d)
        self.filter.adapt = True


def _mean(samples: np.ndarray) -> complex:
    return complex(np.where(np.isfinite(samples), samples, 0).mean(dtype=complex))


def _unlocked(count: int, num_taps: int) -> Snapshots:
    """Snapshots of no channel."""
    taps, none = np.zeros((count, num_taps), np.complex64), np.zeros((count, 0), np.float32)
    return Snapshots(taps, {}, np.zeros(count, np.int64), none, none)
