# SPDX-License-Identifier: GPL-3.0-or-later
"""Which taps are paths: admitting them, doubting them and dropping them."""

from typing import Any

import numpy as np

from ...kernels.delay_line import Line, abs2
from ...kernels.jit import rare_step, step
from ...kernels.lanes import Planes, get, put
from . import motion, scan
from .coupling import count_couples, couple, likeness, regress
from .kalman import add, pin_to_zero, variance
from .models import ABSENT, MODELS, STATIC
from .pause import mutes
from .state import BLOCK, Tracker

_JUMP_BAR = 6.0  # the log-odds that a path has jumped, for it to start again after an upset
_FADING_HANDICAP = 6.0  # against slow models, for a path that only its power gave away
_DOUBT_BAR = 2.0  # beyond the log of the number of taps, the odds at which a gain is halved
_ABSENT_LEAD = 5.0  # a path goes when it has predicted this much worse than nothing would have
_WEAK = 1.2  # or when its squared gain is less than this many variances
_PROBATION, _PROOF = 24, 160  # ticks in which a hasty path, and a fading one, must prove itself
_JUMP_TICKS = 48  # a path younger than this keeps its models when it jumps
_LOST_BLOCKS = 6  # of being lost, before all paths go
_WILD = 100.0  # an error this far above d, now and as it usually is, ends the paths sooner
_NEIGHBOUR_BAR = 12.0  # the log-odds for a tap that is tried by itself
_COUPLED_DOUBT = 0.3  # the variance of a new coupled path, relative to its power
_SLACK = 0.01  # the share of that variance which is independent between the paths
_SEED_SAMPLES = 256  # taps that the user gave count as much as this many samples


@rare_step
def open_path(t: Tracker, line: Line, tap: int) -> None:
    """Add a path with no gain, and no doubt about that."""
    s = t.scalars[0]
    path = t.paths[s.count]
    path.tap, path.delay, path.model = tap, tap % t.scan.row, STATIC
    path.lag = tap // t.scan.row * line.span + path.delay
    t.scan.idle[tap] = 0
    s.count += 1


