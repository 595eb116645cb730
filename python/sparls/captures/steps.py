# SPDX-License-Identifier: GPL-3.0-or-later
"""Slips too small to break a match: a sample or two, or whole periods of a loop."""

import numpy as np
from scipy.ndimage import median_filter

# Blocks on each side of a step that must agree with each other.
_SIDE = 3
# The smallest step of the delay in samples, and of the carrier's phase in cycles.
_LEAST_DELAY, _LEAST_PHASE = 0.7, 0.004
# How far a step must stand above the scatter on both sides of it.
_CLEAR = 10


def regroup(table: np.ndarray, size: int, by_phase: bool) -> np.ndarray:
    """Start a new run at each step in the rows of a walk, and drop the block that holds the step.

    The columns are start, delay, phase, frequency, weight and run. Dropping whole periods of a
    loop moves only the phase, which counts with `by_phase`.
    """
    parts = np.split(table, np.flatnonzero(np.diff(table[:, 5])) + 1)
    pieces = []
    for part in parts:
        heights = _steps(part[:, 0] / size, part[:, 1], _LEAST_DELAY)
        if by_phase:
            heights = np.maximum(heights, _steps(part[:, 0] / size, part[:, 2], _LEAST_PHASE))
        first = 0
        for at in np.flatnonzero(heights):
            if heights[at] == heights[max(at - 2, 0) : at + 3].max() and at > first:
                pieces.append(part[first:at])
                first = at + 1
        pieces.append(part[first:])
    for run, piece in enumerate(pieces):
        piece[:, 5] = run
    return np.concatenate(pieces)


def _steps(times: np.ndarray, values: np.ndarray, least: float) -> np.ndarray:
    """Return for each block how clearly the values step across it, or zero."""
    heights = np.zeros(len(values))
    if len(values) <= 2 * _SIDE:
        return heights
    gaps = np.diff(times)
    slopes = median_filter(np.diff(values) / gaps, 4 * _SIDE + 1, mode="mirror")
    moves = np.diff(values) - slopes * gaps
    windows = np.lib.stride_tricks.sliding_window_view(moves, 2 * _SIDE)
    step = np.abs(windows[:, _SIDE - 1] + windows[:, _SIDE])
    scatter = np.abs(np.delete(windows, [_SIDE - 1, _SIDE], axis=1)).mean(axis=1)
    scatter = np.maximum(scatter, np.median(np.abs(moves))) + 1e-9
    heights[_SIDE:-_SIDE] = np.where((step > least) & (step > _CLEAR * scatter), step / scatter, 0)
    return heights
