# SPDX-License-Identifier: GPL-3.0-or-later
"""The equaliser on a stream: it buffers samples, and deals with each start tag in turn."""

import warnings
from collections import deque
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import checks
from ..filters import AutoSparls
from .acquisition import acquire
from .design import Complex, longest_forward
from .detector import load_kernel
from .tracking import Tracker

MAX_SPAN = 512  # symbols; the design costs the cube of the channel's length
MIN_TRAINING = 8
# Symbols between updates of the channel. Fewer follow fading better; more are faster.
BLOCK = 64
# Acquisition uses at most this much training, and at least this much of the data after it.
# More finds weaker paths, and holds back the start of a burst for longer.
_MOST_TRAINING, _LEAST_DATA = 512, 192
# A tag needs no new acquisition if the error on its training is within this factor of the
# expected, and below this level. Stricter costs time; laxer keeps a stale channel for longer.
_AS_EXPECTED, _LOCKED = 2.0, 0.25
# With this error the training is taken not to be there. Lower also refuses bursts of low SNR.
_ABSENT = 0.7
# Samples this large count as lost, since their squares would overflow single precision.
_HUGE = 1e17


def _symbols(name: str, values: ArrayLike, least: int) -> Complex:
    array = checks.samples(name, values, np.dtype(complex))
    if array.ndim != 1 or len(array) < least:
        raise ValueError(f"{name} must be a list of {least} or more symbols, got {array.size}")
    if not (np.isfinite(array).all() and array.any()):
        raise ValueError(f"{name} must be finite, and not all zero")
    return array


