# SPDX-License-Identifier: GPL-3.0-or-later
"""The kernel: it makes the error a tile at a time, and calls each part when that is due.

Everything is timed by the count of samples, and sums are taken only over whole tiles, intervals
and blocks. So how a stream is cut into calls changes no bit.

The error replaces d in the delay line, with zeros where a sample cannot be learned from.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...kernels import convolver, fft
from ...kernels.delay_line import LOST, Line, abs2
from ...kernels.float_mode import NO_DENORMALS, swap_float_mode
from ...kernels.jit import kernel, rare_step, step
from ...kernels.lanes import (
    SINGLES,
    Planes,
    conj,
    get,
    like,
    load,
    muladd,
    planes,
    power,
    put,
    splice,
    total,
    zeros,
)
from ...kernels.reference import refer, stay_apart
from ...kernels.vectors import TILE
from . import basis, carrier, change, diffuse, doppler, gains, regressors, snapshots
from .constants import CEILING, LEVEL_MEMORY, OBSERVATION
from .state import DIVERGED, REVISE, Log, new_shared

_LARGEST_ERROR = 1e32  # a power; above it, sums in single precision overflow
_HARM = 2.0  # an error this many times d silences the diffuse part at once


class State(NamedTuple):
    """All that the filter has learned."""

    shared: NDArray[Any]
    gains: regressors.Gains
    doppler: doppler.Doppler
    diffuse: diffuse.Diffuse
    snapshots: snapshots.Snapshots
    change: change.Change
    carrier: carrier.Carrier
    bases: NDArray[Any]  # of basis.BASIS
    plan: fft.Plan
    output: Planes  # of the latest segment
    outputs: Planes  # of the tile


def transform_size(num_taps: int) -> int:
    """The size of the FFTs: the filter's length, and room for a block."""
    return fft.power_of_two(num_taps + max(num_taps // 2, 640))


def new_state(num_taps: int, num_inputs: int, dtype: np.dtype) -> State:
    """A filter that has learned nothing."""
    size = transform_size(num_taps)
    paths = regressors.new_gains(regressors.new_scalars(), 0, 0, dtype)
    dense = diffuse.new_diffuse(num_taps, num_inputs, dtype)
    return State(
        new_shared(dtype),
        paths,
        doppler.new_doppler(0, paths.row, dtype),
        dense,
        snapshots.new_snapshots(num_taps, num_inputs, (size - num_taps) // TILE * TILE, dtype),
        change.new_change(),
        carrier.new_carrier(dtype),
        np.zeros(0, basis.BASIS),
        fft.new_plan(size, dtype),
        planes(TILE, dtype),
        planes(2 * TILE, dtype),
    )


@step
def _filter(t: State, line: Line, at: int, error: NDArray[Any], n: int, count: int) -> None:
    """Make ``error[n : n + count]``, all in one tile and one interval. The newest is at ``at``."""
    s, w, c = t.shared[0], t.diffuse.scalars[0], t.carrier
    here, turning = TILE - s.filled - count, c.scalars[0].on
    if len(t.bases):
        basis.fill(t.bases, line, at, count)
    regressors.output(t.gains, line, at, count, s.held, t.output)
    if w.audible:
        convolver.output(t.diffuse.fir, line, at, w.frame + s.filled + count, t.output)
    for j in range(0, count, SINGLES):
        y, old = load(t.output, j), load(line.d, at + j)
        e = (old * conj(load(c.phasors, here + j)) if turning else old) - y
        put(line.d, at + j, splice(e, old, count - j))
        put(t.outputs, here + j, splice(y, load(t.outputs, here + j), count - j))
        put(t.output, j, e * load(c.phasors, here + j) if turning else e)
    for j in range(count):
        e, mark = get(t.output, j), line.marks[np.uintp(at + j)]
        error[np.uintp(n + count - 1 - j)] = e
        if mark or s.held or not e.real * e.real + e.imag * e.imag < np.float32(_LARGEST_ERROR):
            if mark & LOST or not abs2(e) < _LARGEST_ERROR:
                error[n + count - 1 - j] = 0
                s.wake = s.wake if mark or s.held else DIVERGED
            put(line.d, at + j, 0.0)
            put(t.outputs, here + j, 0.0)
            s.usable -= 1
    s.filled += count
    s.usable += count


@rare_step
def _end_interval(t: State, line: Line, at: int) -> None:
    g, m, s = t.gains, t.doppler, t.shared[0]
    regressors.correlate(g, line, at)
    m.scalars[0].elapsed += g.scalars[0].elapsed
    if g.scalars[0].usable:
        doppler.collect(m, g)
        gains.update(g, s)
        gains.follow_noise(g.scalars[0], s)
    if m.scalars[0].usable >= max(OBSERVATION, 2 * g.scalars[0].interval):
        doppler.observe(m, g, s)
        gains.symmetrise(g)
    g.scalars[0].elapsed = g.scalars[0].usable = 0


@step
def _advance_gains(t: State, line: Line, at: int, count: int) -> None:
    """Count a segment, and end the batch or the interval if that fills it."""
    s, g, b = t.shared[0], t.gains.scalars[0], t.snapshots.scalars[0]
    g.lag += 2 * count
    if s.held:
        t.doppler.scalars[0].elapsed += count
        return
    g.elapsed, g.batched, g.time = g.elapsed + count, g.batched + count, g.time + count
    if b.elapsed < b.length and (s.filled == TILE or g.elapsed == g.interval):
        snapshots.add_gains(t.snapshots, t.gains, min(g.elapsed, TILE))
    if g.elapsed == g.interval:
        _end_interval(t, line, at)
        gains.begin_interval(t.gains, s)
    elif g.batched == regressors.BATCH:
        regressors.correlate(t.gains, line, at)


@rare_step
def _end_block(t: State, line: Line, at: int) -> None:
    if t.diffuse.scalars[0].on and t.diffuse.scalars[0].elapsed:
        snapshots.flush(t.snapshots, t.gains, t.diffuse, t.plan, line, at)
        diffuse.update(t.diffuse, t.plan, line, at, t.shared[0])
        t.diffuse.scalars[0].elapsed = 0


@rare_step
def _begin(t: State, line: Line, at: int) -> None:
    """Start a new interval and a new block, with all that has been learned."""
    gains.begin_interval(t.gains, t.shared[0])
    diffuse.begin_block(t.diffuse, line)


@step
def _measure_tile(t: State, line: Line, at: int) -> tuple[float, float]:
    """Follow the signals' levels and the carrier. Return the energies of the error and of d."""
    s, c = t.shared[0], t.carrier.scalars[0]
    product = zeros(t.outputs)
    errors = outputs = inputs = power(product)
    for j in range(0, TILE, SINGLES):
        e, y = load(line.d, at + j), load(t.outputs, j)
        errors, outputs = errors + power(e), outputs + power(y)
        product = muladd(conj(y), e, product)
        for k in range(line.num_inputs):
            inputs = inputs + power(load(line.x, k * line.span + at + j))
    ee, yy, ye = float(total(errors)), float(total(outputs)), total(product)
    dd, keep = max(ee + yy + 2 * ye.real, 0.0), 1 - TILE / LEVEL_MEMORY
    s.x_level = keep * s.x_level + total(inputs) * (s.usable / TILE)
    s.d_level, s.d_power, s.tiles = keep * s.d_level + dd, dd / TILE, keep * s.tiles + 1
    s.ceiling = CEILING * s.d_level / (s.x_level + 1e-100)
    if c.on:
        c.count, c.product = c.count + TILE, c.product + yy + ye
        c.output_energy, c.error_energy = c.output_energy + yy, c.error_energy + ee
        carrier.follow(t.carrier, t.doppler.scalars[0])
    return ee, dd


@step
def _advance_snapshots(t: State, line: Line, at: int) -> None:
    b = t.snapshots.scalars[0]
    b.elapsed, b.age = b.elapsed + TILE, t.shared[0].clock
    if b.elapsed <= b.length:
        b.pending += TILE
        if b.pending == t.snapshots.piece or b.elapsed == b.length:
            snapshots.flush(t.snapshots, t.gains, t.diffuse, t.plan, line, at)
    if b.elapsed == b.length:
        b.filled += 1
        if b.filled >= b.due:
            t.shared[0].wake = max(t.shared[0].wake, REVISE)
        else:
            t.snapshots.slots[b.filled].count = 0
    if b.elapsed >= b.period:
        b.elapsed = 0


@step
def _learn_from_tile(t: State, line: Line, at: int) -> None:
    s, w, g = t.shared[0], t.diffuse.scalars[0], t.gains.scalars[0]
    error_energy, d_energy = _measure_tile(t, line, at)
    w.elapsed += TILE
    _advance_snapshots(t, line, at)
    harmed = w.audible and error_energy > _HARM * d_energy + s.d_level / s.tiles
    changed = change.detected(
        t.change, error_energy, d_energy, s.usable, max(s.colour, 1.0) / s.freedom
    )
    if changed or harmed or s.wake:
        _end_interval(t, line, at)
        _end_block(t, line, at)
        if changed:
            snapshots.restart(t.snapshots)
            g.interval, s.wake = min(g.interval, TILE), s.wake * (s.wake == DIVERGED)
        s.interrupted = True
    elif w.elapsed >= w.block:
        _end_block(t, line, at)
        diffuse.begin_block(t.diffuse, line)


@step
def _end_tile(t: State, line: Line, at: int) -> None:
    s, w, c = t.shared[0], t.diffuse.scalars[0], t.carrier.scalars[0]
    c.phasor *= c.turn if c.on else 1
    w.frame = (w.frame + TILE) % t.diffuse.fir.frame
    s.clock, s.filled = s.clock + TILE, 0
    if not s.held:
        _learn_from_tile(t, line, at)
    s.usable = 0


@rare_step
def _toggle_hold(t: State, line: Line, at: int) -> None:
    """Cut the tile short. A hold first learns what is pending, but keeps the taps that show."""
    s, w = t.shared[0], t.diffuse.scalars[0]
    t.carrier.scalars[0].phasor = carrier.phasor_after(t.carrier, s.filled)
    if not s.held:
        audible = w.audible
        snapshots.flush(t.snapshots, t.gains, t.diffuse, t.plan, line, at + s.filled)
        _end_interval(t, line, at)
        w.elapsed += s.filled if w.elapsed + s.filled <= t.diffuse.fir.frame else 0
        _end_block(t, line, at)
        w.audible = audible
    s.held, s.interrupted = not s.held, s.held or s.interrupted
    s.filled = s.usable = w.frame = 0


@rare_step
def _record(t: State, line: Line, log: Log) -> None:
    s, g, row = t.shared[0], t.gains, t.shared[0].logged
    taps, phasor = log.taps[row], like(line.d, carrier.phasor_after(t.carrier, s.filled))
    diffuse.add_taps(t.diffuse, line, phasor, taps)
    for i in range(g.num_paths):
        gain = regressors.gain_at(g, i, g.scalars[0].time) * phasor
        if abs2(gain) < _LARGEST_ERROR**2:
            regressors.add_pulse(g, i, gain, taps)
            log.path_gains[row, i] = gain
        log.path_delays[row, i] = g.paths[i].position
    w = t.diffuse.scalars[0]
    memory = line.num_inputs * line.num_taps / max(w.misadjustment, 1e-9) if w.audible else 0.0
    memory = g.scalars[0].memory if g.num_paths else memory
    log.status[0, row] = s.noise_var
    log.status[1, row] = 1 / (1 - 1 / s.growth) if s.growth > 1 else memory
    log.status[2, row] = t.carrier.scalars[0].frequency / (2 * np.pi)
    log.path_counts[row] = g.num_paths
    s.logged += 1


@rare_step
def _run(
    t: State, line: Line, at: int, error: NDArray[Any], n: int, stop: int, adapt: bool, log: Log
) -> int:
    stay_apart()
    s, g, w = t.shared[0], t.gains.scalars[0], t.diffuse.scalars[0]
    while not s.wake:
        if n < stop and adapt == s.held:
            _toggle_hold(t, line, at + 1)
        if s.interrupted:
            carrier.retune(t.carrier)
            _begin(t, line, at + 1)
            s.interrupted = False
        due = log.stops[s.logged] if s.logged < len(log.stops) else stop + 1
        if n == due:
            _record(t, line, log)
            continue
        if n == stop:
            break
        if not s.filled and t.carrier.scalars[0].on:
            carrier.begin_tile(t.carrier)
        if not s.filled and w.audible:
            length = t.diffuse.fir.frame if s.held else w.block
            convolver.prepare(t.diffuse.fir, t.plan, line, at + 1, w.frame, length)
        count = min(TILE - s.filled, stop - n, due - n, TILE if s.held else g.interval - g.elapsed)
        n, at = n + count, at - count
        _filter(t, line, at + 1, error, n - count, count)
        _advance_gains(t, line, at + 1, count)
        if s.filled == TILE:
            _end_tile(t, line, at + 1)
    return n


@kernel
def auto_sparls(
    t: State, line: Line, at: int, error: NDArray[Any], start: int, stop: int, adapt: bool, log: Log
) -> int:
    """Fill ``error[start:stop]``. If it needs its owner it stops early, and sets ``wake``."""
    mode = swap_float_mode(NO_DENORMALS)
    done = _run(refer(t), refer(line), at, error, start, stop, adapt, refer(log))
    swap_float_mode(mode)
    return done
