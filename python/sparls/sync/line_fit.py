# SPDX-License-Identifier: GPL-3.0-or-later
"""Straight lines through measurements of delay or phase, and the steps that break them."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

SURE = 4  # standard errors that make a slope or a step real: chance passes it once in 16,000
_SIDE = 3  # measurements on each side of a step that must agree with each other
_CLEAR = 10  # how far a step must stand above their scatter: missed steps against false ones


class Lines(NamedTuple):
    """Parallel lines, one for each group of measurements."""

    slope: float
    intercepts: np.ndarray
    error: float  # the slope's standard error
    doubts: np.ndarray  # that of each line's height


def parallel_lines(
    times: np.ndarray, values: np.ndarray, weights: np.ndarray, groups: np.ndarray
) -> Lines:
    """Fit ``value = intercept[group] + slope * time`` by weighted least squares."""
    total = np.maximum(np.bincount(groups, weights), 1e-300)
    mean_time, mean_value = (np.bincount(groups, weights * v) / total for v in (times, values))
    t, v = times - mean_time[groups], values - mean_value[groups]
    spread = float(weights @ t**2)
    if not spread > 0:
        return Lines(0.0, mean_value, np.inf, 0 * total)
    slope = float(weights @ (t * v)) / spread
    misfit = np.sqrt(weights) * (v - slope * t)
    # Errors that last for several points are fewer than they look, by (1 - r) / (1 + r).
    r = float(np.clip(misfit[1:] @ misfit[:-1] / (misfit @ misfit or 1), 0, 0.9))
    freedom = np.count_nonzero(weights > 1e-4 * weights.max()) - len(total) - 1
    variance = misfit @ misfit / max(freedom, 1) * (1 + r) / (1 - r)
    error = float(np.sqrt(variance / spread)) if freedom > 1 else np.inf
    return Lines(slope, mean_value - slope * mean_time, error, np.sqrt(variance / total))


def significant_steps(heights: np.ndarray, doubts: np.ndarray) -> np.ndarray:
    """The differences of neighbouring heights, or 0 where their standard errors explain them."""
    steps = np.diff(heights)
    return steps * (np.abs(steps) > SURE * np.hypot(doubts[1:], doubts[:-1]))


def find_steps(times: np.ndarray, values: np.ndarray, least: float) -> np.ndarray:
    """The indices of the measurements across which a smooth series steps by ``least`` or more.

    A measurement that straddles a step may lie anywhere between, so its two neighbours are
    compared, and their difference with the scatter of the differences around it.
    """
    if len(values) <= 2 * _SIDE:
        return np.zeros(0, int)
    gaps, moves = np.diff(times), np.diff(values)
    slopes = sliding_window_view(np.pad(moves / gaps, 2 * _SIDE, "reflect"), 4 * _SIDE + 1)
    moves = moves - np.median(slopes, axis=1) * gaps
    around = sliding_window_view(moves, 2 * _SIDE)
    step = np.abs(around[:, _SIDE - 1] + around[:, _SIDE])
    scatter = np.abs(np.delete(around, [_SIDE - 1, _SIDE], axis=1)).mean(axis=1)
    scatter = np.maximum(scatter, np.median(np.abs(moves))) + 1e-9
    heights = np.where(step > np.maximum(least, _CLEAR * scatter), step / scatter, 0)
    is_highest = sliding_window_view(np.pad(heights, 2), 5).argmax(axis=1) == 2
    return _SIDE + np.flatnonzero(is_highest & (heights > 0))
