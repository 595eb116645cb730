# SPDX-License-Identifier: GPL-3.0-or-later
"""What the viewer reads from a ``taps`` message."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..messages import read_count, read_entry, read_taps_message

PATH_RANGE_DB = 35  # paths further below the strongest are not marked: weak paths against clutter
_PEAK_RANGE_DB = 25  # the same for peaks, where a message lists no paths
_ONE_MARK = 0.2  # samples: closer paths, into which a sliding one splits, are drawn as their sum
_NUMBERS = ("locked", "residual_power", "delay", "frequency_offset", "clock_ppm")


@dataclass(frozen=True, eq=False)
class Frame:
    """One impulse response, with its paths and whichever numbers came with it."""

    taps: np.ndarray  # a row for each input
    path_delays: np.ndarray  # samples from tap 0, rising
    path_db: np.ndarray
    numbers: dict[str, float]


def decibels(values: ArrayLike) -> np.ndarray:
    """The power of amplitudes in dB, with -400 for zero."""
    return 20 * np.log10(np.maximum(np.abs(values), 1e-20), dtype=float)


def read_frame(message: Any) -> Frame:
    """Read a message, or raise ValueError. If it lists no paths, its peaks stand for them."""
    taps = np.nan_to_num(np.atleast_2d(read_taps_message(message)[0]), posinf=0, neginf=0)
    if not taps.size:
        raise ValueError("it has no taps")
    delays, gains = (read_entry(message, name) for name in ("path_delays", "path_gains"))
    if delays is None or gains is None:
        delays = _peaks(decibels(taps.ravel()))
        gains = taps.ravel()[delays]
    if not all(isinstance(v, np.ndarray) for v in (delays, gains)) or len(delays) != len(gains):
        raise ValueError("path_delays and path_gains must be two vectors of one length")
    delays, gains = _merged(delays, gains)
    delays, levels = (delays + 0.5) % taps.shape[1] - 0.5, decibels(gains)
    shown = np.flatnonzero(levels > levels.max(initial=-300) - PATH_RANGE_DB)
    shown = shown[np.argsort(delays[shown])]
    numbers = {name: read_entry(message, name) for name in _NUMBERS}
    numbers = {name: float(value) for name, value in numbers.items() if isinstance(value, Real)}
    return Frame(taps, delays[shown], levels[shown], numbers)


def latest_pair(estimates: Sequence[Any], truths: Sequence[Any]) -> tuple[Any, Any]:
    """The newest estimate that has a truth at its own ``offset``, and that truth.

    Failing that, the newest estimate alone. A truth with no offset, as the stock fading model
    sends, cannot be matched, and is taken to be of now.
    """
    if not truths or _offset(truths[-1]) < 0:
        return estimates[-1], truths[-1] if truths else None
    for estimate in reversed(estimates):
        at = bisect_right(truths, _offset(estimate), key=_offset)
        if not at:
            break
        if _offset(truths[at - 1]) == _offset(estimate):
            return estimate, truths[at - 1]
    return estimates[-1], None


def _offset(message: Any) -> int:
    offset = read_count(message, "offset")
    return -1 if offset is None else offset


def _merged(delays: np.ndarray, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One path for each run of close ones, at its centroid."""
    order = np.argsort(delays)
    delays, gains = delays[order], gains[order]
    starts = np.flatnonzero(np.diff(delays, prepend=-np.inf) >= _ONE_MARK)
    weights = np.abs(gains).astype(float) + 1e-30
    moments, totals, sums = (np.add.reduceat(v, starts) for v in (weights * delays, weights, gains))
    return moments / totals, sums


def _peaks(levels: np.ndarray) -> np.ndarray:
    around = np.pad(levels, 1, constant_values=-np.inf)
    is_peak = (levels > around[:-2]) & (levels >= around[2:])
    return np.flatnonzero(is_peak & (levels > levels.max() - _PEAK_RANGE_DB))
