# SPDX-License-Identifier: GPL-3.0-or-later
"""Keeps the tracker from learning in a pause of the input.

Between bursts or words, x holds only a noise floor. Huge gains could then explain hum in d by hum
in x, and would meet the next burst with a huge error. So a tap whose input is far below its usual
level teaches nothing. A step down in power looks the same at first. It shows itself by an error
that stays far below d, or that correlates with x in a way that shared hum does not explain.
"""

from typing import Any

from ...kernels.delay_line import Line, abs2
from ...kernels.jit import rare_step, step
from ...kernels.lanes import get
from .state import BLOCK, Tracker

_QUIET = 0.01  # of an input's usual power
_GOOD_FIT = 0.1  # of d; with less error than this, the input is loud enough whatever its level
_ONSET = 4  # quiet blocks in a row that make a pause, and not a dip of narrow input
_SURE = 10  # blocks that show the colour of the noise, once a pause has filled the taps
_LONGEST = (1 << 17) // BLOCK  # blocks after which even hum counts as a signal
_STEP_BAR = 10.0  # log-odds, beyond those of a new path, that make a pause a step
_DIFFUSE = 3.0  # or the idle taps' mean power, in variances of chance


@step
def _energy(t: Tracker, tap: int) -> float:
    """Of a tap's input in the last block."""
    return 1 / abs2(t.scan.scale[tap // t.scan.row * t.scan.row + t.scalars[0].head + tap])


@step
def _span(line: Line) -> int:
    """The blocks that the start or the end of a pause takes to pass all the taps."""
    return _ONSET + line.num_taps // BLOCK


@step
def follow(t: Tracker, line: Line) -> None:
    """Take in a block's levels. The start and the end of a pause are upsets."""
    s, usual, quiet = t.scalars[0], t.scan.usual, False
    for k in range(line.num_inputs):
        energy = _energy(t, k * t.scan.row)
        if energy < _QUIET * usual[k]:
            quiet = True
        elif usual[k] < 1e-30:
            usual[k] = energy
        else:  # it rises fast, but one wild sample makes no pause of what follows
            rate = 1 / 256 if energy < 4 * usual[k] else 1 / 2
            usual[k] += rate * (min(energy, 8 * usual[k]) - usual[k])
    span = _span(line)
    s.shaken |= s.paused == span if quiet else s.paused > span
    s.paused = s.paused + 1 if quiet else 0
    s.hushed = span if s.paused > _ONSET else max(s.hushed - 1, 0)
    if not s.hushed:
        s.usual_dd += (min(s.fast_dd, 2 * s.sum_dd / s.used) - s.usual_dd) / 16
        s.usual_noise += (s.noise_var - s.usual_noise) / 16


@step
def is_quiet(t: Tracker, tap: int, energy: float) -> bool:
    """Whether so much energy in a block, at a tap, is too little to learn from."""
    return bool(energy < _QUIET * t.scan.usual[tap // t.scan.row])


@rare_step
def mutes(t: Tracker, tap: int) -> bool:
    """Whether a tap's input is too quiet now."""
    return is_quiet(t, tap, _energy(t, tap))


@step
def _may_be_hum(s: Any) -> bool:
    """Whether x and d could be correlated now, and yet be in a pause."""
    stayed = s.fast_dd > 2 * s.usual_noise + s.usual_dd / 4
    changed = s.fast_ee > 1.3 * s.fast_dd and not 1 / 4 < s.fast_ee / s.usual_noise < 4
    return bool(s.coloured and not (stayed or changed) and s.paused < _LONGEST)


@rare_step
def ends_as_step(t: Tracker, line: Line, odds: float) -> bool:
    """Take the present level for the usual one, if there is a channel to be learned at it."""
    s = t.scalars[0]
    if s.paused < _span(line) + _SURE:
        return False
    for i in range(s.count):
        own = abs2(get(t.scan.slow, t.paths[i].tap)) / (s.slow_var * s.colour * s.tails)
        odds = max(odds, own - s.log_size)
    fits = s.fast_ee < _GOOD_FIT * s.fast_dd
    correlates = odds > _STEP_BAR or s.diffuse > _DIFFUSE * s.tails
    if fits or (correlates and not _may_be_hum(s)):
        for k in range(line.num_inputs):
            t.scan.usual[k] = 0
        s.paused, s.hushed, s.shaken = 0, 0, not fits
    return not s.paused
