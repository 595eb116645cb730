# SPDX-License-Identifier: GPL-3.0-or-later
"""Operations on stretches of planes, in single precision. Each may overrun by a register."""

from typing import Any

from .jit import rare_step, step
from .lanes import (
    SINGLES,
    Planes,
    conj,
    first,
    get,
    load,
    muladd,
    permutation,
    power,
    put,
    real,
    total,
    zeros,
)

TILE = 32  # outputs that `filter_tile` makes at once
_SHARED = 3 * SINGLES
_by_one = permutation(lambda lane, *_: lane + 1)
_by_two = permutation(lambda lane, *_: lane + 2)
_by_three = permutation(lambda lane, *_: lane + 3)


@rare_step
def _copy(source: Planes, at: int, count: int, target: Planes, target_at: int) -> None:
    for i in range(0, count, SINGLES):
        put(target, target_at + i, load(source, at + i))
    put(target, target_at + count, zeros(source))


@step
def copy(source: Planes, at: int, count: int, target: Planes, target_at: int) -> None:
    """Copy ``count`` numbers, and follow them with a register of zeros."""
    _copy(source, at + 0, count, target, target_at + 0)  # sums, so that it is compiled only once


@rare_step
def combine(target: Planes, keep: float, source: Planes, gain: float, count: int) -> None:
    """``target = keep * target + gain * source``."""
    for i in range(0, count, SINGLES):
        put(target, i, muladd(load(source, i), gain, load(target, i) * keep))


@rare_step
def clear(target: Planes, count: int) -> None:
    for i in range(0, count, SINGLES):
        put(target, i, zeros(target))


@step
def energy(source: Planes, at: int, count: int) -> float:
    """The sum of the squared magnitudes."""
    result = power(zeros(source))
    for i in range(0, count, SINGLES):
        result = result + first(power(load(source, at + i)), count - i)
    return float(total(result))


@rare_step
def inner(a: Planes, b: Planes, count: int) -> float:
    """The real part of ``a^H b``."""
    result = real(zeros(a))
    for i in range(0, count, SINGLES):
        result = result + first(real(conj(load(a, i)) * load(b, i)), count - i)
    return float(total(result))


@step
def dot(a: Planes, a_at: int, b: Planes, b_at: int, count: int) -> Any:
    """``a^H b``."""
    whole = count // SINGLES * SINGLES
    even, odd = first(conj(load(a, a_at + whole)) * load(b, b_at + whole), count - whole), zeros(a)
    for j in range(0, whole, SINGLES):
        even, odd = odd, muladd(conj(load(a, a_at + j)), load(b, b_at + j), even)
    return total(even + odd)


@step
def _four(taps: Planes, at: int, u: Any, v: Any) -> Any:
    """Four taps, on two registers in a row. Shifts are cheaper than loads across a cache line."""
    first_two = muladd(_by_one(u, v, 1), get(taps, at + 1), u * get(taps, at))
    result = muladd(_by_two(u, v, 1), get(taps, at + 2), first_two)
    return muladd(_by_three(u, v, 1), get(taps, at + 3), result)


@step
def filter_tile(
    taps: Planes, taps_at: int, width: int, x: Planes, at: int, out: Planes, out_at: int
) -> Any:
    """``out[j] = sum_k taps[k] x[at + j + k]`` for a tile of j: an FIR filter on the delay line.

    Each output is summed in one lane and in one order, wherever in the tile it falls.
    """
    for j in range(0, TILE, 4 * SINGLES):
        a = b = c = d = zeros(x)
        shared = width // _SHARED * _SHARED if 4 * SINGLES <= TILE else 0
        for start in range(0, shared, _SHARED):  # taps a register apart can share their loads
            for k in range(start, start + SINGLES):
                here, tap = at + j + k, taps_at + k
                h0, h1, h2 = get(taps, tap), get(taps, tap + SINGLES), get(taps, tap + 2 * SINGLES)
                a, u = muladd(load(x, here), h0, a), load(x, here + SINGLES)
                a, b, u = muladd(u, h1, a), muladd(u, h0, b), load(x, here + 2 * SINGLES)
                a, b, c = muladd(u, h2, a), muladd(u, h1, b), muladd(u, h0, c)
                u = load(x, here + 3 * SINGLES)
                b, c, d = muladd(u, h2, b), muladd(u, h1, c), muladd(u, h0, d)
                u = load(x, here + 4 * SINGLES)
                c, d = muladd(u, h2, c), muladd(u, h1, d)
                d = muladd(load(x, here + 5 * SINGLES), h2, d)
        while 4 * SINGLES > TILE and shared + 4 <= width:  # a tile is only two registers
            here = at + shared
            u, v, w = load(x, here), load(x, here + SINGLES), load(x, here + 2 * SINGLES)
            a, b = a + _four(taps, taps_at + shared, u, v), b + _four(taps, taps_at + shared, v, w)
            shared += 4
        for k in range(shared, width):
            tap, here = get(taps, taps_at + k), at + j + k
            a, b = muladd(load(x, here), tap, a), muladd(load(x, here + SINGLES), tap, b)
            if 4 * SINGLES <= TILE:
                c = muladd(load(x, here + 2 * SINGLES), tap, c)
                d = muladd(load(x, here + 3 * SINGLES), tap, d)
        put(out, out_at + j, a)
        put(out, out_at + j + SINGLES, b)
        if 4 * SINGLES <= TILE:
            put(out, out_at + j + 2 * SINGLES, c)
            put(out, out_at + j + 3 * SINGLES, d)
