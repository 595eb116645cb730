# SPDX-License-Identifier: GPL-3.0-or-later
"""The arrays of the path tracker. Path i has element i of each vector, and column i of each matrix.

Whatever lies beyond the last path is zero, so that kernels can work on whole registers.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...kernels.lanes import PADDING, Planes, padded, planes
from .models import MODELS, TABLE

BLOCK = 16  # samples between two looks at the noise, the idle taps and the paths' motion
MAX_PATHS = 64  # beyond this the dense filter does better, and costs less
LAGS = 64  # of the autocorrelations that give the colour of the noise
ECHO = 512  # samples over which two taps' inputs are compared


def _fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


SCALARS = np.dtype(
    [
        # Samples and blocks seen; paths, the most allowed, and seeds not yet weighed; stops logged.
        *_fields(np.int64, "clock blocks count room seeded logged"),
        # Whether any path moves, is shrunk or is coupled; whether P is diagonal, or memory fixed.
        *_fields(np.int64, "moving doubting coupled settled fixed"),
        *_fields(float, "forgetting growth memory own_share log_size"),
        # The block so far: its sound samples, and their sums.
        *_fields(np.int64, "used"),
        *_fields(float, "sum_ee sum_dd sum_noise sum_share"),
        # The noise. `measure_var` is what the Kalman filter takes it to be.
        *_fields(float, "noise_var measure_var fast_noise fast_ee fast_dd"),
        *_fields(float, "colour block_colour input_colour tails"),
        # Whether the input is coloured, so that paths may hide from the scan.
        *_fields(np.int64, "coloured"),
        *_fields(complex, "error_improper input_improper"),
        # Blocks since the last upset, new path and change of level; of alarm left; of being lost.
        *_fields(np.int64, "calm quiet steady alarm lost upset_at shaken echo"),
        # Blocks of a pause so far, and until it has left the taps; the levels outside pauses.
        *_fields(np.int64, "paused hushed"),
        *_fields(float, "usual_dd usual_noise"),
        # A tick is 2**stride blocks.
        *_fields(np.int64, "ticks stride tick_blocks tick_used"),
        *_fields(float, "tick_ee rematch"),
        # The scan: what noise alone, or a gain of one, would have put into each sum.
        *_fields(np.int64, "head unscanned"),
        *_fields(float, "fast_var fast_gain slow_var slow_gain power_var power_sum diffuse"),
        # When to call for a dense filter, and how things stood after the last one.
        *_fields(np.int64, "wake watching audit_at rest_until"),
        *_fields(float, "audit_noise audit_diffuse"),
    ],
    align=True,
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
    usual: Planes  # each input's energy in a block, outside pauses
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


def new_tracker(num_taps: int, num_inputs: int, dtype: np.dtype) -> Tracker:
    """A tracker that has no path and has seen no sample."""
    scalars = np.zeros(1, SCALARS)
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
            planes(num_inputs, float),
            taps,
        ]
    )
    scan.idle[:size] = np.arange(size) % taps < num_taps
    return Tracker(scalars, np.zeros(room, PATH), kalman, motion, scan)
