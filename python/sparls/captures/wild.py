# SPDX-License-Identifier: GPL-3.0-or-later
"""Samples far louder than the rest of their file: glitches, clicks and bursts of interference.

One file cannot tell them from a loud moment of the signal. So they are suspects at first, and
those that have a counterpart in the other file are let back in.
"""

from dataclasses import replace

import numpy as np
from scipy.signal import oaconvolve

from .alignment import Alignment
from .formats import Capture
from .response import Fit
from .signals import Signal, chunks, power

# The power of a suspect, over that of the file's loud part. Gaussian noise never gets there.
_WILD = 50
# The most that can be wild, as a share of its own file and of the other: more may be the signal.
_OWN, _OTHER = 0.1, 0.25
# Suspects closer than this many samples are one burst.
_GAP = 32
# The share of a suspect's power that the other file must account for.
_ECHOED = 0.1
# Spans that are judged one by one, and the samples of each; the other spans follow the majority.
_JUDGED, _LONGEST = 256, 4096

# Rows of start and stop, in order, in samples of the file.
Spans = np.ndarray


def suspects(signal: Signal, other: Signal) -> Spans:
    """Return the stretches of `signal` that are too loud and too short to be trusted."""
    capture, size = signal.capture, signal.level_size
    places = np.linspace(0, len(capture) - 1, 32).astype(int)
    some = np.concatenate([capture.read(at, at + 256) for at in places])
    some = np.append(some[np.isfinite(some)], 0)
    centre = np.median(some.real) + 1j * np.median(some.imag)

    def powers(start: int, stop: int) -> np.ndarray:
        values = capture.read(start, stop)
        return np.where(np.isfinite(values), power(values.astype(complex) - centre), 0)

    means, peaks = [], []
    for start, stop in chunks(0, len(capture)):
        part, edges = powers(start, stop), np.arange(0, stop - start, size)
        peaks.append(np.maximum.reduceat(part, edges))
        # Without its peak, so that clicks in many blocks do not set the level.
        means.append((np.add.reduceat(part, edges) - peaks[-1]) / (size - 1))
    levels = np.sort(np.concatenate(means)[signal.levels > 0])[::-1]
    heard = np.inf if other.loop else np.count_nonzero(other.levels) * other.level_size
    limit = _WILD * levels[int(min(_OWN * len(levels), _OTHER * heard / size))]
    spans: list[list[int]] = []
    for start in np.flatnonzero(np.concatenate(peaks) > limit) * size:
        loud = start + np.flatnonzero(powers(start, start + size) > limit)
        for run in np.split(loud, np.flatnonzero(np.diff(loud) > _GAP) + 1):
            if spans and run[0] - spans[-1][1] < _GAP:
                spans[-1][1] = run[-1] + 1
            else:
                spans.append([run[0], run[-1] + 1])
    found = np.array(spans, np.int64).reshape(-1, 2)
    # A burst begins and ends with samples that happen to be below the limit.
    margins = np.minimum(np.diff(found) // 4, _GAP // 2)
    return np.clip(found + margins * [-1, 1], 0, len(capture))


def without(capture: Capture, spans: Spans) -> Capture:
    """Return a capture with NaN in the spans, which every later step skips."""
    starts, stops = spans.T.copy()

    def fetch(start: int, stop: int) -> np.ndarray:
        values = capture.read(start, stop).copy()
        inside = slice(np.searchsorted(stops, start, "right"), np.searchsorted(starts, stop))
        for low, high in spans[inside] - start:
            values[max(low, 0) : high] = np.nan
        return values

    return replace(capture, fetch=fetch) if len(spans) else capture


def unexplained(whole: Alignment, fit: Fit, spans: Spans, *, in_ref: bool) -> Spans:
    """Return the suspects that the other file lacks. `whole` reads both with nothing left out."""
    if not len(spans):
        return spans
    picks = np.unique(np.linspace(0, len(spans) - 1, _JUDGED).astype(int))
    verdicts = [not is_echoed(whole, fit, *spans[pick], in_ref=in_ref) for pick in picks]
    keep = np.full(len(spans), np.mean(verdicts) > 0.5)
    keep[picks] = verdicts
    return spans[keep]


def is_echoed(whole: Alignment, fit: Fit, start: int, stop: int, *, in_ref: bool) -> bool:
    """Compare the power of RX with that of REF through the channel, where a suspect falls."""
    count = int(min(stop - start, _LONGEST))

    def place(index: int) -> int:
        """The sample of RX at which one segment has the suspect."""
        if not in_ref:
            return int(start)
        part, sent = whole.segments[index], start / whole.ref.step
        if whole.ref.loop:
            sent += np.ceil((part.start - whole.delay(part, part.start) - sent) / whole.period) * (
                whole.period
            )
        return round(sent + whole.delay(part, sent + part.delay))

    outside = [max(s.start - place(k), place(k) - s.stop) for k, s in enumerate(whole.segments)]
    index = int(np.argmin(outside))
    segment, at = whole.segments[index], place(index)
    x, d = whole.x(segment, at, at + count, fit.taps), whole.d(segment, at, at + count)
    sent = power(oaconvolve(x.astype(complex), fit.h, "valid")).sum()
    heard = power(d.astype(complex)).sum()
    return bool(heard > _ECHOED * sent if in_ref else sent > _ECHOED * heard)
