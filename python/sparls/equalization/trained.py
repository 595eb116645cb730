# SPDX-License-Identifier: GPL-3.0-or-later
"""Equalisation from training sequences: what happens at each start tag."""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..sync.ambiguity import Ambiguity
from ..sync.search import search
from .acquisition import Acquisition, Guess, acquire, blank_impulses
from .constellation import Constellation
from .design import Complex, Real
from .stream import Stream
from .tracking import BLOCK, Tracker

# Acquisition uses at most this much training, and at least this much of the data after it.
# More finds weaker paths, and holds back the start of a burst for longer.
_MOST_TRAINING, _LEAST_DATA = 512, 192
# A tag needs no new acquisition if the error on its training is within this factor of the
# expected, and below this level. Stricter costs time; laxer keeps a stale channel for longer.
_AS_EXPECTED, _LOCKED = 2.0, 0.25
# With this error the training is taken not to be there. Lower also refuses bursts of low SNR.
_ABSENT = 0.7
# The chances of a false path that are tried in turn, until the decisions are reliable. A false
# path and a missed one can each lead the guesses astray for good. More tries rescue more bursts,
# and slow down those that have a low SNR.
_FALSE_ALARMS = (0.135, 0.5, 0.0025)
_MOST_TRIES = 8  # with every offset and framing: it bounds the time that a false tag takes
# The log odds in favour of a path at the tag itself. Higher helps very short training when a
# correlator set the tag, and hinders it otherwise.
_TAG_ODDS = 3.0
# Where the paths are sought in short frames, in half frames: around the tag, after it, before it.
_WINDOW_MIDDLES = (0.0, 0.75, -0.75)
_SAME_PATH = 0.25  # two estimates of one path differ by less than this ratio of powers
# The largest carrier offset searched for, in cycles a symbol, and the nats by which it must beat
# no offset. A wider search or a lower bar takes more noise for an offset.
_MOST_OFFSET, _OFFSET_EVIDENCE = 0.02, 4.0
_SEARCH_FALSE_ALARM = 0.1  # lax, since the offset is only a first guess


class _Framing(NamedTuple):
    starts: list[int]  # of the trainings, in symbols from the first
    size: int  # the symbols that pass through this channel
    reach: float  # of the strongest path from the tag. One further off has locked to another frame.
    first_odds: Real  # as in `Guess`
    later_odds: Real


def carrier_offset(training: Complex, rows: Complex, span: int) -> tuple[float, float]:
    """The training's offset in radians a symbol, and the nats by which it beats no offset."""
    signal = rows[: len(training) + 2 * span, np.sum(np.abs(rows) ** 2, axis=0).argmax()]
    match = search(
        training, signal, (0, 2 * span), max_offset=_MOST_OFFSET, false_alarm=_SEARCH_FALSE_ALARM
    )
    if match is None:
        return 0.0, 0.0
    surface, paths = Ambiguity(training, signal, 0, 2 * span + 1), [match.delay, *match.paths()]
    gains = surface.profile(match.offset) - surface.profile(0.0)
    return 2 * np.pi * match.offset, float(gains[np.unique(paths)].sum())


