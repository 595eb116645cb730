# SPDX-License-Identifier: GPL-3.0-or-later
"""The path tracker's kernel: a Kalman filter on a few taps, and the block work that steers it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...kernels.delay_line import Line, abs2
from ...kernels.jit import kernel, rare_step, step
from ...kernels.lanes import NO_DENORMALS, SINGLES, get, load, put, swap_float_mode
from ...kernels.reference import refer, stay_apart
from . import coupling, kalman, motion, noise, pause, sample, scan, support
from .state import BLOCK, LAGS, MAX_PATHS, Log, Tracker

WAKE, DIVERGED = 1, 2  # why the kernel stopped early
_DIFFUSE = 0.7  # the idle taps' mean power, in variances above chance, that calls for an audit
_WIND_UP = 1e3  # with fixed forgetting, a variance stops growing at this many times the power
_FASTEST = 4.0  # the most memories in as many samples as there are paths; more would diverge
_SETTLING = 128  # blocks with no upset and no new path, before the tracker takes its short cuts
_RAREST_SCAN = 16  # blocks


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
    if s.ticks % 16 == 0 and s.count and not s.hushed:
        coupling.couple(t, line, at, s.ticks // 16 % s.count)
    if s.ticks % 16 == 0 or s.fixed:
        kalman.mirror(f.gg, f.gg, s.count, f.row)
        if s.moving:
            kalman.mirror(f.sg, f.gs, s.count, f.row)
            kalman.mirror(f.ss, f.ss, s.count, f.row)


@step
def _search(t: Tracker, line: Line, at: int) -> None:
    """Look for a new path, or one that has jumped. The longer none has shown, the less often."""
    s = t.scalars[0]
    s.unscanned += 1
    rarest = min(2 + line.num_inputs * t.scan.row // 64, _RAREST_SCAN)
    if s.settled and s.unscanned < min(min(s.quiet, s.calm) // (2 * _SETTLING), rarest):
        return
    which, odds = scan.correlate(t, line, at, s.unscanned)
    s.unscanned = 0
    if s.paused and pause.ends_as_step(t, line, odds):
        return
    i, tap = support.jumped(t) if s.alarm else -1, -1
    if i >= 0:
        which = scan.FAST
    elif s.count < s.room and not s.seeded:
        if odds > 0:
            tap = scan.strongest(t.scan, which, line.num_inputs)
        elif s.count and s.coloured and s.blocks % (4 + s.count) == 0:
            tap = support.hidden_neighbour(t, line, at, s.blocks // (4 + s.count))
            which = scan.SLOW
    if max(i, tap) >= 0 and pause.mutes(t, tap if i < 0 else t.paths[i].tap):
        return
    if tap >= 0:
        i = s.count
        support.open_path(t, line, tap)
    if i >= 0:
        support.seat(t, line, at, i, which, tap >= 0)
        motion.choose(t)


@step
def _settle(t: Tracker) -> None:
    """Where long-known paths stand still and their inputs differ, P is all but diagonal."""
    s, f = t.scalars[0], t.kalman
    calm = min(s.quiet, s.calm) > _SETTLING and s.own_share < 0.01
    settled = calm and not (s.moving or s.fixed or s.coupled or s.seeded)
    if settled and not s.settled:
        kalman.part(f, s.count)
    s.settled = settled
    for i in range(s.count if settled else 0):
        f.apart[i] = kalman.variance(f, i)


@step
def _restrain(t: Tracker) -> None:
    """Pause fixed forgetting while the input leaves some gain unmeasured."""
    s = t.scalars[0]
    unsure = power = 0.0
    for i in range(s.count):
        unsure = max(unsure, kalman.variance(t.kalman, i))
        power += abs2(get(t.kalman.g, i))
    growth = min(1 / s.forgetting, np.exp(_FASTEST / max(s.count, 4)))
    s.growth = growth if unsure < _WIND_UP * power and not s.hushed else 1.0


@step
def _note_memory(s: Any) -> None:
    """How many samples of least squares would leave the output as unsure as it is."""
    s.own_share += max(1 / s.blocks, 1 / 8) * (1 - s.sum_share / s.used - s.own_share)
    longest = s.blocks * BLOCK
    s.memory = min(s.count / s.own_share, longest) if s.count and s.own_share > 0 else longest
    if s.forgetting < 1:
        s.memory = 1 / (1 - s.forgetting)


@step
def _needs_audit(s: Any) -> bool:
    """Whether a dense filter might do better, and it is time to find out."""
    worse = s.noise_var > 2 * s.audit_noise or s.diffuse > 2 * s.audit_diffuse
    if s.paused or s.clock < (s.rest_until if worse else s.audit_at):
        return False
    chance = 6 * np.sqrt(s.tails * s.input_colour * np.exp(-s.log_size))
    hidden = s.count > 0 and (s.coupled > 0 or s.coloured > 0)  # the scan can miss much
    return bool(s.diffuse > 1 + max(_DIFFUSE, chance) or hidden or s.count > MAX_PATHS // 2)


@rare_step
def _end_block(t: Tracker, line: Line, at: int) -> None:
    s, errors = t.scalars[0], t.scan.errors
    scan.note_input(t, line, at)
    for i in range(s.count if s.settled else 0):
        put(t.kalman.gg, i * t.kalman.row + i, t.kalman.apart[i])
    if s.used and s.sum_ee + s.sum_dd > 0:
        pause.follow(t, line)
        # If d is keyed on and off, the first path takes longer to show than the next upset.
        restless = s.count == 0 and s.calm < _SETTLING < s.blocks
        if noise.follow_level(s) and not restless:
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
        support.start_over_if_lost(t)
        _settle(t)
        if s.watching and _needs_audit(s):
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


@rare_step
def _track(
    t: Tracker, line: Line, at: int, error: NDArray[Any], n: int, stop: int, adapt: bool, log: Log
) -> int:
    stay_apart()
    s = t.scalars[0]
    while n < stop and not s.wake:
        due = log.stops[s.logged] if s.logged < len(log.stops) else stop + 1
        length = min(BLOCK - s.clock % BLOCK, stop - n, due - n)
        sample.run(t, line, at, error, n, length, adapt)
        n, at = n + length, at - length
        if s.clock % BLOCK == 0:
            _end_block(t, line, at + 1)
        if n == due:
            _record(t, line, log)
    return n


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
    mode = swap_float_mode(NO_DENORMALS)
    done = _track(refer(t), refer(line), at, error, start, stop, adapt, refer(log))
    swap_float_mode(mode)
    return done