@rare_step
def _novel_sum(t: Tracker, sums: Planes, tap: int, count: int) -> Any:
    """One of the scan's sums, for the part of a tap's input that `regress` left unexplained."""
    value = get(sums, tap) * 1.0
    for j in range(count):
        weight = get(t.motion.weights, j).conjugate()
        if abs2(weight) > 0:
            scale = t.scan.scale[t.paths[j].tap // t.scan.row * 2 * t.scan.row + t.scalars[0].head]
            own = t.scan.scale[tap // t.scan.row * 2 * t.scan.row + t.scalars[0].head]
            value -= weight * get(sums, t.paths[j].tap) * (own / scale)
    return value


@step
def _guess(
    t: Tracker, energy: float, tap: int, which: int, fast: Any, slow: Any
) -> tuple[Any, float, float]:
    """What a sum of the scan says of a tap: its gain, that gain's variance, and its power."""
    s = t.scalars[0]
    if which == scan.SLOW:
        gain = slow * (1 / (s.slow_gain * np.sqrt(energy)))
        unsure = s.colour * s.slow_var / (s.slow_gain**2 * energy)
        unseen = min(1.0, (tap % t.scan.row + 256) / (BLOCK * s.slow_var))
        return gain, unsure + unseen**2 * abs2(gain), abs2(gain)
    gain = fast * (1 / (s.fast_gain * np.sqrt(energy)))
    if which == scan.FAST:
        return gain, abs2(gain), abs2(gain)
    excess = (t.scan.power[tap] / s.power_sum - s.block_colour) * s.fast_ee / energy
    return gain * 0.0, excess, excess


@rare_step
def seat(t: Tracker, line: Line, at: int, i: int, which: int, new: bool) -> None:
    """Start path i, or start it again, from what one of the scan's sums says of its tap.

    The paths with like inputs have stood in for a new one. They give that part back, and become
    unsure by as much: the order update of least squares.
    """
    s, f, m, path = t.scalars[0], t.kalman, t.motion, t.paths[i]
    length = min(s.echo, 4 * BLOCK) if which == scan.FAST else s.echo
    energy = likeness(length, line, at + path.lag, at + path.lag).real * BLOCK
    energy /= max(min(length, s.clock - path.delay), 1)
    couple(t, line, at, i)
    others = i if new and path.coupled else 0
    share = regress(t, line, at, path.lag, others)
    fast = _novel_sum(t, t.scan.fast, path.tap, others)
    slow = _novel_sum(t, t.scan.slow, path.tap, others)
    gain, unsure, power = _guess(t, max(energy, 1e-36), path.tap, which, fast, slow)
    if path.coupled:
        gain = gain * (1 / share if new else 0.0)
        unsure = unsure / share + _COUPLED_DOUBT * power / share**2
        if new:  # the like paths can have stood in for no more than their own power
            most = power
            for j in range(others):
                most = max(most, m.power[j] * min(abs2(get(m.weights, j)) * 16, 1))
            gain = gain * min(1, np.sqrt(most / (abs2(gain) + 1e-300)))
            unsure = min(unsure, 2 * most)
    for j in range(s.count):
        put(m.weights, j, -get(m.weights, j) if j < others else 0.0)
    put(m.weights, i, 1.0)
    for j in range(s.count):
        weight = get(m.weights, j)
        add(f.g, j, weight * gain)
        add(m.previous, j, weight * gain)  # this is no motion
        add(m.sum_g, j, weight * gain * s.tick_used)
        for k in range(s.count):
            slack = 1 + _SLACK * (j == k != i)  # the weights are only estimates
            add(f.gg, k * f.row + j, weight * get(m.weights, k).conjugate() * (unsure * slack))
    m.power[i] = max(power, abs2(get(f.g, i)))
    matched = now = 0 * get(f.g, i)
    for j in range(s.count):
        matched += get(m.coupling, j * f.row + i) * get(m.previous, j)
        now += get(m.coupling, j * f.row + i) * get(f.g, j)
    put(m.matched, i, matched)
    if new or path.age > _JUMP_TICKS:  # a path that jumps again and again is fading
        motion.restart(m, i, now, unsure, _FADING_HANDICAP * (which == scan.POWER))
        path.age = 0
    if share > 0.5:
        scan.explain(t, line, at, path.tap, fast, slow, share)
    else:  # so small a share would magnify the errors of the regression
        scan.forget(s)
    s.quiet, path.hasty = 0, which == scan.FAST


@rare_step
def hidden_neighbour(t: Tracker, line: Line, at: int, turn: int) -> int:
    """Try one tap next to a path, where like inputs hide it from the scan. Return it, or -1."""
    s = t.scalars[0]
    path, side = t.paths[turn // 2 % s.count], turn % 2 * 2 - 1
    tap = path.tap + side
    if not (0 <= path.delay + side < line.num_taps and t.scan.idle[tap]):
        return -1
    share = regress(t, line, at, path.lag + side, s.count)
    squared_sum = abs2(_novel_sum(t, t.scan.slow, tap, s.count))
    return tap if squared_sum > _NEIGHBOUR_BAR * share * s.slow_var * s.colour * s.tails else -1


@rare_step
def trust_seeds(t: Tracker, line: Line, at: int) -> None:
    """Once there is an error to judge them by, say how sure the taps that the user gave are."""
    s, f, m = t.scalars[0], t.kalman, t.motion
    for i in range(s.count):
        here = at + t.paths[i].lag
        energy = likeness(s.echo, line, here, here).real
        if energy > 0 and variance(f, i) == 0:
            seen = max(min(s.echo, s.clock - t.paths[i].delay), 1)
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
    for reals in (f.keep, f.pull, f.drive, f.apart, m.power, m.doubt, m.sum_uu):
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
    count_couples(t)


@step
def start_over_if_lost(t: Tracker) -> None:
    """Drop all paths if they run wild, or have long had neither a fit nor a memory to lose."""
    s = t.scalars[0]
    if s.sum_ee > _WILD * s.used * max(s.usual_dd, s.fast_dd):
        s.lost += _LOST_BLOCKS // 2
    else:
        s.lost = s.lost + 1 if s.own_share > 0.6 and s.fast_ee > 0.5 * s.fast_dd else 0
    if s.lost > _LOST_BLOCKS:
        while s.count:
            _drop(t, s.count - 1)
        s.lost = s.moving = s.seeded = s.calm = 0
        s.noise_var, s.own_share = s.fast_dd, 0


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
        return (strength if steady else m.power[i] / variance(t.kalman, i) - 1) < _WEAK
    if (
        path.hasty
        and path.model == STATIC
        and path.age < _PROBATION
        and max(strength, -absent) < s.log_size
    ):
        return True
    # With time, a fading path must come to predict better than nothing.
    lead = _ABSENT_LEAD - (path.model != STATIC) * (_ABSENT_LEAD + 1) * min(path.age / _PROOF, 1)
    return absent > own + lead or (path.model == STATIC and strength < _WEAK and absent > -2)


@step
def review(t: Tracker) -> None:
    """Shrink each gain by the chance that it is only noise, and drop one path if it surely is."""
    s, f, m = t.scalars[0], t.kalman, t.motion
    needless, s.doubting = -1, 0
    weakest, least = -1, np.inf
    for i in range(s.count):
        strength = abs2(get(f.g, i)) / (variance(f, i) * s.tails)
        odds = max(strength, -m.score[i * MODELS + ABSENT]) - s.log_size - _DOUBT_BAR
        m.doubt[i] = 0
        if (
            odds < 6
            and t.paths[i].model == STATIC
            and not t.paths[i].coupled
            and t.paths[i].age > 4
        ):
            m.doubt[i] = 1 / (1 + np.exp(odds)) if odds > -2 else 1.0
            s.doubting = 1
        if not (s.hushed and mutes(t, t.paths[i].tap)) and _is_needless(t, i, strength):
            needless = i
        if strength < least:
            weakest, least = i, strength
    needless = weakest if s.count > s.room else needless
    if needless >= 0:
        _drop(t, needless)
