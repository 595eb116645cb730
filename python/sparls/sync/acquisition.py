# SPDX-License-Identifier: GPL-3.0-or-later
"""When, and how widely, to search two live streams for their delay and carrier offset.

A search of every delay at every offset costs as much as a million samples through a filter, and a
radio does not wait. But a slip changes only the delay, and a retune only the offset. So after a
loss those two thin searches come first and often. The full one comes at doubling intervals, and
whenever a signal appears. Everything depends on sample counts alone, never on the clock.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy import fft

from .ambiguity import cost
from .history import History
from .oscillator import mix
from .search import MAX_OFFSET, Detection, search
from .spectra import power, stretch, welch
from .window import place

MAX_DELAY = 1 << 21  # a search this wide takes seconds, and most of a gigabyte
SHORTEST = 1 << 10  # samples in the first search, so that a strong signal locks at once
LONGEST = 1 << 14  # the most samples at one delay: weak signals against time, and against fading
RETRY = 1 << 12  # samples between looks: a quick recovery against time
_LONGEST_REST = 1 << 20  # between full searches, while no power changes: a quick lock against time
_POWER_STEP = 2.0  # a rise of either stream's power by this brings the full search forward
_PROBE = 512  # the samples that try every offset at every delay: weak signals against time
_NARROWEST = 256  # delays either way. Fewer would show too little of what chance gives.
_FALSE_ALARM = 1e-8  # of one search, on stationary signals
# Unrelated symbols that change in step score higher, so a match must pass the threshold by this.
_MARGIN = 2.0
_EMPTY = 1e-3  # of its mean: where the spectrum of x is lower, it has no power
_EQUAL = 0.7  # a match within this ratio of another is as good, by its score alone
_STRAY = 10.0  # standard deviations by which another offset must leave less power there


@dataclass(frozen=True, eq=False)
class Match:
    """``d[n] ~ gain * x[n - delay] * exp(2j pi offset n)`` for the strongest path."""

    delay: int
    offset: float
    first: int  # the delay of profile[0]
    profile: np.ndarray  # the score of each delay near the strongest; 0 where there is no path
    span: int  # the samples that were searched

    def window(self, size: int, current: int | None = None) -> int:
        """The delay of tap 0 for ``size`` taps. It stays at ``current`` if that will do."""
        at = None if current is None else current - self.first
        return self.first + place(self.profile, size, at)


class _Scope(NamedTuple):
    """The delays of one search."""

    centre: int  # as in Acquisition
    middle: int  # those within reach of this are tried
    reach: int
    near: int  # and of equals, the nearest to this wins


def band_offset(x: np.ndarray, d: np.ndarray, offset: float) -> float | None:
    """The offset that leaves least of d where x has no power, if ``offset`` leaves clearly more."""
    x, d = (np.nan_to_num(v, nan=0, posinf=0, neginf=0).astype(complex) for v in (x, d))
    own, other = (welch(v - v.mean(), len(v)) for v in (x, d))
    # Widened by a bin, since an offset falls between bins. Chance then leaves none empty.
    empty = np.max([np.roll(own, k) for k in (-1, 0, 1)], axis=0) < _EMPTY * own.mean()
    if not empty.any():
        return None
    stray = fft.irfft(fft.rfft(other) * fft.rfft(empty).conj(), len(d))
    offsets = fft.fftfreq(len(d))
    best = np.where(np.abs(offsets) <= MAX_OFFSET, stray, np.inf).argmin()
    ratio = 1 + _STRAY / np.sqrt(empty.sum())
    clear = stray[round(offset * len(d))] > ratio * stray[best] + _EMPTY * other.sum() / 10
    return float(offsets[best]) if clear and abs(offsets[best] - offset) * len(d) > 2 else None


class Acquisition:
    """The recent past of x and d, and the search through it.

    Searches cover ``max_delay`` either side of a delay ``centre``. They end at the last sample of
    d, and at the sample of x that meets it at that delay, so x must have come that far.

    Attributes
    ----------
    since
        The sample of d from which the search goes on, or None if there is nothing to find.
    last
        The latest match.
    """

    def __init__(self, num_taps: int, max_delay: int, dtype: DTypeLike, spare: int = 0) -> None:
        """``spare`` is how many more samples the owner wants kept."""
        self._num_taps, self._reach = num_taps, max(max_delay, _NARROWEST)
        keep = 3 * self._reach + LONGEST + 4 * num_taps + spare
        self.x, self.d = History(keep, dtype), History(keep, dtype)
        self.last: Match | None = None
        self._powers = np.zeros(2)
        self.since: int | None = None
        self.begin(0, thorough=True)

    def begin(self, since: int, *, thorough: bool = False) -> None:
        """Search from this sample of d on. ``thorough`` starts with the full search."""
        self.since = since
        self._thin_until = since + (0 if thorough else self._reach + 2 * RETRY)
        self._full_at = max(self._thin_until, since + SHORTEST)

    @property
    def wait(self) -> int:
        """After how many more samples to call `attempt`."""
        return min(max(self.d.count - (self.since or 0), SHORTEST), RETRY)

    def attempt(self, centre: int, near: int, offset: float) -> Match | None:
        """Search, if it is time to. The strongest path was last at ``near``, with this offset."""
        now = self.d.count
        if self.since is None or now < self.since + SHORTEST:
            return None
        age, match = now - self.since, None
        scope = _Scope(centre, centre, self._reach, near)
        if now < self._thin_until:
            match = self._search(scope, age, offset, 0)
            if not match and (retuned := self.look(centre, near, None, age)):
                match = self._search(scope, age, retuned.offset, 0)
        elif self._power_has_risen(centre) or now >= self._full_at:
            self._full_at = now + min(age, max(_LONGEST_REST, 32 * self._reach))
            match = self._search_fully(scope, age)
        if match:
            self.since, self.last = None, match
        return match

    def look(self, centre: int, near: int, offset: float | None, age: int) -> Match | None:
        """Search only around ``near``, in the last ``age`` samples. None tries every offset."""
        scope = _Scope(centre, near, max(2 * self._num_taps, _NARROWEST), near)
        return self._search(scope, age, offset or 0.0, MAX_OFFSET if offset is None else 0)

    def resolve(self, centre: int, near: int, offset: float) -> Match | None:
        """The match at another offset, if the last `LONGEST` samples show that to be the true one.

        A chirp, such as a Zadoff-Chu code, matches nearly as well at other offsets, each with its
        own delay. Only at the true one does all of d lie where x has power.
        """
        now, scope = self.d.count, _Scope(centre, centre, self._reach, near)
        x, d = self.x[now - near - LONGEST : now - near], self.d[now - LONGEST : now]
        other = band_offset(x, d, offset)
        if other is None or not (new := self._search(scope, LONGEST, other, 2 / LONGEST)):
            return None
        old = self._search(scope, LONGEST, offset, 0)
        return None if old and new.profile.max() < _EQUAL * old.profile.max() else new

    def _search_fully(self, scope: _Scope, age: int) -> Match | None:
        """While the streams are young, only one short stretch of d is tried at every offset."""
        if age >= LONGEST:
            return self._search(scope, age, 0.0, MAX_OFFSET)
        middle = self.d.count - age // 2
        part = slice(middle - _PROBE // 2, middle + _PROBE // 2)
        if not (hint := self._correlate(scope, part, 0.0, MAX_OFFSET)):
            return None
        scope = _Scope(scope.centre, hint.delay, max(2 * self._num_taps, _NARROWEST), hint.delay)
        return self._search(scope, age, hint.offset, 1 / _PROBE)

    def _power_has_risen(self, centre: int) -> bool:
        ends = (self.x, self.d.count - centre), (self.d, self.d.count)
        with np.errstate(all="ignore"):
            powers = np.array([power(past[end - SHORTEST : end]).mean() for past, end in ends])
        risen = (powers > _POWER_STEP * self._powers).any()
        # The loudest so far, fading slowly, so that bursts of another signal do not each count.
        self._powers = np.fmax(np.nan_to_num(powers, posinf=0), self._powers * (1 - 2**-8))
        return bool(risen)

    def _search(self, scope: _Scope, age: int, offset: float, spread: float) -> Match | None:
        """Search as much of the last ``age`` samples as is of use."""
        # A path that is earlier than the centre meets only the older samples of d.
        early = max(scope.centre - scope.middle + scope.reach, 0)
        span, now = LONGEST + min(early, self._reach + self._num_taps), self.d.count
        return self._correlate(scope, slice(now - min(age, span, now), now), offset, spread)

    def _correlate(self, scope: _Scope, part: slice, offset: float, spread: float) -> Match | None:
        """Search a part of d, at the offsets within ``spread`` of ``offset``."""
        low = scope.middle - scope.reach
        high = min(scope.middle + scope.reach, scope.centre + self._reach + self._num_taps)
        x_start, x_stop = (
            max(part.start - high, 0),
            min(part.stop - low, self.d.count - scope.centre),
        )
        d_stop = min(part.stop, x_stop + high)  # no later sample can meet that part of x
        if x_stop <= x_start or d_stop <= part.start:
            return None
        x, d = self.x[x_start:x_stop], self.d[part.start : d_stop]
        if offset and np.iscomplexobj(x):
            x = mix(x, offset)  # and not d back, whose DC would become a tone
        shift = part.start - x_start  # from a delay between the two arrays to a true one
        found = search(
            x,
            d,
            (low - shift, high - shift),
            max_offset=spread,
            near=scope.near - shift,
            false_alarm=_FALSE_ALARM,
            effort=cost(_PROBE, 3 * (self._reach + self._num_taps), MAX_OFFSET),
        )
        if found is None or found.score < _MARGIN * found.threshold:
            return None
        return self._match(found, shift, offset, len(d))

    def _match(self, found: Detection, shift: int, offset: float, span: int) -> Match:
        first, size = found.delay - self._num_taps + 1, 2 * self._num_taps - 1
        profile = found.profile * np.isin(found.delays, found.paths())
        profile = stretch(profile, first - int(found.delays[0]), size)
        profile[size // 2] = max(1.001 * profile.max(), found.score)  # of equals, the one chosen
        return Match(found.delay + shift, found.offset + offset, first + shift, profile, span)
