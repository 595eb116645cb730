# SPDX-License-Identifier: GPL-3.0-or-later
"""What the path tracker does on every sample: filter it, and learn from its error."""

from typing import Any

from numpy.typing import NDArray

from ...kernels.delay_line import HELD, LOST, LOST_X, Line, abs2
from ...kernels.jit import step
from ...kernels.lanes import DOUBLES, get, load, muladd, put, total, zeros
from . import kalman
from .state import BLOCK, Tracker

_OUTLIER = 1 / 16  # one sample's error counts as no more than four standard deviations


@step
def _gather(t: Tracker, line: Line, at: int, place: int, length: int) -> None:
    """Copy the regressors of ``length`` samples to the rows of u from ``place`` on."""
    f = t.kalman
    for i in range(t.scalars[0].count):
        source = at + t.paths[i].lag
        for n in range(length):
            put(f.u, (place + n) * f.row + i, get(line.x, source - n))


@step
def _is_sound(t: Tracker, line: Line, at: int) -> bool:
    """Whether a marked sample is fit to learn from: no path meets an x that was lost."""
    marks = line.marks[at] & (LOST | HELD)
    for i in range(t.scalars[0].count):
        marks |= line.marks[at + t.paths[i].delay] & LOST_X
    return bool(marks == 0)


@step
def _doubted(t: Tracker, u_at: int, count: int) -> Any:
    """The part of the output that shrinkage takes away."""
    f, part = t.kalman, zeros(t.kalman.g)
    for i in range(0, count, DOUBLES):
        part = muladd(load(f.g, i) * load(t.motion.doubt, i), load(f.u, u_at + i), part)
    return total(part)


@step
def run(
    t: Tracker, line: Line, at: int, error: NDArray[Any], start: int, length: int, adapt: bool
) -> None:
    """Fill ``length`` errors from ``start`` on. They all lie in one block."""
    s, f = t.scalars[0], t.kalman
    first, count, noise = s.clock % BLOCK, s.count, s.measure_var
    settled, moving, doubting = s.settled, s.moving, s.doubting
    used, sum_ee, sum_dd, sum_noise, sum_share = (
        s.used,
        s.sum_ee,
        s.sum_dd,
        s.sum_noise,
        s.sum_share,
    )
    _gather(t, line, at, first, length)
    for n in range(length):
        now, place = at - n, first + n
        u_at, d = place * f.row, get(line.d, now)
        e = d - kalman.dot(f.g, f.u, u_at, count)
        error[start + n] = e + _doubted(t, u_at, count) if doubting else e
        if line.marks[now] or not adapt:
            line.marks[now] |= 0 if adapt else HELD
            if line.marks[now] & LOST:
                error[start + n] = 0
            if not _is_sound(t, line, now):
                put(t.scan.errors, BLOCK - 1 - place, 0.0)
                for i in range(0, count, DOUBLES):
                    put(f.u, u_at + i, zeros(f.u))
                continue
        put(t.scan.errors, BLOCK - 1 - place, e)
        if settled:
            spread = noise + kalman.spread_apart(f, u_at, count)
        else:
            kalman.project(f.gg, f.u, u_at, f.kg, count, f.row)
            spread = noise + abs(kalman.dot(f.kg, f.u, u_at, count).real)
        spread = max(spread, 1e-70)
        noise_share = noise / spread if noise > 0 else 1.0
        weight = 1 / max(spread, _OUTLIER * abs2(e))
        used, sum_ee, sum_dd = used + 1, sum_ee + abs2(e), sum_dd + abs2(d)
        sum_noise, sum_share = sum_noise + abs2(e) * noise_share, sum_share + noise_share
        for i in range(0, count, DOUBLES):
            put(t.motion.sum_g, i, load(t.motion.sum_g, i) + load(f.g, i))
        if settled:
            kalman.correct_apart(f, u_at, e, weight, count)
        elif moving:
            kalman.project(f.sg, f.u, u_at, f.ks, count, f.row)
            kalman.correct_and_move(f, e, weight, count)
        else:
            kalman.correct(f.g, f.gg, f.kg, e, weight, s.growth, count, f.row)
    s.used, s.sum_ee, s.sum_dd, s.sum_noise, s.sum_share = (
        used,
        sum_ee,
        sum_dd,
        sum_noise,
        sum_share,
    )
    s.clock += length
