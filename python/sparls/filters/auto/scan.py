# SPDX-License-Identifier: GPL-3.0-or-later
"""The search for new paths: each block's error is correlated with the input at every tap.

The correlations are normalised to unit variance, and summed in three ways. ``fast`` finds a strong
path within a few blocks, ``slow`` a weak one that stands still, and ``power``, which ignores phase,
one that fades quickly. Each sum becomes log-odds that the tap holds a path.
"""

from typing import Any

import numpy as np

from ...kernels.delay_line import Line, abs2
from ...kernels.jit import rare_step, step
from ...kernels.lanes import (
    SINGLES,
    conj,
    get,
    larger,
    largest,
    load,
    muladd,
    power,
    put,
    root,
    total,
    zeros,
)
from .coupling import alike_bar
from .state import BLOCK, Scan, Tracker

FAST, SLOW, POWER = range(3)
_FAST_KEEP = 1 - 1 / 8
_POWER_BLOCKS = 192  # the memory of `power`, in independent blocks
_SLOW_BLOCKS = 512  # the least memory of `slow`; it is eight filter lengths if that is longer
# What each sum must show, beyond the log of the number of taps: missed paths against false ones.
_FAST_BAR, _SLOW_BAR, _POWER_BAR = 9.5, 4.0, 3.0
_EMPTY_BAR = 3.0  # more for the first path, as there may be no channel at all


@step
def note_input(t: Tracker, line: Line, at: int) -> None:
    """Put the newest block's input energies into the ring."""
    s, scan = t.scalars[0], t.scan
    s.head = (s.head if s.head else scan.row) - BLOCK
    for k in range(line.num_inputs):
        for i in range(0, BLOCK, SINGLES):
            even = odd = power(zeros(line.x))
            for j in range(BLOCK):
                even, odd = odd, even + power(load(line.x, k * line.span + at + i + j))
            scale = 1.0 / root(even + odd + 1e-36)
            put(scan.scale, 2 * k * scan.row + s.head + i, scale)
            put(scan.scale, (2 * k + 1) * scan.row + s.head + i, scale)


@step
def forget(s: Any) -> None:
    """Drop all the sums, with effect from the next block."""
    s.fast_var = s.fast_gain = s.slow_var = s.slow_gain = s.power_sum = s.power_var = 0


@step
def _accumulate(scan: Scan, i: int, c: Any, keeps: Any, peaks: Any) -> Any:
    fast = muladd(load(scan.fast, i), keeps[0], c)
    slow = muladd(load(scan.slow, i), keeps[1], c)
    energy = muladd(load(scan.power, i), keeps[2], power(c))
    put(scan.fast, i, fast)
    put(scan.slow, i, slow)
    put(scan.power, i, energy)
    idle = load(scan.idle, i)
    slow_power = power(slow) * idle
    return (
        larger(peaks[0], power(fast) * idle),
        larger(peaks[1], slow_power),
        larger(peaks[2], energy * idle),
        peaks[3] + slow_power,
    )


@step
def correlate(t: Tracker, line: Line, at: int, blocks: int) -> tuple[int, float]:
    """Add the last of so many blocks to the sums. Return the best sum, and its log-odds."""
    s, scan = t.scalars[0], t.scan
    size = line.num_inputs * line.num_taps
    norm = np.sqrt(BLOCK / s.sum_ee)
    old = 1.0 if s.fast_var else 0.0
    keeps = (
        old * _FAST_KEEP,
        old - old * blocks / max(_SLOW_BLOCKS, size / 2),
        old - old / (_POWER_BLOCKS * s.colour),
    )
    s.fast_var, s.fast_gain = keeps[0] ** 2 * s.fast_var + 1, keeps[0] * s.fast_gain + norm
    s.slow_var, s.slow_gain = keeps[1] ** 2 * s.slow_var + 1, keeps[1] * s.slow_gain + norm
    s.power_var, s.power_sum = keeps[2] ** 2 * s.power_var + 1, keeps[2] * s.power_sum + 1
    none = power(zeros(line.x))
    peaks = (none, none, none, none)
    for k in range(line.num_inputs):
        for i in range(0, scan.row, 2 * SINGLES):
            x_at, scale_at = k * line.span + at + i, 2 * k * scan.row + s.head + i
            low = high = zeros(line.x)
            for j in range(BLOCK):
                e = get(scan.errors, j)
                low = muladd(conj(load(line.x, x_at + j)), e, low)
                high = muladd(conj(load(line.x, x_at + j + SINGLES)), e, high)
            low = low * load(scan.scale, scale_at) * norm
            high = high * load(scan.scale, scale_at + SINGLES) * norm
            peaks = _accumulate(scan, k * scan.row + i, low, keeps, peaks)
            peaks = _accumulate(scan, k * scan.row + i + SINGLES, high, keeps, peaks)
    s.diffuse = total(peaks[3]) / (s.slow_var * s.colour * max(size - s.count, 1))
    fast = fast_odds(s, largest(peaks[0])) - _FAST_BAR
    slow = largest(peaks[1]) / (s.slow_var * s.colour * s.tails) - _SLOW_BAR
    fading = _power_odds(s, largest(peaks[2])) - _POWER_BAR
    best = max(fast, slow, fading)
    which = FAST if fast >= 0 else POWER if fading == best else SLOW
    return which, best - s.log_size - (_EMPTY_BAR if s.count == 0 else 0.0)


@step
def fast_odds(s: Any, squared_sum: float) -> float:
    return float(squared_sum / (s.fast_var * s.colour * s.tails))


@step
def _power_odds(s: Any, peak: float) -> float:
    mean = peak / (s.power_sum * s.block_colour)
    if not mean > 1:
        return 0.0
    blocks = s.power_sum**2 / s.power_var * s.block_colour / (s.colour**1.5 * s.tails)
    return float(0.8 * blocks * (mean - 1 - np.log(mean)))


@rare_step
def strongest(scan: Scan, which: int, num_inputs: int) -> int:
    """The idle tap with the largest sum of one kind."""
    best, peak = 0, -1.0
    for i in range(num_inputs * scan.row):
        value = (
            scan.power[i]
            if which == POWER
            else abs2(get(scan.fast if which == FAST else scan.slow, i))
        )
        if value > peak and scan.idle[i]:
            best, peak = i, value
    return best


@rare_step
def explain(t: Tracker, line: Line, at: int, tap: int, fast: Any, slow: Any, share: float) -> None:
    """Take a new path's part out of the sums of every tap whose input is like ``scan.novel``."""
    scan, energy = t.scan, power(zeros(line.x))
    for j in range(0, t.scalars[0].echo, SINGLES):
        energy = energy + power(load(scan.novel, j))
    scale = 1 / np.sqrt(total(energy) + 1e-36)
    for k in range(line.num_inputs):
        for i in range(0, scan.row, SINGLES):
            cross, energy = zeros(line.x), power(zeros(line.x))
            for j in range(t.scalars[0].echo):
                u = load(line.x, k * line.span + at + i + j)
                cross, energy = muladd(conj(u), get(scan.novel, j), cross), energy + power(u)
            put(scan.alike, k * scan.row + i, cross / root(energy + 1e-36) * scale)
    bar, scale = alike_bar(t.scalars[0]), 1 / np.sqrt(share)
    for i in range(line.num_inputs * scan.row):
        alike = get(scan.alike, i)
        if abs2(alike) > bar or i == tap:
            put(scan.fast, i, get(scan.fast, i) - alike * fast * scale)
            put(scan.slow, i, get(scan.slow, i) - alike * slow * scale)
            scan.power[i] = 0
