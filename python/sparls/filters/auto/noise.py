# SPDX-License-Identifier: GPL-3.0-or-later
"""What the error says about the noise: its level, its colour, and when something has changed.

Where both the error and the input are narrow-band, neighbouring samples repeat each other, and
``colour`` of them are worth one independent sample. Every test and every weight allows for that;
otherwise the tracker would follow the noise. ``tails`` is 2 for real signals, whose chance
correlations are larger, and 1 for circular ones.
"""

from typing import Any

import numpy as np

from ...kernels.delay_line import Line, abs2
from ...kernels.jit import step
from ...kernels.lanes import SINGLES, Planes, conj, get, load, muladd, power, put, total, zeros
from .state import BLOCK, ECHO, LAGS, Scan, Tracker

_FAST, _SLOW = 1 / 3, 1 / 32  # a block's weight in the two levels: speed against steadiness
_FLOOR = 1e-12  # the least noise, relative to d: what float32 samples can resolve
_LEAST_SHARE = 0.01  # of the error that counts as noise, however unsure the gains are
_HARM = 1.5  # an error this far above d means that the taps are wrong
_FADE = 300.0  # a fall of d by this much, from one block to the next, is an upset
_COLOURED = 1.5  # an input whose colour is above this does not count as white
_ALARM = 24  # blocks after an upset in which a path may jump to a new gain
_TAPER = np.minimum(1, 2 - 2 * np.arange(LAGS) / LAGS).astype(np.float32)
_BLOCK_TAPER = np.maximum(0, 1 - np.arange(LAGS) / BLOCK).astype(np.float32)


@step
def follow_level(s: Any) -> bool:
    """Take in a block's energies. Return whether something has suddenly changed."""
    noise = max(s.sum_noise, _LEAST_SHARE * s.sum_ee) / s.used
    faded = s.sum_dd / s.used * _FADE < s.fast_dd  # the old levels would hide the new for long
    rate = 1.0 if faded else max(_FAST, 1 / (s.blocks + 1))
    s.fast_noise += rate * (noise - s.fast_noise)
    s.fast_ee += rate * (s.sum_ee / s.used - s.fast_ee)
    s.fast_dd += rate * (s.sum_dd / s.used - s.fast_dd)
    margin = min(2 + 0.3 * s.colour * s.tails, 12)  # what chance alone seldom reaches
    risen = s.fast_noise > margin * s.noise_var
    harmed = s.alarm == 0 and s.fast_ee > (_HARM + 0.1 * margin) * s.fast_dd
    if risen or noise * 2 * margin < s.noise_var:
        s.fast_noise = max(noise, s.fast_noise if risen else s.fast_noise / 30)
    if risen or s.fast_noise * margin < s.noise_var:
        s.noise_var, s.steady = s.fast_noise, 2
    else:
        s.steady += 1
        s.noise_var += max(_SLOW / s.colour, 1 / s.steady) * (noise - s.noise_var)
    s.noise_var = max(s.noise_var, _FLOOR * s.fast_dd, 1e-70)
    s.measure_var = s.colour * s.noise_var
    s.blocks += 1
    s.calm += 1
    s.alarm = max(s.alarm - 1, 0)
    upset = risen or harmed or faded or s.shaken
    s.shaken = False
    if upset:
        s.alarm, s.calm, s.upset_at = _ALARM, 0, s.clock
    s.echo = min(BLOCK * max(s.calm, 4), ECHO)  # the input may have changed with the upset
    return bool(upset)


@step
def _autocorrelate(signal: Planes, at: int, lags: Planes, weight: float, keep: float) -> Any:
    """Add a block's normalised autocorrelation to ``lags``. Return its ``E[v^2] / E[|v|^2]``."""
    square, energy = zeros(signal), power(zeros(signal))
    for j in range(0, BLOCK, SINGLES):
        square = muladd(load(signal, at + j), load(signal, at + j), square)
    for j in range(0, BLOCK + LAGS, SINGLES):
        energy = energy + power(load(signal, at + j))
    scale = weight * (BLOCK + LAGS) / BLOCK / total(energy) if total(energy) > 1e-35 else 0.0
    for i in range(0, LAGS, SINGLES):
        even = odd = zeros(signal)
        for j in range(BLOCK):
            even, odd = odd, muladd(conj(load(signal, at + j + i)), get(signal, at + j), even)
        put(lags, i, muladd(even + odd, scale, load(lags, i) * keep))
    return total(square) * scale


@step
def _overlap(a: Planes, b: Planes, taper: Planes) -> float:
    """The sum over lags of either sign of two normalised autocorrelations' product."""
    result = zeros(a)
    for i in range(0, LAGS, SINGLES):
        result = muladd(load(a, i) * load(taper, i), conj(load(b, i)), result)
    norm = get(a, 0).real * get(b, 0).real
    return 2 * total(result).real / norm - 1 if norm > 0 else 1.0


@step
def follow_colour(t: Tracker, line: Line, at: int) -> None:
    """Update ``colour`` and ``tails``: at every block after an upset, and later at fewer."""
    s, scan = t.scalars[0], t.scan
    if s.calm > 32 and s.blocks % (4 if s.calm < 512 else 16):
        return
    rate = max(1 / (s.calm + 4), 1 / 128)
    s.error_improper *= 1 - rate
    s.error_improper += _autocorrelate(scan.errors, 0, scan.error_lags, rate, 1 - rate)
    s.input_improper *= 1 - rate
    for k in range(line.num_inputs):
        keep = 1.0 if k else 1 - rate
        s.input_improper += _autocorrelate(line.x, k * line.span + at, scan.input_lags, rate, keep)
    _read_colour(s, scan)


@step
def _read_colour(s: Any, scan: Scan) -> None:
    s.colour = min(max(_overlap(scan.error_lags, scan.input_lags, _TAPER), 1), 2 * LAGS)
    s.block_colour = min(max(_overlap(scan.error_lags, scan.input_lags, _BLOCK_TAPER), 1), BLOCK)
    s.input_colour = _overlap(scan.input_lags, scan.input_lags, _TAPER)
    s.coloured = s.input_colour > _COLOURED + 8 * s.tails / (s.calm + 4)  # less sure after an upset
    norm = get(scan.error_lags, 0).real * get(scan.input_lags, 0).real
    if norm > 0:
        s.tails = 1 + min(np.sqrt(abs2(s.error_improper * s.input_improper)) / norm, 1)
