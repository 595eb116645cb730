# SPDX-License-Identifier: GPL-3.0-or-later
"""Which taps are paths: admitting them, doubting them and dropping them."""

from typing import Any

import numpy as np

from ..delay_line import Line, abs2
from ..jit import rare_step, step
from ..lanes import Planes, get, put
from . import motion, scan
from .kalman import add, pin_to_zero, variance
from .models import ABSENT, MODELS, STATIC
from .state import BLOCK, ECHO, Tracker

_ALIKE = 14.0  # inputs count as correlated at this many times the squared correlation of chance
_JUMP_BAR = 6.0  # the log-odds that a path has jumped, for it to start again after an upset
_FADING_HANDICAP = 6.0  # against slow models, for a path that only its power gave away
_DOUBT_BAR = 3.5  # beyond the log of the number of taps, the odds at which a gain is halved
_ABSENT_LEAD = 4.0  # a path goes when it has predicted this much worse than nothing would have
_WEAK = 2.5  # or when its squared gain is less than this many variances
_SEED_SAMPLES = 256  # taps that the user gave count as much as this many samples


@step
def _alike_bar(s: Any) -> float:
    return float(_ALIKE * s.tails / min(s.clock, ECHO))


@rare_step
def couple(t: Tracker, line: Line, at: int, i: int) -> None:
    """Measure how the input of path i correlates with those of the others."""
    s, m, row = t.scalars[0], t.motion, t.kalman.row
    here = at + t.paths[i].lag
    own = np.float64(scan.likeness(line, here, here).real)
    for j in range(s.count):
        there = at + t.paths[j].lag
        cross, other = scan.likeness(line, there, here), scan.likeness(line, there, there).real
        alike = abs2(cross) > _alike_bar(s) * own * other
        put(m.coupling, i * row + j, cross * (1 / other if alike else 0.0))
        put(m.coupling, j * row + i, cross.conjugate() * (1 / own if alike else 0.0))
    put(m.coupling, i * row + i, 1.0)
    _count_couples(t)


@rare_step
def _count_couples(t: Tracker) -> None:
    s, row = t.scalars[0], t.kalman.row
    s.coupled = 0
    for i in range(s.count):
        t.paths[i].coupled = 0
        for j in range(s.count):
            t.paths[i].coupled += j != i and get(t.motion.coupling, i * row + j) != 0
        s.coupled += t.paths[i].coupled


@rare_step
def open_path(t: Tracker, line: Line, tap: int) -> None:
    """Add a path with no gain, and no doubt about that."""
    s = t.scalars[0]
    path = t.paths[s.count]
    path.tap, path.delay, path.model = tap, tap % t.scan.row, STATIC
    path.lag = tap // t.scan.row * line.span + path.delay
    t.scan.idle[tap] = 0
    s.count += 1


@step
def _guess(t: Tracker, energy: float, tap: int, which: int) -> tuple[Any, float, float]:
    """What a sum of the scan says of a tap: its gain, that gain's variance, and its power."""
    s = t.scalars[0]
    if which == scan.SLOW:
        gain = get(t.scan.slow, tap) * (1 / (s.slow_gain * np.sqrt(energy)))
        unsure = s.colour * s.slow_var / (s.slow_gain**2 * energy)
        unseen = min(1.0, (tap % t.scan.row + ECHO) / (BLOCK * s.slow_var))
        return gain, s.t[9] * unsure + unseen**2 * abs2(gain), abs2(gain)
    gain = get(t.scan.fast, tap) * (1 / (s.fast_gain * np.sqrt(energy)))
    if which == scan.FAST:
        return gain, abs2(gain), abs2(gain)
    excess = (t.scan.power[tap] / s.power_sum - s.block_colour) * s.fast_ee / energy
    return gain * 0.0, excess, excess


@rare_step
def seat(t: Tracker, line: Line, at: int, i: int, which: int) -> None:
    """Start path i, or start it again, from what one of the scan's sums says of its tap."""
    s, f, m, path = t.scalars[0], t.kalman, t.motion, t.paths[i]
    energy = scan.likeness(line, at + path.lag, at + path.lag).real * BLOCK
    energy /= max(min(ECHO, s.clock - path.delay), 1)
    gain, unsure, power = _guess(t, max(energy, 1e-36), path.tap, which)
    couple(t, line, at, i)
    if path.coupled:  # the error shows only the part of this path that its like have not taken
        share = 0.0
        for j in range(s.count):
            alike = get(m.coupling, i * f.row + j) * get(m.coupling, j * f.row + i)
            share = max(share, alike.real * (j != i))
        unsure = (unsure + power) / max(1 - share, 0.02) ** 2
        for j in range(s.count):
            add(f.gg, j * f.row + j, unsure * abs2(get(m.coupling, i * f.row + j)) * (j != i))
    else:
        add(f.g, i, gain)
    add(f.gg, i * f.row + i, unsure)
    m.power[i], path.age = max(power, abs2(get(f.g, i))), 0
    matched, now = 0 * gain, gain * (path.coupled > 0)
    for j in range(s.count):
        matched += get(m.coupling, j * f.row + i) * get(m.previous, j)
        now += get(m.coupling, j * f.row + i) * get(f.g, j)
    put(m.matched, i, matched)
    put(m.sum_g, i, get(f.g, i) * s.tick_used)
    motion.restart(m, i, now, unsure, s.t[10] * (which == scan.POWER))
    scan.explain(t.scan, line, at, path.tap, path.lag, min(_alike_bar(s), 0.9))
    s.quiet = 0


