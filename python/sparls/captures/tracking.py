# SPDX-License-Identifier: GPL-3.0-or-later
"""Stream the aligned signals through an adaptive filter, and keep what a report needs."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.signal import oaconvolve

from ..filters import AdaptiveFilter, make_filter
from .alignment import Alignment
from .signals import Progress, chunks, no_progress, power, spectrum

# Snapshots of the taps, and their values in all: the detail of the report against memory.
_SNAPSHOTS, _SNAPSHOT_VALUES = 400, 1 << 21
# Bins of the spectra.
_BINS = 512

# Takes x and d, and returns the error.
Process = Callable[[np.ndarray, np.ndarray], np.ndarray]
# Sets a filter up somewhere, such as in a flowgraph, and gives the way to feed it.
Runner = Callable[[AdaptiveFilter], AbstractContextManager[Process]]


@dataclass
class Tracking:
    """What the filter did. Gains are in the units of the files, and powers relative to RX's."""

    taps: np.ndarray  # One row for each snapshot.
    offsets: np.ndarray  # The samples of RX that had gone by at each.
    error_power: np.ndarray  # The mean since the snapshot before.
    rx_power: np.ndarray
    ref_power: np.ndarray  # Relative to REF's own mean.
    half: int  # The first snapshot of the second half.
    residual: float
    frozen_residual: float
    ref_spectrum: np.ndarray  # These three are of the second half, in FFT order.
    rx_spectrum: np.ndarray
    error_spectrum: np.ndarray
    filter: AdaptiveFilter
    in_flowgraph: bool


def arrays(adaptive: AdaptiveFilter) -> AbstractContextManager[Process]:
    """The runner that calls the filter itself."""
    return nullcontext(adaptive.process)


def track(
    alignment: Alignment,
    algorithm: str = "auto",
    *,
    sink: Callable[[Any], Any] | None = None,
    limit: int | None = None,
    progress: Progress = no_progress,
    runner: Runner = arrays,
) -> Tracking:
    """Run a filter over the first `limit` samples, or all. `sink` gets the error, in RX's frame."""
    adaptive = make_filter(
        algorithm,
        alignment.num_taps,
        input_power=float(np.average(alignment.ref.levels, weights=alignment.ref.levels)),
        noise_var=alignment.noise_var,
        dtype=np.complex64 if alignment.rx.is_complex else np.float32,
    )
    total = min(limit or alignment.length, alignment.length)
    with warnings.catch_warnings(), runner(adaptive) as process:
        # The report tells of skips and restarts.
        warnings.filterwarnings("ignore", type(adaptive).__name__, RuntimeWarning)
        return _stream(alignment, adaptive, process, total, sink, progress)


def _stream(
    alignment: Alignment,
    adaptive: AdaptiveFilter,
    process: Process,
    total: int,
    sink: Callable[[Any], Any] | None,
    progress: Progress,
) -> Tracking:
    count, rx, dtype = alignment.num_taps, alignment.rx, adaptive.dtype
    taps = alignment.window
    pairs = int(max(min(_SNAPSHOTS, _SNAPSHOT_VALUES // count, total // 32) // 2, 1))
    marks = np.arange(1, 2 * pairs + 1) * total // (2 * pairs)
    snapshots, offsets = np.zeros((2 * pairs, count), dtype), np.zeros(2 * pairs, np.int64)
    sums = np.zeros((5, 2 * pairs))  # Of the error, RX, REF, the frozen error and valid samples.
    spectra = np.zeros((3, _BINS))
    done = row = 0
    for segment, start, stop, fresh in _stretches(alignment, total):
        history = alignment.x(segment, start, stop, taps)
        x, d = history[count - 1 :], alignment.d(segment, start, stop)
        valid = alignment.valid(segment, start, stop, taps)
        if fresh:  # Fill the delay line with what REF was sending, so a slip costs no error.
            adaptive.adapt = False
            process(history[: count - 1], np.zeros(count - 1, dtype))
            adaptive.adapt = True
        error = np.empty_like(d)
        frozen = np.zeros_like(d)
        second_half = row >= pairs
        if second_half:
            frozen = d - oaconvolve(history, snapshots[pairs - 1], "valid")
        at = 0
        while at < len(d):
            part = slice(at, at := min(len(d), marks[row] - done))
            keep = valid[part]
            error[part] = process(
                x[part], d[part] if keep.all() else np.where(keep, d[part], np.nan)
            )
            sums[:, row] += [*(power(v[part]) @ keep for v in (error, d, x, frozen)), keep.sum()]
            if done + at == marks[row]:
                snapshots[row], offsets[row] = adaptive.taps, start + at
                row += 1
        if second_half:
            for index, values in enumerate((x, d * valid, error)):
                spectra[index] += spectrum(values, _BINS) * len(d)
        if sink is not None:
            error = error * alignment.carrier(segment, start, stop) if rx.is_complex else error
            sink((error.conj() if rx.conjugate else error) * np.float32(rx.rms))
        done += len(d)
        progress("filtering", done / total)
    errors, received, sent, frozen_errors, _ = sums[:, pairs:].sum(axis=1)
    if not received > 0:
        raise ValueError(f"{rx.capture.name} is silent in the second half of the match")
    if not sent > 0:
        raise ValueError(
            f"at delay {alignment.delay_samples:.0f}, {alignment.ref.capture.name} has no samples "
            "for the second half of the match; leave out --delay"
        )
    ref_spectrum, rx_spectrum, error_spectrum = spectra / (total - marks[pairs - 1])
    error_power, rx_power, ref_power = sums[:3] / np.maximum(sums[-1], 1)
    return Tracking(
        snapshots * np.float32(rx.rms / alignment.ref.rms),
        offsets,
        error_power,
        rx_power,
        ref_power,
        pairs,
        errors / received,
        frozen_errors / received,
        ref_spectrum,
        rx_spectrum,
        error_spectrum,
        adaptive,
        process != adaptive.process,
    )


def _stretches(alignment: Alignment, total: int) -> Iterator[tuple[Any, int, int, bool]]:
    """Yield chunks, cut at the halfway point, and whether each is the first of its segment."""
    done = 0
    for segment in alignment.segments:
        stop = min(segment.stop, segment.start + total - done)
        half = int(np.clip(segment.start + total // 2 - done, segment.start, stop))
        for start, end in (*chunks(segment.start, half), *chunks(half, stop)):
            yield segment, start, end, start == segment.start
        done += stop - segment.start
