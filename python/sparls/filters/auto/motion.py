# SPDX-License-Identifier: GPL-3.0-or-later
"""How fast each path moves, which sets the tracker's memory.

At every tick, a path's gain plus the error's correlation with its input is one noisy measurement of
that path alone. A small Kalman filter for each model predicts it, all models side by side in the
lanes. The path takes the model that has predicted best, leaning towards what the other paths say.
"""

from typing import Any

import numpy as np

from ...kernels.delay_line import abs2
from ...kernels.jit import rare_step, step
from ...kernels.lanes import DOUBLES, conj, get, larger, largest, load, muladd, power, put, zeros
from .kalman import add, stop_slope, variance
from .models import ABSENT, DAMPING, MODELS, RATES, SLOWEST, STATIC, STRIDES
from .pause import is_quiet
from .state import BLOCK, Motion, Tracker

_KEEP = 1 - 1 / 256  # of a score, at each tick: certainty against following a change of speed
_WORST = -40.0  # the floor of a score; a model that is there borrows the best one's estimate
_STATIC_BONUS = 3.0  # so that chance alone does not end a long memory
_STICKY = 0.25  # for the model in use
_POOLING = 0.7  # the weight of the other paths' scores beside a path's own
_POWER_RATE = 0.05  # how fast a path's power is followed, relative to its rate of fading
_SETTLED_TICK = 128  # samples; where nothing moves, longer ticks only save time
_PEER_PRESSURE = 8.0  # the most that the other paths can hold against a model


@step
def collect(t: Tracker) -> None:
    """Add a block's correlations to those of the tick."""
    f, m = t.kalman, t.motion
    for i in range(0, t.scalars[0].count, DOUBLES):
        ue, uu = load(m.sum_ue, i), load(m.sum_uu, i)
        for n in range(BLOCK):
            u = load(f.u, n * f.row + i)
            ue, uu = muladd(conj(u), get(t.scan.errors, BLOCK - 1 - n), ue), uu + power(u)
        put(m.sum_ue, i, ue)
        put(m.sum_uu, i, uu)


@step
def _match(t: Tracker) -> None:
    """Move ``matched`` by the change in the mean gains since the last tick."""
    s, m, row = t.scalars[0], t.motion, t.kalman.row
    for i in range(0, s.count, DOUBLES):
        put(m.sum_g, i, load(m.sum_g, i) * (1 / s.tick_used))
    for i in range(0, s.count, DOUBLES):
        if s.coupled:
            change, exact = zeros(m.g), zeros(m.g)
            for j in range(s.count):
                column = load(m.coupling, j * row + i)
                change = muladd(column, get(m.sum_g, j) - get(m.previous, j), change)
                exact = muladd(column, get(m.sum_g, j), exact)
            # The coupling is an estimate that changes, so `exact` alone would seem to move.
            matched = load(m.matched, i) + change
            put(m.matched, i, muladd(exact - matched, s.rematch, matched))
        else:
            put(m.matched, i, load(m.sum_g, i))
    for i in range(0, s.count, DOUBLES):
        put(m.previous, i, load(m.sum_g, i))


@step
def _judge(t: Tracker, i: int, z: Any, noise: float) -> None:
    """Score each model on its prediction of z, and let it predict the next."""
    s, m, base = t.scalars[0], t.motion, i * MODELS
    scale = -1 / (s.tails * (noise + m.gg[base + t.paths[i].model]))
    best = power(zeros(m.g)) + 2 * _WORST
    for h in range(0, MODELS, DOUBLES):
        at, row = base + h, 7 * MODELS * s.stride + h
        gg, gs, ss = load(m.gg, at), load(m.gs, at), load(m.ss, at)
        miss, weight = z - load(m.g, at), 1.0 / (gg + noise)
        score = larger(muladd(power(miss), scale, load(m.score, at) * _KEEP), 2 * _WORST)
        put(m.score, at, score)
        best = larger(best, score)
        g, slope = (
            muladd(miss, gg * weight, load(m.g, at)),
            muladd(miss, gs * weight, load(m.s, at)),
        )
        gg, gs, ss = gg * weight * noise, gs * weight * noise, larger(ss - gs * gs * weight, 0.0)
        a, b = load(m.table, row), load(m.table, row + MODELS)
        c, d = load(m.table, row + 2 * MODELS), load(m.table, row + 3 * MODELS)
        put(m.g, at, muladd(g, a, slope * b))
        put(m.s, at, muladd(g, c, slope * d))
        left, right = muladd(a, gg, b * gs), muladd(a, gs, b * ss)
        drive = m.power[i]
        put(m.gg, at, muladd(load(m.table, row + 4 * MODELS), drive, muladd(a, left, b * right)))
        put(m.gs, at, muladd(load(m.table, row + 5 * MODELS), drive, muladd(c, left, d * right)))
        ss = muladd(c, muladd(c, gg, d * gs), d * muladd(c, gs, d * ss))
        put(m.ss, at, muladd(load(m.table, row + 6 * MODELS), drive, ss))
    top = largest(best)
    for h in range(0, MODELS, DOUBLES):
        put(m.score, base + h, larger(load(m.score, base + h) - top, _WORST))


