# SPDX-License-Identifier: GPL-3.0-or-later
"""The arrays of the path tracker. Path i has element i of each vector, and column i of each matrix.

Whatever lies beyond the last path is zero, so that kernels can work on whole registers.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..base import record
from ..lanes import PADDING, Planes, padded, planes
from .models import MODELS, TABLE

BLOCK = 16  # samples between two looks at the noise, the idle taps and the paths' motion
MAX_PATHS = 64  # beyond this the dense filter does better, and costs less
COLOURED = 1.5  # an input whose colour is above this can hide paths from the scan
LAGS = 64  # of the autocorrelations that give the colour of the noise
ECHO = 512  # samples over which two taps' inputs are compared

T = np.array(
    [9.5, 4, 3, 0.05, 0.7, 8, 3, 0.25, 1.05, 1, 6, 1.2, 5, 2, 0.3, 0.01, 0, 12, 24, 0, 64, 0, 0, 0]
)
PATH = np.dtype(
    [
        ("tap", np.int64),  # its place in the scan's rows
        ("lag", np.int64),  # its place in the delay line, relative to the newest sample
        ("delay", np.int64),
        ("age", np.int64),  # ticks since it was admitted
        ("hasty", np.int64),  # whether it came in on the evidence of a few blocks
        ("model", np.int64),
        ("coupled", np.int64),  # whether its input is correlated with another path's
    ]
)


class Kalman(NamedTuple):
    """Gains g, their slopes s, and the four blocks of their covariance."""

    g: Planes
    s: Planes
    gg: Planes
    sg: Planes
    gs: Planes
    ss: Planes
    kg: Planes  # scratch: the covariance times the regressor
    ks: Planes
    u: Planes  # the regressors of the current block, one a row
    keep: Planes  # each path moves as s = keep s - pull g + noise of variance drive; g += s
    pull: Planes
    drive: Planes
    apart: Planes  # the diagonal of gg, while the tracker is settled
    row: int


class Motion(NamedTuple):
    """For each path, one small Kalman filter for each model, and what it is fed."""

    g: Planes
    s: Planes
    gg: Planes
    gs: Planes
    ss: Planes
    score: Planes
    table: Planes
    pooled: Planes
    power: Planes
    doubt: Planes  # the share of each gain that is kept out of the output
    coupling: Planes  # the correlation between the paths' inputs, where it is significant
    gram: Planes  # scratch for a regression
    weights: Planes
    matched: Planes  # coupling times gains: what a correlator at each path's delay would see
    previous: Planes
    sum_g: Planes
    sum_ue: Planes
    sum_uu: Planes


class Scan(NamedTuple):
    """For each tap, running sums of the correlation between the error and its input."""

    errors: Planes  # newest first
    scale: Planes  # a ring: one over the root of each tap's input energy in a block
    fast: Planes
    slow: Planes
    power: Planes
    idle: Planes  # 1 for a tap that may be admitted
    alike: Planes  # scratch: each tap's correlation with `novel`
    novel: Planes  # scratch: the part of one tap's input that no path's input explains
    error_lags: Planes
    input_lags: Planes
    row: int


class Tracker(NamedTuple):
    scalars: NDArray[Any]
    paths: NDArray[Any]
    kalman: Kalman
    motion: Motion
    scan: Scan


class Log(NamedTuple):
    """Where the kernel records the taps and the status, when it passes one of the stops."""

    stops: NDArray[np.int64]
    taps: NDArray[Any]
    status: NDArray[np.float64]


def new_tracker(num_taps: int, num_inputs: int, dtype: np.dtype[Any]) -> Tracker:
    """A tracker that has no path and has seen no sample."""
    scalars = record(
        **dict.fromkeys(("clock", "count", "moving", "doubting", "seeded", "logged"), np.int64),
        **dict.fromkeys(("used", "blocks", "calm", "alarm", "upset_at", "quiet"), np.int64),
        **dict.fromkeys(
            (
                "head",
                "settled",
                "lost",
                "echo",
                "room",
                "unscanned",
                "stride",
                "ticks",
                "tick_blocks",
                "tick_used",
            ),
            np.int64,
        ),
        **dict.fromkeys(
            ("steady", "fixed", "coupled", "watching", "audit_at", "rest_until", "wake"), np.int64
        ),
        **dict.fromkeys(("forgetting", "growth", "measure_var", "noise_var", "tails"), float),
        **dict.fromkeys(("sum_ee", "sum_noise", "sum_dd", "tick_ee"), float),
        **dict.fromkeys(("fast_noise", "fast_ee", "fast_dd", "input_power"), float),
        **dict.fromkeys(("colour", "block_colour", "input_colour"), float),
        **dict.fromkeys(("error_improper", "input_improper"), complex),
        **dict.fromkeys(("fast_var", "fast_gain", "slow_var", "slow_gain"), float),
        **dict.fromkeys(
            (
                "power_sum",
                "power_var",
                "diffuse",
                "wake_level",
                "log_size",
                "rematch",
                "memory",
                "sum_share",
                "own_share",
                "audit_noise",
                "audit_diffuse",
            ),
            float,
        ),
        t=(float, 24),
    )
    scalars["t"] = T
    for name in ("forgetting", "growth", "colour", "block_colour", "tails"):
        scalars[name] = 1
    scalars["log_size"] = np.log(num_taps * num_inputs)
    wide = np.promote_types(dtype, np.float64)
    room = min(num_taps * num_inputs, MAX_PATHS)
    scalars["room"] = room
    row = padded(room, 8) | 8  # an odd multiple of a cache line

    def some(count: int, length: int, kind: Any) -> list[Planes]:
        return [planes(length, kind) for _ in range(count)]

    kalman = Kalman._make(
        [
            *some(2, row, wide),
            *some(4, room * row, wide),
            *some(2, row, wide),
            planes(BLOCK * row, wide),
            *some(4, row, float),
            row,
        ]
    )
    motion = Motion._make(
        [
            *some(2, room * MODELS, wide),
            *some(4, room * MODELS, float),
            planes(TABLE.size, float),
            *some(3, max(row, MODELS), float),
            *some(2, room * row, wide),
            *some(5, row, wide),
            planes(row, float),
        ]
    )
    motion.table[: TABLE.size] = TABLE.ravel()
    taps = padded(num_taps, 2 * PADDING)
    size = num_inputs * taps
    scan = Scan._make(
        [
            planes(LAGS + BLOCK, dtype),
            planes(2 * size, np.float32),
            *some(2, size, dtype),
            *some(2, size, np.float32),
            planes(size, dtype),
            planes(ECHO, dtype),
            *some(2, LAGS, dtype),
            taps,
        ]
    )
    scan.idle[:size] = np.arange(size) % taps < num_taps
    return Tracker(scalars, np.zeros(room, PATH), kalman, motion, scan)
