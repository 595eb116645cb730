# SPDX-License-Identifier: GPL-3.0-or-later
"""Stream the aligned signals through a filter, and keep what a report needs."""

import warnings
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass
from typing import IO

import numpy as np

from ...analysis.least_squares import convolve
from ...filters import AdaptiveFilter
from ...sync.spectra import power, welch
from ..aligning import Alignment
from ..aligning.alignment import Segment
from ..streaming import CHUNK, Progress, chunks

# Snapshots of the taps over the whole run, and close together at its end for the Doppler spectrum.
_SNAPSHOTS, _RECENT = 400, 2048
_VALUES = 1 << 21  # in either set at the most: detail against memory
_PER_CYCLE = 16  # recent snapshots in one over the Doppler spread
_USUAL_DOPPLER = 2e-4  # cycles a sample, assumed where none was measured
_BINS, _SPECTRUM_SAMPLES = 512, 1 << 18  # of the spectra, and about how many samples they rest on


@dataclass(frozen=True)
class Run:
    """What a filter did. Its taps are in the units of the files, and powers relative to RX's."""

    taps: np.ndarray  # one row for each snapshot
    offsets: np.ndarray  # the samples of RX that had gone by at each
    recent: np.ndarray  # more rows, `hop` samples apart, up to the end
    hop: int
    error_power: np.ndarray  # the mean since the snapshot before
    rx_power: np.ndarray
    ref_power: np.ndarray  # relative to REF's own mean
    residual: float  # of the second half
    held_residual: float  # the same, with the taps of the halfway point
    ref_spectrum: np.ndarray  # of all the samples, in FFT order
    rx_spectrum: np.ndarray  # these two of the second half
    error_spectrum: np.ndarray