@rare_step
def trust_seeds(t: Tracker, line: Line, at: int) -> None:
    """Once there is an error to judge them by, say how sure the taps that the user gave are."""
    s, f, m = t.scalars[0], t.kalman, t.motion
    for i in range(s.count):
        here = at + t.paths[i].lag
        energy = scan.likeness(line, here, here).real
        if energy > 0 and variance(f, i) == 0:
            seen = max(min(ECHO, s.clock - t.paths[i].delay), 1)
            unsure = s.measure_var * seen / (energy * _SEED_SAMPLES)
            put(f.gg, i * f.row + i, unsure)
            put(m.previous, i, get(f.g, i))
            put(m.matched, i, get(f.g, i))
            m.power[i], t.paths[i].age = abs2(get(f.g, i)), 0
            motion.restart(m, i, get(f.g, i), unsure, 0.0)
            couple(t, line, at, i)
            s.seeded -= 1


@step
def jumped(t: Tracker) -> int:
    """The path whose gain is most plainly wrong, or -1."""
    s = t.scalars[0]
    worst, odds = -1, _JUMP_BAR
    for i in range(s.count):
        value = scan.fast_odds(s, abs2(get(t.scan.fast, t.paths[i].tap)))
        if value > odds:
            worst, odds = i, value
    return worst


@rare_step
def _close_gap(values: Planes, gap: int, last: int, width: int, step: int) -> None:
    for j in range(width):
        put(values, gap + j * step, get(values, last + j * step))
        put(values, last + j * step, 0.0)


@rare_step
def _drop(t: Tracker, i: int) -> None:
    s, f, m = t.scalars[0], t.kalman, t.motion
    if variance(f, i) > 0:
        shift = -get(f.g, i) * (1 / variance(f, i))
        pin_to_zero(f, i, s.count)
        for j in range(s.count):  # what the others take over is no motion of theirs
            add(m.previous, j, get(f.kg, j) * shift)
    tap, last = t.paths[i].tap, s.count - 1
    t.scan.idle[tap], t.scan.power[tap] = 1, 0
    put(t.scan.fast, tap, 0.0)
    put(t.scan.slow, tap, 0.0)
    t.paths[i] = t.paths[last]
    for vector in (f.g, f.s, f.kg, f.ks, m.matched, m.previous, m.sum_g, m.sum_ue):
        _close_gap(vector, i, last, 1, 1)
    for reals in (f.keep, f.pull, f.drive, m.power, m.doubt, m.sum_uu):
        _close_gap(reals, i, last, 1, 1)
    for matrix in (f.gg, f.sg, f.gs, f.ss, m.coupling):
        _close_gap(matrix, i * f.row, last * f.row, s.count, 1)
        _close_gap(matrix, i, last, s.count, f.row)
    for vector in (m.g, m.s):
        _close_gap(vector, i * MODELS, last * MODELS, MODELS, 1)
    for reals in (m.gg, m.gs, m.ss, m.score):
        _close_gap(reals, i * MODELS, last * MODELS, MODELS, 1)
    _close_gap(f.u, i, last, BLOCK, f.row)
    s.count = last
    _count_couples(t)


@step
def _is_needless(t: Tracker, i: int, strength: float) -> bool:
    s, m, path = t.scalars[0], t.motion, t.paths[i]
    absent, own = m.score[i * MODELS + ABSENT], m.score[i * MODELS + path.model]
    if not variance(t.kalman, i) > 0:
        return True
    if path.age < 8:
        return False
    if path.coupled:
        steady = path.model == STATIC and not s.fixed
        return (strength if steady else m.power[i] / variance(t.kalman, i) - 1) < s.t[11]
    return absent > own + s.t[12] or (path.model == STATIC and strength < s.t[11] and absent > -2)


@step
def review(t: Tracker) -> None:
    """Shrink each gain by the chance that it is only noise, and drop one path if it surely is."""
    s, f, m = t.scalars[0], t.kalman, t.motion
    needless, s.doubting = -1, 0
    for i in range(s.count):
        strength = abs2(get(f.g, i)) / (variance(f, i) * s.tails)
        odds = max(strength, -m.score[i * MODELS + ABSENT]) - s.log_size - s.t[13]
        m.doubt[i] = 0
        if (
            odds < 6
            and t.paths[i].model == STATIC
            and not t.paths[i].coupled
            and t.paths[i].age > 4
        ):
            m.doubt[i] = 1 / (1 + np.exp(odds)) if odds > -2 else 1.0
            s.doubting = 1
        if _is_needless(t, i, strength):
            needless = i
    if needless >= 0:
        _drop(t, needless)