class Trained:
    """Keeps the channel at a tag if it still explains the training, and else acquires a new one."""

    def __init__(
        self, stream: Stream, constellation: Constellation, training: Complex, adapt: bool
    ) -> None:
        self._stream, self._constellation, self._adapt = stream, constellation, adapt
        self._scalings = constellation.scalings(training)  # the likeliest first
        self._length = len(training)
        self._window = min(self._length, _MOST_TRAINING) + max(_LEAST_DATA, 3 * stream.span)
        self._tags: deque[int] = deque()  # in samples
        self._deaf_until = 0  # tags before this sample are ignored
        self._last_frame = -np.inf  # the symbol at which a training was last recognised
        self._known = training[:0]
        self.tracker: Tracker | None = None
        self.trainings = self.failures = 0

    def add_tags(self, samples: Iterable[int]) -> None:
        """Take the places of start tags, in rising order."""
        self._tags.extend(sample for sample in samples if sample >= self._deaf_until)

    def advance(self) -> Complex:
        """The next block of output, which is empty if it needs more samples."""
        at_tag = next(self._distances(), None) == 0
        count = self._stream.available(self._window if at_tag else BLOCK)
        if count and at_tag:
            self._meet_tag(count)
        count = min(count, BLOCK, next(self._distances(), BLOCK))
        if self.tracker is None or not count:
            return np.zeros(count, complex)
        known, self._known = self._known[:count], self._known[count:]
        return self.tracker.accept(self.tracker.detect(self._stream, count, known))

    def _distances(self) -> Iterator[int]:
        """How many symbols ahead each waiting tag is."""
        return (tag // self._stream.sps - self._stream.position for tag in self._tags)

    def _meet_tag(self, count: int) -> None:
        stream, tag = self._stream, self._tags.popleft()
        # A correlator fires again on each strong echo, so a tag this soon need not start a frame.
        may_be_echo = stream.position - self._last_frame <= stream.span
        if self._train(tag % stream.sps, count, may_be_echo):
            self._known, self._last_frame = self._scalings[0], stream.position
            self.trainings += 1
            deaf = self._length - 1  # a frame may have no data, and its tag may be a sample early
        else:
            self.failures += not may_be_echo
            deaf = 1 + stream.span // 4 * (not may_be_echo)  # the true tag may follow
        self._deaf_until = tag + stream.sps * deaf
        while self._tags and self._tags[0] < self._deaf_until:
            self._tags.popleft()

    def _train(self, timing: int, count: int, may_be_echo: bool) -> bool:
        """Whether the training is there. If not, a channel that once explained one is kept."""
        error = np.inf
        if self.tracker is not None:
            training = self._scalings[0][:count]
            error = self.tracker.detect(self._stream, len(training), training).found.error_var
            if error <= min(_AS_EXPECTED * self.tracker.filters.error_var, _LOCKED):
                return True
        present = _LOCKED if may_be_echo else _ABSENT
        start = self._acquire(timing, count)
        if start is not None and not (may_be_echo and self._is_echo(start)):
            training = self._scalings[0][: len(start.found.output)]
            new_error = np.mean(np.abs(start.found.output[: len(training)] - training) ** 2)
            if new_error < (min(error, present) if self.trainings else error):
                self.tracker = Tracker(start, timing, self._constellation.points, self._adapt)
                error = new_error
        return bool(error < present)

    def _is_echo(self, start: Acquisition) -> bool:
        """Whether a new channel's strongest path is only a late path of the last frame's."""
        assert self.tracker is not None
        old, new = self.tracker.filters.profile, start.filters.profile
        delay = int(self._stream.position - self._last_frame + new.argmax())
        return bool(old[delay - 1 : delay + 2].sum() > _SAME_PATH * new.max())

    def _acquire(self, timing: int, count: int) -> Acquisition | None:
        """Try one guess after another until the decisions are reliable, and return the best."""
        span, length = self._stream.span, min(self._length, count)
        rows = blank_impulses(self._stream.rows(count, timing), slice(span, 2 * span + length))
        best, best_error = None, np.inf
        for framing, guesses in islice(self._guesses(rows, count), _MOST_TRIES):
            for number, guess in enumerate(guesses):
                start = acquire(rows, framing.size, self._constellation.points, guess)
                if start is None or abs(start.filters.profile.argmax() - span) > framing.reach:
                    continue
                if start.found.error_var < best_error:
                    best, best_error, scaling = start, start.found.error_var, number
            if best_error < self._constellation.reliable_error:
                break
        if best is not None:
            self._scalings.insert(0, self._scalings.pop(scaling))
        return best

    def _guesses(self, rows: Complex, count: int) -> Iterator[tuple[_Framing, list[Guess]]]:
        """A framing, and a guess for each size of the training. Likeliest first."""
        offset, evidence = carrier_offset(self._scalings[0][:count], rows, self._stream.span)
        frequencies = [offset, 0.0] if evidence > _OFFSET_EVIDENCE else [0.0]
        settings = [(f, false_alarm, False) for false_alarm in _FALSE_ALARMS for f in frequencies]
        for frequency, false_alarm, in_doubt in [*settings, (offset, _FALSE_ALARMS[0], True)]:
            for framing in self._framings(count):
                beliefs = frequency, framing.first_odds, framing.later_odds, false_alarm, in_doubt
                placed = (_placed(each, framing.starts, framing.size) for each in self._scalings)
                yield framing, [Guess(*(symbols + beliefs)) for symbols in placed]

    def _framings(self, count: int) -> list[_Framing]:
        """Ways to read the nearby tags, likeliest first.

        Another frame's training within reach would pass for an echo of this one. So either all the
        frames share one channel, or the later tags do mark echoes, or each frame has its own short
        channel. The last comes last, since a fit to few symbols flatters itself.
        """
        span, starts = self._stream.span, [0]
        for distance in self._distances():
            if starts[-1] + self._length - 1 <= distance < count:
                starts.append(distance)
        following, since = [*starts, count][1], self._stream.position - self._last_frame
        anywhere = _log_odds(span, 0, span)
        alone = _Framing(
            [0], next((s for s in starts if s > span), count), span, anywhere, anywhere
        )
        spacing = min([since, *starts[1:2]])
        if spacing > 2 * span:
            return [alone]
        # Training alone cannot tell delays a frame apart, so it gets one frame's worth at a time.
        half = spacing / 2
        windows = [_log_odds(span, middle * half, half) for middle in _WINDOW_MIDDLES]
        shared = [
            _Framing(starts, count, half, window, anywhere) for window in windows if starts[1:]
        ]
        short = _Framing([0], following, half, windows[0], windows[0])
        return [short] if since <= span else [*shared, alone, short]


def _log_odds(span: int, middle: float, reach: float) -> Real:
    """For each delay. Paths lie within ``reach`` of ``middle``, and likeliest at the tag."""
    delays = np.arange(-span, span + 1)
    return np.where(np.abs(delays - middle) <= reach, _TAG_ODDS * (delays == 0), -np.inf)


def _placed(training: Complex, starts: list[int], count: int) -> tuple[Complex, Complex, Real]:
    """The known symbols, their means and their variances, up to the end of the last training."""
    known = np.full(starts[-1] + len(training), np.nan, complex)
    for start in starts:
        known[start : start + len(training)] = training
    known = known[:count]
    return known, np.nan_to_num(known), np.isnan(known).astype(float)