def run_filter(
    alignment: Alignment, source: "AdaptiveFilter | Fixed", errors: IO[bytes], progress: Progress
) -> Run:
    """Run an adaptive filter, or fixed taps. ``errors`` gets the error, as RX would hold it."""
    total, count = alignment.length, alignment.num_taps
    half = int(max(min(_SNAPSHOTS, _VALUES // count, total // 32) // 2, 1))
    marks = np.arange(1, 2 * half + 1) * total // (2 * half)
    rows = min(_RECENT, _VALUES // count, total // 5 + 1)
    cycle = 1 / (alignment.doppler or _USUAL_DOPPLER)
    hop = int(max(min(cycle / _PER_CYCLE, 0.9 * total / rows), 1))
    recent = total - hop * np.arange(rows)[::-1]
    stops, middle = np.union1d(marks, recent), marks[half - 1]
    runner = source if isinstance(source, Fixed) else _Adaptive(source)
    held, taps, offsets = runner, [], []
    sums, spectra = np.zeros((5, 2 * half)), np.zeros((3, _BINS))
    for segment, start, stop, done in _stretches(alignment, middle):
        history = alignment.x(segment, start, stop, alignment.window)
        valid = alignment.valid(segment, start, stop, alignment.window)
        d, late, fresh = alignment.d(segment, start, stop), done >= middle, start == segment.start
        if done == middle:
            held = runner.held()
        own = stops[(stops > done) & (stops <= done + len(d))] - done
        error, snapshots = runner(history, d, valid, own, fresh)
        taps.append(snapshots)
        offsets.append(start + own)
        frozen = held(history, d, valid, own[:0], fresh)[0] if late else error
        signals = [error, d * valid, history[count - 1 :], frozen]
        first, last = np.searchsorted(marks, [done, done + len(d) - 1], "right")
        edges = np.append(0, marks[first:last] - done)
        for row, values in enumerate([*map(power, signals), valid]):
            sums[row, first : last + 1] += np.add.reduceat(values, edges, dtype=np.float32)
        for row in range(3) if late else [2]:
            spectra[row] += _spectrum(signals[row], total // _SPECTRUM_SAMPLES) * len(d)
        error = alignment.turned(error, segment, start, 1) * np.float32(alignment.rx.rms)
        errors.write((error.conj() if alignment.rx.conjugate else error).data)
        progress("filtering", (done + len(d)) / total)

    left, received, sent, held_left, _ = sums[:, half:].sum(axis=1)
    _check_signal(alignment, received, sent)
    scaled = np.concatenate(taps) * np.float32(alignment.rx.rms / alignment.ref.rms)
    on_marks = np.isin(stops, marks)
    powers, late_count = sums[:3] / np.maximum(sums[4], 1), total - middle
    return Run(
        taps=scaled[on_marks],
        offsets=np.concatenate(offsets)[on_marks],
        recent=scaled[np.isin(stops, recent)],
        hop=hop,
        error_power=powers[0],
        rx_power=powers[1],
        ref_power=powers[2],
        residual=left / received,
        held_residual=held_left / received,
        ref_spectrum=spectra[2] / total,
        rx_spectrum=spectra[1] / late_count,
        error_spectrum=spectra[0] / late_count,
    )


class Fixed:
    """Taps that do not move. A call returns the error, and the taps after each of ``stops``."""

    def __init__(self, taps: np.ndarray, from_first_half: np.ndarray | None = None) -> None:
        self._taps, self._held = taps, from_first_half

    def held(self) -> "Fixed | _Adaptive":
        return self if self._held is None else Fixed(self._held)

    def __call__(
        self, history: np.ndarray, d: np.ndarray, valid: np.ndarray, stops: np.ndarray, fresh: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        rows = np.broadcast_to(self._taps.astype(d.dtype), (len(stops), len(self._taps)))
        return (d - convolve(history, self._taps)) * valid, rows


class _Adaptive:
    """An adaptive filter behind the same call."""

    def __init__(self, adaptive: AdaptiveFilter) -> None:
        self._filter = adaptive

    def held(self) -> "Fixed | _Adaptive":
        if not getattr(self._filter, "distortion", False):
            return Fixed(self._filter.taps)
        twin = deepcopy(self._filter)  # the taps are only its linear part
        twin.adapt = False
        return _Adaptive(twin)

    def __call__(
        self, history: np.ndarray, d: np.ndarray, valid: np.ndarray, stops: np.ndarray, fresh: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        adaptive, error = self._filter, np.empty_like(d)
        past, x = np.split(history, [adaptive.num_taps - 1])
        with warnings.catch_warnings():  # the report tells of skips and restarts
            warnings.filterwarnings("ignore", type(adaptive).__name__, RuntimeWarning)
            if fresh:  # fill the delay line with what REF was sending, so a slip costs no error
                adapt, adaptive.adapt = adaptive.adapt, False
                adaptive.process(past, np.zeros_like(past))
                adaptive.adapt = adapt
            d = d if valid.all() else np.where(valid, d, np.nan)
            return error, adaptive.trace(x, d, error, stops)[0]


def _spectrum(values: np.ndarray, stride: int) -> np.ndarray:
    """Of a long recording, only one frame in every ``stride`` is looked at."""
    if stride < 4 or len(values) < _BINS:
        return welch(values, _BINS)
    return welch(values[: len(values) // _BINS * _BINS].reshape(-1, _BINS)[::stride], _BINS)


def _stretches(alignment: Alignment, half: int) -> Iterator[tuple[Segment, int, int, int]]:
    """Chunks, cut at the halfway point, each with the number of samples that went before."""
    done, size = 0, max(CHUNK, 8 * alignment.num_taps)
    for part in alignment.segments:
        middle = int(np.clip(part.start + half - done, part.start, part.stop))
        for start, stop in (*chunks(part.start, middle, size), *chunks(middle, part.stop, size)):
            yield part, start, stop, done + start - part.start
        done += part.stop - part.start


def _check_signal(alignment: Alignment, received: float, sent: float) -> None:
    if not received > 0:
        raise ValueError(f"{alignment.rx.capture.name} is silent in the second half of the match")
    if not sent > 0:
        raise ValueError(
            f"at delay {alignment.delay_samples:.0f}, {alignment.ref.capture.name} has no samples "
            "for the second half of the match; leave out --delay"
        )
