# SPDX-License-Identifier: GPL-3.0-or-later
"""The path tracker's kernel: a Kalman filter on a few taps, and the block work that steers it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..delay_line import HELD, LOST, LOST_X, Line, abs2
from ..jit import kernel, rare_step, step
from ..lanes import (
    DOUBLES,
    NO_DENORMALS,
    SINGLES,
    get,
    load,
    muladd,
    put,
    swap_float_mode,
    total,
    zeros,
)
from . import kalman, motion, noise, scan, support
from .state import BLOCK, LAGS, MAX_PATHS, Log, Tracker

WAKE, DIVERGED = 1, 2  # why the kernel stopped early
_OUTLIER = 1 / 16  # one sample's error counts as no more than four standard deviations
_DIFFUSE = 0.7  # the idle taps' mean power, in variances above chance, that calls for an audit
_WIND_UP = 1e3  # with fixed forgetting, a variance stops growing at this many times the power


@step
def _gather(t: Tracker, line: Line, at: int, first: int, count: int) -> None:
    """Copy the regressors of ``count`` samples to the rows of u from ``first`` on."""
    f = t.kalman
    for i in range(t.scalars[0].count):
        source = at + t.paths[i].lag
        for n in range(count):
            put(f.u, (first + n) * f.row + i, get(line.x, source - n))


@step
def _is_sound(t: Tracker, line: Line, at: int) -> bool:
    """Whether a marked sample is fit to learn from: no path meets an x that was lost."""
    marks = line.marks[at] & (LOST | HELD)
    for i in range(t.scalars[0].count):
        marks |= line.marks[at + t.paths[i].delay] & LOST_X
    return bool(marks == 0)


@step
def _doubted(t: Tracker, u_at: int) -> Any:
    """The part of the output that shrinkage takes away."""
    f, part = t.kalman, zeros(t.kalman.g)
    for i in range(0, t.scalars[0].count, DOUBLES):
        part = muladd(load(f.g, i) * load(t.motion.doubt, i), load(f.u, u_at + i), part)
    return total(part)


@step
def _learn(t: Tracker, u_at: int, d: Any, e: Any, sound: bool) -> None:
    s, f, count = t.scalars[0], t.kalman, t.scalars[0].count
    kalman.project(f.gg, f.u, u_at, f.kg, count, f.row)
    spread = s.measure_var + abs(kalman.dot(f.kg, f.u, u_at, count).real)
    weight = 0.0
    if sound:
        weight = 1 / max(spread, _OUTLIER * abs2(e), 1e-70)
        s.used += 1
        s.sum_ee += abs2(e)
        s.sum_dd += abs2(d)
        noise_share = s.measure_var / spread if spread > 0 else 1.0
        s.sum_noise += abs2(e) * noise_share
        s.sum_share += noise_share
        for i in range(0, count, DOUBLES):
            put(t.motion.sum_g, i, load(t.motion.sum_g, i) + load(f.g, i))
    if s.moving:
        kalman.project(f.sg, f.u, u_at, f.ks, count, f.row)
        kalman.correct_and_move(f, e, weight, count)
    elif sound:
        kalman.correct(f.g, f.gg, f.kg, e, weight, s.growth, count, f.row)


@step
def _sample(t: Tracker, line: Line, at: int, place: int, adapt: bool) -> Any:
    """Filter the sample at a place in the block, learn from it, and return its error."""
    s, f = t.scalars[0], t.kalman
    u_at, d = place * f.row, get(line.d, at)
    e = d - kalman.dot(f.g, f.u, u_at, s.count)
    error = e + _doubted(t, u_at) if s.doubting else e
    sound = adapt and (line.marks[at] == 0 or _is_sound(t, line, at))
    if adapt:
        _learn(t, u_at, d, e, sound)
    else:
        line.marks[at] |= HELD
    put(t.scan.errors, BLOCK - 1 - place, e if sound else 0 * e)
    if not sound:
        for i in range(0, s.count, DOUBLES):
            put(f.u, u_at + i, zeros(f.u))
    return 0 * error if line.marks[at] & LOST else error


@step
def _tick(t: Tracker, line: Line, at: int) -> None:
    s, f = t.scalars[0], t.kalman
    motion.measure(t)
    s.ticks += 1
    s.tick_blocks = s.tick_used = 0
    s.tick_ee = 0
    motion.set_stride(s)
    if s.ticks % 4 == 0 or motion.is_restless(t):
        if not s.seeded:
            support.review(t)
        motion.choose(t)
    if s.ticks % 16 == 0 and s.count:
        support.couple(t, line, at, s.ticks // 16 % s.count)
    if s.ticks % 16 == 0 or s.fixed:
        kalman.mirror(f.gg, f.gg, s.count, f.row)
        if s.moving:
            kalman.mirror(f.sg, f.gs, s.count, f.row)
            kalman.mirror(f.ss, f.ss, s.count, f.row)


@step
def _search(t: Tracker, line: Line, at: int) -> None:
    s = t.scalars[0]
    which, odds = scan.correlate(t, line, at)
    i = support.jumped(t) if s.alarm else -1
    if i >= 0:
        support.seat(t, line, at, i, scan.FAST)
    elif odds > 0 and s.count < len(t.paths) and not s.seeded:
        support.open_path(t, line, scan.strongest(t.scan, which, line.num_inputs))
        support.seat(t, line, at, s.count - 1, which)
    else:
        return
    motion.choose(t)


@step
def _restrain(t: Tracker) -> None:
    """Pause fixed forgetting while the input leaves some gain unmeasured."""
    s = t.scalars[0]
    unsure = power = 0.0
    for i in range(s.count):
        unsure = max(unsure, kalman.variance(t.kalman, i))
        power += abs2(get(t.kalman.g, i))
    s.growth = 1 / s.forgetting if unsure < _WIND_UP * power else 1.0


@step
def _note_memory(s: Any) -> None:
    """How many samples of least squares would leave the output as unsure as it is."""
    s.own_share += max(1 / s.blocks, 1 / 8) * (1 - s.sum_share / s.used - s.own_share)
    longest = s.blocks * BLOCK
    s.memory = min(s.count / s.own_share, longest) if s.count and s.own_share > 0 else longest
    if s.forgetting < 1:
        s.memory = 1 / (1 - s.forgetting)


@step
def _needs_audit(s: Any, room: int) -> bool:
    """Whether a dense filter might do better, and it is time to find out."""
    worse = s.noise_var > 2 * s.audit_noise or s.diffuse > 2 * s.audit_diffuse
    if s.clock < (s.rest_until if worse else s.audit_at):
        return False
    chance = 6 * np.sqrt(s.tails * s.input_colour * np.exp(-s.log_size))
    hidden = s.count > 0 and (s.coupled > 0 or s.input_colour > 1.5)  # the scan can miss much
    return bool(s.diffuse > 1 + max(_DIFFUSE, chance) or hidden or s.count == room == MAX_PATHS)


@rare_step
def _end_block(t: Tracker, line: Line, at: int) -> None:
    s, errors = t.scalars[0], t.scan.errors
    scan.note_input(t, line, at)
    if s.used and s.sum_ee + s.sum_dd > 0:
        if noise.follow_level(s):
            scan.forget(s)
        noise.follow_colour(t, line, at)
        if s.seeded:
            support.trust_seeds(t, line, at)
        motion.collect(t)
        s.tick_blocks += 1
        s.tick_used += s.used
        s.tick_ee += s.sum_ee
        if s.tick_blocks >= 1 << s.stride:
            _tick(t, line, at)
        s.quiet += 1
        if s.sum_ee > 1e-34:
            _search(t, line, at)
        if s.fixed:
            _restrain(t)
        _note_memory(s)
        if s.watching and _needs_audit(s, len(t.paths)):
            s.wake = WAKE
    else:
        s.tick_used += s.used
    if not s.sum_ee < 1e70:
        s.wake = DIVERGED
    s.used = 0
    s.sum_ee = s.sum_dd = s.sum_noise = s.sum_share = 0
    for i in range(LAGS - SINGLES, -1, -SINGLES):
        put(errors, i + BLOCK, load(errors, i))


@step
def _record(t: Tracker, line: Line, log: Log) -> None:
    s = t.scalars[0]
    for i in range(s.count):
        path = t.paths[i]
        gain = get(t.kalman.g, i) * (1 - t.motion.doubt[i])
        log.taps[s.logged, path.tap // t.scan.row * line.num_taps + path.delay] = gain
    log.status[0, s.logged], log.status[1, s.logged] = s.noise_var, s.memory
    s.logged += 1


@kernel
def track(
    t: Tracker,
    line: Line,
    at: int,
    error: NDArray[Any],
    start: int,
    stop: int,
    adapt: bool,
    log: Log,
) -> int:
    """The tracker's kernel. It stops early, and says why in ``wake``, if it needs its owner."""
    s, mode = t.scalars[0], swap_float_mode(NO_DENORMALS)
    n = start
    while n < stop and not s.wake:
        place = s.clock % BLOCK
        due = log.stops[s.logged] if s.logged < len(log.stops) else stop + 1
        count = min(BLOCK - place, stop - n, due - n)
        _gather(t, line, at, place, count)
        for j in range(count):
            error[n + j] = _sample(t, line, at - j, place + j, adapt)
        n, at = n + count, at - count
        s.clock += count
        if place + count == BLOCK:
            _end_block(t, line, at + 1)
        if n == due:
            _record(t, line, log)
    swap_float_mode(mode)
    return n
