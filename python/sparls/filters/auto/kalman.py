# SPDX-License-Identifier: GPL-3.0-or-later
"""One sample of a Kalman filter on the gains of the paths, and on their slopes if any moves.

With P the covariance, u the regressor and R the noise::

    k = P conj(u);  S = R + u^T k;  state += k e / S;  P -= k k* / S

Matrices are stored by column: ``P[i, j]`` is at ``j * row + i``.
"""

from typing import Any

from ...kernels.jit import rare_step, step
from ...kernels.lanes import (
    DOUBLES,
    Planes,
    conj,
    first,
    get,
    load,
    muladd,
    power,
    put,
    total,
    zeros,
)
from .state import Kalman


@step
def dot(a: Planes, b: Planes, b_at: int, count: int) -> Any:
    """The sum of ``a[i] b[b_at + i]``."""
    result = load(a, 0) * load(b, b_at)
    for i in range(DOUBLES, count, DOUBLES):
        result = muladd(load(a, i), load(b, b_at + i), result)
    return total(result)


@step
def project(p: Planes, u: Planes, u_at: int, k: Planes, count: int, row: int) -> None:
    """``k = p conj(u)``."""
    for i in range(0, count, DOUBLES):
        even = odd = zeros(p)
        for j in range(count):
            even, odd = odd, muladd(load(p, j * row + i), get(u, u_at + j).conjugate(), even)
        put(k, i, even + odd)


@step
def correct(
    g: Planes, p: Planes, k: Planes, e: Any, weight: float, growth: float, count: int, row: int
) -> None:
    """Update gains that stand still. ``weight`` is ``1 / S``, and ``growth`` forgets."""
    for i in range(0, count, DOUBLES):
        put(g, i, muladd(load(k, i), e * weight, load(g, i)))
        gain = load(k, i) * (-weight * growth)
        for j in range(count):
            entry = load(p, j * row + i) * growth
            put(p, j * row + i, muladd(gain, get(k, j).conjugate(), entry))


@step
def correct_and_move(f: Kalman, e: Any, weight: float, count: int) -> None:
    """Update gains and slopes, and carry them on to the next sample."""
    for i in range(0, count, DOUBLES):
        keep, pull, drive = load(f.keep, i), load(f.pull, i) * -1.0, load(f.drive, i)
        g = muladd(load(f.kg, i), e * weight, load(f.g, i))
        s = muladd(pull, g, keep * muladd(load(f.ks, i), e * weight, load(f.s, i)))
        put(f.g, i, g + s)
        put(f.s, i, s)
        gain_g, gain_s = load(f.kg, i) * -weight, load(f.ks, i) * -weight
        for j in range(count):
            at, kg, ks = j * f.row + i, get(f.kg, j).conjugate(), get(f.ks, j).conjugate()
            gg, sg = muladd(gain_g, kg, load(f.gg, at)), muladd(gain_s, kg, load(f.sg, at))
            gs, ss = muladd(gain_g, ks, load(f.gs, at)), muladd(gain_s, ks, load(f.ss, at))
            sg, ss = muladd(pull, gg, keep * sg), muladd(pull, gs, keep * ss)  # the rows move
            gg, gs = gg + sg, gs + ss
            gs = muladd(gg, -f.pull[j], gs * f.keep[j])  # and then the columns
            ss = muladd(sg, -f.pull[j], ss * f.keep[j])
            put(f.gg, at, gg + gs)
            put(f.sg, at, sg + ss)
            put(f.gs, at, gs)
            put(f.ss, at, ss + (first(drive, j - i + 1) - first(drive, j - i)))


@step
def spread_apart(f: Kalman, u_at: int, count: int) -> float:
    """``u^T P conj(u)``, where P is diagonal."""
    result = zeros(f.apart)
    for i in range(0, count, DOUBLES):
        result = muladd(power(load(f.u, u_at + i)), load(f.apart, i), result)
    return float(total(result))


@step
def correct_apart(f: Kalman, u_at: int, e: Any, weight: float, count: int) -> None:
    """Update gains that stand still, and whose errors are independent."""
    for i in range(0, count, DOUBLES):
        k = conj(load(f.u, u_at + i)) * load(f.apart, i)
        put(f.g, i, muladd(k, e * weight, load(f.g, i)))
        put(f.apart, i, muladd(power(k), -weight, load(f.apart, i)))


@rare_step
def part(f: Kalman, count: int) -> None:
    """Keep only the diagonal of the covariance."""
    for i in range(count):
        own = variance(f, i)
        for j in range(0, count, DOUBLES):
            put(f.gg, i * f.row + j, zeros(f.gg))
        put(f.gg, i * f.row + i, own)


@step
def variance(f: Kalman, i: int) -> float:
    """How unsure the gain of path i is."""
    return float(get(f.gg, i * f.row + i).real)


@step
def add(target: Planes, at: int, value: Any) -> None:
    put(target, at, get(target, at) + value)


@rare_step
def mirror(a: Planes, b: Planes, count: int, row: int) -> None:
    """Make b the conjugate transpose of a. Rounding parts them, and nothing else heals that."""
    for j in range(count):
        for i in range(count):
            mean = 0.5 * (get(a, j * row + i) + get(b, i * row + j).conjugate())
            put(a, j * row + i, mean)
            put(b, i * row + j, mean.conjugate())


@rare_step
def stop_slope(f: Kalman, i: int, count: int) -> None:
    """Set the slope of path i to zero, for certain."""
    put(f.s, i, 0.0)
    for j in range(count):
        put(f.sg, j * f.row + i, 0.0)
        put(f.ss, j * f.row + i, 0.0)
        put(f.gs, i * f.row + j, 0.0)
        put(f.ss, i * f.row + j, 0.0)


@rare_step
def pin_to_zero(f: Kalman, i: int, count: int) -> None:
    """Learn that the gain of path i is zero, so that paths with like inputs take over its part."""
    weight = 1 / variance(f, i)
    for j in range(count):
        put(f.kg, j, get(f.gg, i * f.row + j))
        put(f.ks, j, get(f.sg, i * f.row + j))
    e = -get(f.g, i) * weight
    for j in range(count):
        add(f.g, j, get(f.kg, j) * e)
        add(f.s, j, get(f.ks, j) * e)
        kg, ks = get(f.kg, j).conjugate() * -weight, get(f.ks, j).conjugate() * -weight
        for m in range(count):
            add(f.gg, j * f.row + m, get(f.kg, m) * kg)
            add(f.sg, j * f.row + m, get(f.ks, m) * kg)
            add(f.gs, j * f.row + m, get(f.kg, m) * ks)
            add(f.ss, j * f.row + m, get(f.ks, m) * ks)