class Equalizer:
    """Turns received samples into one equalised value for each symbol.

    Output ``n // sps`` belongs to sample ``n``, so a training sequence comes out at its tag.
    Outputs are held back until the samples after them have arrived, and are zero before the first
    training. How the stream is cut into calls changes no bit of them.

    Parameters
    ----------
    num_taps : int
        How many samples a path may lie before or after the tag.
    sps : int
        Samples a symbol: 1 or 2.
    points, training_sequence : array_like
        The constellation, and the symbols that each tag announces.
    adapt_after_training : bool
        False holds the channel from one training to the next, and follows only the carrier.

    Attributes
    ----------
    trainings, failures : int
        How many tags had a recognisable training sequence, and how many had none.
    skipped : int
        How many samples were NaN or infinite, and were taken as zero.
    """

    def __init__(
        self,
        num_taps: int,
        sps: int,
        points: ArrayLike,
        training_sequence: ArrayLike,
        adapt_after_training: bool = True,
    ) -> None:
        self.sps: int = checks.whole(1, 2)("sps", sps)
        num_taps = checks.whole(1, MAX_SPAN * self.sps)("num_taps", num_taps)
        self._span = -(-num_taps // self.sps)
        self._adapt: bool = checks.flag("adapt_after_training", adapt_after_training)
        points = _symbols("the constellation", points, 2)
        self._scale = float(np.sqrt(np.mean(np.abs(points) ** 2)))
        self._points = points / self._scale
        training = _symbols("training_sequence", training_sequence, MIN_TRAINING)
        self._training = training / self._scale
        self._window = min(len(training), _MOST_TRAINING) + max(_LEAST_DATA, 3 * self._span)
        self._context = longest_forward(self._span)
        self.trainings = self.failures = self.skipped = 0
        AutoSparls(2 * self._span + 1)  # compiles now, and not at the first tag
        load_kernel()
        self.reset()

    def reset(self) -> None:
        """Begin a new stream."""
        self._origin = -self._span * self.sps  # the index of the first sample in the buffer
        self._buffer: Complex = np.zeros(-self._origin, complex)
        self._lost = np.zeros(0, np.int64)
        self._tags: deque[int] = deque()
        self._deaf_until = 0  # tags before this sample are ignored
        self._next = 0  # the symbol to put out next
        self._timing = 0  # which sample of a symbol the last tag was on
        self._known = self._training[:0]
        self._tracker: Tracker | None = None
        self._sure = False  # whether a training has been recognised

    @property
    def taps(self) -> NDArray[np.complex64]:
        """The channel from symbols to samples. The tag is at ``len(taps) // 2``."""
        taps = np.zeros((2 * self._span + 1, self.sps), complex)
        if self._tracker is not None:
            taps = self._tracker.filters.channel * np.exp(1j * self._tracker.loop.phase)
        return (taps.ravel() / self._scale).astype(np.complex64)[: 2 * self._span * self.sps + 1]

    def status(self) -> dict[str, float]:
        """The output's mean squared error, over a symbol's power; the offset, a sample."""
        if self._tracker is None:
            return {"error_var": 1.0, "frequency_offset": 0.0}
        loop = self._tracker.loop
        offset = loop.frequency / (2 * np.pi * self.sps)
        return {"error_var": loop.error_var, "frequency_offset": offset}

    def process(self, samples: ArrayLike, starts: Iterable[int] = ()) -> NDArray[np.complex64]:
        """Take samples, and the indices among them of start tags. Return the symbols now ready."""
        self.push(samples, starts)
        return self._drain(ended=False)

    def flush(self) -> NDArray[np.complex64]:
        """The stream has ended: return the symbols still held back, and begin a new stream."""
        rest = self._drain(ended=True)
        self.reset()
        return rest

    def push(self, samples: ArrayLike, starts: Iterable[int] = ()) -> None:
        """The first half of `process`: only take the samples."""
        new = checks.samples("samples", samples, np.dtype(complex))
        if new.ndim != 1:
            raise ValueError(f"samples must be one stream, of shape (n,), got {new.shape}")
        indices = sorted(checks.whole(0, len(new) - 1)("a start", start) for start in starts)
        first, keep = self._end, (self._next - self._span) * self.sps
        self._tags.extend(first + index for index in indices if first + index >= self._deaf_until)

        lost = np.flatnonzero(~(np.abs(new) < _HUGE))
        self._buffer = np.concatenate([self._buffer[keep - self._origin :], new])
        self._origin = keep
        self._buffer[lost + first - keep] = 0
        self._lost = np.concatenate([self._lost[self._lost >= keep], first + lost])
        self.skipped += len(lost)
        if len(lost) and self.skipped == len(lost):
            self._warn("took NaN or infinite samples as zero; its `skipped` counts them")

    def pull(self, ended: bool = False) -> NDArray[np.complex64]:
        """The second half: the next few symbols, or none if they need more samples."""
        left = self._end // self.sps - self._next
        at_tag = self._symbols_to_tag() == 0
        needed = (self._window if at_tag else BLOCK) + self._context - self._span + 1
        if left <= 0 or (left < needed and not ended):
            return np.zeros(0, np.complex64)
        if at_tag:
            self._meet_tag(left)

        count = min(BLOCK, self._symbols_to_tag(), left)
        output = np.zeros(count, np.complex64)
        if self._tracker is not None:
            rows = self._rows(count, self._timing)
            first = (self._next - self._span) * self.sps + self._timing
            before, after = np.searchsorted(self._lost, [first, first + rows.size])
            symbols = self._tracker.advance(rows, count, self._known[:count], after > before)
            output[:] = symbols * self._scale
        self._known = self._known[count:]
        self._next += count
        return output

    @property
    def _end(self) -> int:
        return self._origin + len(self._buffer)

    def _drain(self, ended: bool) -> NDArray[np.complex64]:
        parts = [self.pull(ended)]
        while len(parts[-1]):
            parts.append(self.pull(ended))
        return np.concatenate(parts)

    def _rows(self, count: int, timing: int) -> Complex:
        """The rows around the next ``count`` symbols, with zeros past the end of the stream."""
        start = (self._next - self._span) * self.sps + timing - self._origin
        size = (count + self._context) * self.sps
        samples = self._buffer[start : start + size]
        if len(samples) < size:
            samples = np.pad(samples, (0, size - len(samples)))
        return samples.reshape(-1, self.sps)

    def _symbols_to_tag(self, earliest: int = 0) -> int:
        """How far the next tag is, counting none beyond an acquisition's window."""
        tag = next((tag for tag in self._tags if tag >= earliest), None)
        return self._window if tag is None else min(tag // self.sps - self._next, self._window)

    def _meet_tag(self, left: int) -> None:
        # A correlator fires again on each strong echo, so tags during the training are ignored.
        tag = self._tags.popleft()
        self._deaf_until = tag + self.sps * max(len(self._training), self._span)
        if self._train(tag % self.sps, min(self._symbols_to_tag(self._deaf_until), left)):
            self.trainings += 1
        else:
            self._deaf_until = tag + self.sps * (1 + self._span // 4)  # the true tag may follow
            self.failures += 1
            if self.failures == 1:
                self._warn(
                    "found no training sequence at a tag. Check the sequence and sps, and that "
                    "every strong path lies within num_taps samples of the tag"
                )
        while self._tags and self._tags[0] < self._deaf_until:
            self._tags.popleft()

    def _train(self, timing: int, count: int) -> bool:
        """Go on with the present channel if it still holds, or else acquire anew.

        Returns whether the training is there. If not, a channel that once was sure is kept.
        """
        rows, training = self._rows(count, timing), self._training[:count]
        error, expected = np.inf, 0.0
        if self._tracker is not None and timing == self._timing:
            error = self._tracker.preview(rows, len(training), training).error_var
            expected = self._tracker.filters.error_var
        if error > min(_AS_EXPECTED * expected, _LOCKED):
            found = acquire(rows, count, self._span, self._points, training)
            to_beat = min(error, _ABSENT) if self._sure else error
            if found is not None and found.training_error_var < to_beat:
                self._tracker = Tracker(found, self._points, self._adapt)
                self._timing, error = timing, found.training_error_var
        if error < _ABSENT:
            self._known, self._sure = self._training, True
        return bool(error < _ABSENT)

    def _warn(self, text: str) -> None:
        warnings.warn(f"Equalizer {text}", RuntimeWarning, stacklevel=3)