@step
def measure(t: Tracker) -> None:
    """Give each path's models the measurement of the tick that has just ended."""
    s, f, m = t.scalars[0], t.kalman, t.motion
    _match(t)
    noise = s.colour * max(s.noise_var, 0.7 * s.tick_ee / s.tick_used)
    for i in range(s.count):
        path, energy = t.paths[i], m.sum_uu[i]
        if energy > 0 and not (s.hushed and is_quiet(t, path.tap, energy * BLOCK / s.tick_used)):
            if path.age > 0:  # the first tick may have begun before the path was admitted
                _judge(t, i, get(m.matched, i) + get(m.sum_ue, i) * (1 / energy), noise / energy)
            path.age += 1
            rate = max(1 / (path.age + 4), _POWER_RATE * RATES[path.model] * s.tick_used, 1 / 2048)
            m.power[i] += min(rate, 0.5) * (abs2(get(f.g, i)) + variance(f, i) - m.power[i])
    for i in range(0, s.count, DOUBLES):
        put(m.sum_g, i, zeros(m.g))
        put(m.sum_ue, i, zeros(m.g))
        put(m.sum_uu, i, power(zeros(m.g)))


@step
def is_restless(t: Tracker) -> bool:
    """Whether some path is young, or on a model that has lost its lead."""
    for i in range(t.scalars[0].count):
        path = t.paths[i]
        behind = t.motion.score[i * MODELS + path.model] < -_STATIC_BONUS - _PEER_PRESSURE
        if path.age < 8 or behind:  # LLVM 14 miscompiles this loop if it can vectorise it
            return True
    return False


@step
def favourite(t: Tracker, i: int) -> int:
    """The model that path i should take, by its own scores and the pooled ones."""
    m, base = t.motion, i * MODELS
    top = -np.inf
    for h in range(STATIC, MODELS):
        top = max(top, m.pooled[h] - m.score[base + h])
    best, peak = STATIC, -np.inf
    for h in range(STATIC, MODELS):
        own = m.score[base + h]
        value = own + max(_POOLING * (m.pooled[h] - own - top), -_PEER_PRESSURE)
        value += _STATIC_BONUS * (h == STATIC) + _STICKY * (h == t.paths[i].model)
        if value > peak:
            best, peak = h, value
    return best


@step
def _rate_between(t: Tracker, i: int, model: int) -> float:
    """A rate near that of a model, on the side of the neighbour that scores better."""
    if not SLOWEST < model < MODELS - 1:
        return float(RATES[model])
    m, at = t.motion, i * MODELS + model
    down = m.score[at] - m.score[at - 1]
    up = m.score[at] - m.score[at + 1]
    down += _POOLING * (m.pooled[model] - m.pooled[model - 1] - down)
    up += _POOLING * (m.pooled[model] - m.pooled[model + 1] - up)
    down, up = np.sqrt(max(down, 0)), np.sqrt(max(up, 0))
    shift = 0.8 * (down - up) / (down + up + 2) - 0.1  # in rungs; fitted on Jakes channels
    return float(RATES[model] * (RATES[model + 1] / RATES[model - 1]) ** (shift / 2))


@step
def pool(m: Motion, count: int) -> None:
    for h in range(0, MODELS, DOUBLES):
        pooled = zeros(m.score)
        for i in range(count):
            pooled = pooled + load(m.score, i * MODELS + h)
        put(m.pooled, h, pooled)


@rare_step
def switch(t: Tracker, i: int, model: int) -> None:
    """Put path i on another model. If that is a faster one, the path was too sure."""
    f, m, at = t.kalman, t.motion, i * MODELS + model
    if model == STATIC:
        stop_slope(f, i, t.scalars[0].count)
    elif model > t.paths[i].model:
        diagonal = i * f.row + i
        add(f.gg, diagonal, max(m.gg[at] - variance(f, i), 0.0))
        add(f.ss, diagonal, max(m.ss[at] - get(f.ss, diagonal).real, 0.0))
    t.paths[i].model = model


@step
def _revive(m: Motion, base: int, leader: int) -> None:
    """Slow models that a fast spell has left far behind start again from the leader's gain."""
    for h in range(STATIC, leader):
        if m.score[base + h] <= _WORST * _KEEP:
            put(m.g, base + h, get(m.g, base + leader))
            put(m.s, base + h, 0.0)
            m.gg[base + h], m.gs[base + h] = m.gg[base + leader], 0.0
            m.ss[base + h] = RATES[h] ** 2 * m.power[base // MODELS]


@step
def choose(t: Tracker) -> None:
    """Choose each path's model, and set the tracker to it."""
    s, f, m = t.scalars[0], t.kalman, t.motion
    pool(m, s.count)
    fastest = 0.0
    for i in range(s.count):
        model = favourite(t, i)
        _revive(m, i * MODELS, model)
        if s.fixed:
            t.paths[i].model = model
        elif model != t.paths[i].model:
            switch(t, i, model)
        rate = 0.0 if s.fixed else _rate_between(t, i, model)
        f.keep[i], f.pull[i] = 1 - 2 * DAMPING * rate, rate**2
        f.drive[i] = 4 * DAMPING * rate**3 * m.power[i]
        fastest = max(fastest, rate)
    s.moving = fastest > 0
    s.rematch = min(0.05 * fastest * (BLOCK << s.stride), 0.05)


@step
def set_stride(s: Any) -> None:
    """Make ticks so long that the noise in one says nothing about the noise in the next."""
    least = max(8 * s.colour, _SETTLED_TICK * s.settled)
    if s.stride < STRIDES - 1 and (BLOCK << s.stride) < least:
        s.stride += 1
    elif s.stride and (BLOCK << s.stride) > 3 * least:
        s.stride -= 1


@step
def restart(m: Motion, i: int, gain: Any, unsure: float, handicap: float) -> None:
    """Start all models of path i from one estimate. ``handicap`` counts against the slow ones."""
    for h in range(MODELS):
        at = i * MODELS + h
        put(m.g, at, gain * (h != ABSENT))
        put(m.s, at, 0.0)
        m.gg[at], m.gs[at], m.ss[at] = unsure * (h != ABSENT), 0.0, RATES[h] ** 2 * m.power[i]
        m.score[at] = -handicap if h != ABSENT and RATES[h] < 1e-3 else 0.0
