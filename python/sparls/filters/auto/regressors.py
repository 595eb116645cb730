# SPDX-License-Identifier: GPL-3.0-or-later
"""The paths at the sample rate: their output, and the sums from which their gains are learned.

Path l has the regressor ``u_l = pulse_l * x``. Within an interval its gain is a parabola round the
interval's centre, so the output needs no update. With the error e, the sums are::

    G = U^H U,   b = U^H e
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...kernels.delay_line import Line
from ...kernels.jit import rare_step, step
from ...kernels.lanes import (
    DOUBLES,
    SINGLES,
    Planes,
    get,
    like,
    load,
    muladd,
    padded,
    planes,
    put,
    zeros,
)
from ...kernels.pulse import WIDTH
from ...kernels.vectors import TILE, dot, energy, filter_tile
from ..base import record
from . import fading
from .fading import ENTRIES, ORDER
from .state import wide

BATCH = 256  # samples of the regressors that are kept, to be correlated together
_ROW = BATCH + TILE + 16

PATH = np.dtype(
    [
        ("position", float),  # the delay, plus num_taps times the input
        ("tap", np.int64),  # the first of its pulse, in taps.ravel()
        ("offset", np.int64),  # the same, in the delay line
        ("width", np.int64),
        ("basis", np.int64),  # for a term of distortion, which function of x it takes; else -1
        ("model", np.int64),
        ("power", float),
        ("turning", float),  # the mean of Im(conj(gain) slope)
        ("age", float),  # of those two means
        ("used", complex),  # the sum of the gains in the output, for the snapshot
        ("needed", float),  # the weight of snapshots at which it must show, or go
    ],
    align=True,
)


class Gains(NamedTuple):
    scalars: NDArray[Any]
    paths: NDArray[Any]  # of PATH; terms of distortion follow the first `num_paths`
    pulses: Planes
    regressors: Planes  # time runs backwards from BATCH
    shown: Planes  # the state that makes the output
    gram: Planes  # the lower half of G by columns, then b
    state: Planes
    covariance: Planes
    kalman_gains: Planes  # of each measurement in an update
    overlaps: Planes
    correction: Planes
    transition: Planes  # each path's F
    long_run_gram: NDArray[np.complex128]  # for the revisions
    table: Planes
    ramp: Planes  # 0, 1, 2, ...
    num_paths: int
    row: int


def new_scalars() -> NDArray[Any]:
    """What outlasts a change of the paths."""
    scalars = record(
        interval=np.int64,
        elapsed=np.int64,  # samples of the interval so far
        batched=np.int64,  # those of them that are not yet in G
        usable=np.int64,
        error_energy=float,
        time=float,  # of the next sample, from the moment that `shown` stands for
        lag=np.int64,  # half samples from the state's moment to the next sample's start
        noise_sum=float,
        noise_count=float,
        noise_age=float,
        memory=float,
    )
    scalars["interval"] = TILE
    return scalars


def new_gains(scalars: NDArray[Any], count: int, num_paths: int, dtype: np.dtype) -> Gains:
    """Room for ``count`` regressors."""
    row, kind = padded(max(count, 1), DOUBLES), wide(dtype)
    size = ORDER * row
    return Gains(
        scalars,
        np.zeros(count, PATH),
        planes(count * WIDTH, np.float32),
        planes(count * _ROW, dtype),
        planes(size, dtype),
        planes((count + 1) * row, kind),
        planes(size, kind),
        planes(size * size, kind),
        planes(count * size, kind),
        planes(row, kind),
        planes(size, kind),
        planes(ENTRIES * row, float),
        np.zeros((count, count), complex),
        fading.table(),
        np.arange(TILE, dtype=np.float32),
        num_paths,
        row,
    )


@step
def gain_at(g: Gains, path: int, time: float) -> Any:
    """A path's gain in the output."""
    t = np.float32(time)
    slope = get(g.shown, g.row + path) + get(g.shown, 2 * g.row + path) * (t * np.float32(0.5))
    return get(g.shown, path) + slope * t


@step
def add_pulse(g: Gains, i: int, gain: Any, taps: NDArray[Any]) -> None:
    """Add a path's taps, at this gain, to those in ``taps``."""
    path, gain = g.paths[i], like(g.shown, gain)
    for k in range(path.width):
        taps[np.uintp(path.tap + k)] += gain * g.pulses[np.uintp(i * WIDTH + k)]


@step
def output(g: Gains, line: Line, at: int, count: int, held: bool, out: Planes) -> None:
    """Write a tile of the paths' output, of which the newest ``count`` samples are new."""
    s = g.scalars[0]
    here = BATCH - (0 if held else s.batched + count)
    for j in range(0, TILE, SINGLES):
        put(out, j, zeros(out))
    for i in range(len(g.paths)):
        path, u = g.paths[i], i * _ROW + here
        filter_tile(g.pulses, i * WIDTH, path.width, line.x, path.offset + at, g.regressors, u)
        gain, slope, curve = get(g.shown, i), get(g.shown, g.row + i), get(g.shown, 2 * g.row + i)
        for j in range(0, count, SINGLES):
            t = muladd(load(g.ramp, j), held - 1.0, s.time + (0 if held else count - 1))
            now = muladd(muladd(t * 0.5, curve, slope), t, gain)
            put(out, j, muladd(now, load(g.regressors, u + j), load(out, j)))


@rare_step
def correlate(g: Gains, line: Line, at: int) -> None:
    """Add the batch whose newest sample is at ``at`` to G and b."""
    s, count = g.scalars[0], len(g.paths)
    length, here, marked = s.batched, BATCH - s.batched, 0
    for j in range(length):
        marked += line.marks[np.uintp(at + j)] != 0
    for j in range(length if marked else 0):
        for i in range(count if line.marks[at + j] else 0):
            put(g.regressors, i * _ROW + here + j, 0.0)
    for i in range(count):
        u = i * _ROW + here
        for j in range(i + 1):
            product = dot(g.regressors, u, g.regressors, j * _ROW + here, length)
            put(g.gram, j * g.row + i, get(g.gram, j * g.row + i) + product)
        product = dot(g.regressors, u, line.d, at, length)
        put(g.gram, count * g.row + i, get(g.gram, count * g.row + i) + product)
    s.error_energy += energy(line.d, at, length)
    s.usable += length - marked
    s.batched = 0
