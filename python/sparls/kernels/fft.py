# SPDX-License-Identifier: GPL-3.0-or-later
"""FFTs that a kernel can call: Stockham's algorithm on planes, for sizes that are powers of two.

A complex signal of ``size`` samples has as many bins. A real one has half as many, by the
right-angle transform: ``c[n] = (x[n] + j x[n + size / 2]) exp(j pi n / size)``, then a complex FFT.
Either way a product of spectra is a convolution, and one with a conjugate a correlation, as long
as the result does not wrap round. The mean power of the bins is the signal's energy.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .jit import ZERO, rare_step, step
from .lanes import (
    SINGLES,
    Planes,
    conj,
    first,
    get,
    like,
    load,
    permutation,
    planes,
    put,
    real,
    split,
    zeros,
)

SMALLEST = 64  # samples: two registers of bins on any target

_repeat = permutation(lambda i, run, lanes: i // run * run)
_zip_low = permutation(lambda i, run, lanes: i // run % 2 * lanes + i // run // 2 * run + i % run)
_zip_high = permutation(
    lambda i, run, lanes: i // run % 2 * lanes + i // run // 2 * run + i % run + lanes // 2
)


class Plan(NamedTuple):
    """The tables and buffers of all transforms up to one size."""

    time: Planes  # where `inverse` leaves the signal
    spectrum: Planes  # what `inverse` reads, and `forward` overwrites
    scratch: Planes
    twiddles: Planes  # exp(-2 pi j i / n) is at n / 2 + i
    fold: int  # samples for each bin: 2 if the signal is real


@lru_cache(maxsize=8)
def _twiddles(largest: int) -> Planes:
    table = planes(largest, np.complex64)
    halves = (1 << k for k in range(largest.bit_length() - 1))
    split(np.concatenate([[0], *(np.exp(-1j * np.pi / n * np.arange(n)) for n in halves)]), table)
    return table


def power_of_two(least: int) -> int:
    """The smallest size of transform that holds this many samples."""
    return max(SMALLEST, 1 << (least - 1).bit_length())


def new_plan(size: int, dtype: np.dtype) -> Plan:
    """A plan for signals of this type."""
    fold = 1 if dtype.kind == "c" else 2
    spectrum, scratch = (planes(size // fold, np.complex64) for _ in range(2))
    return Plan(planes(size, dtype), spectrum, scratch, _twiddles(fold * size), fold)


@step
def size_for(least: int) -> int:
    """:func:`power_of_two`, in a kernel."""
    size = SMALLEST
    while size < least:
        size *= 2
    return size


@step
def _radix_2_within(source: Planes, target: Planes, twiddles: Planes, half: int, run: int) -> None:
    """A pass whose butterflies lie within a register."""
    for i in range(0, half, SINGLES):
        a, b, w = load(source, i), load(source, half + i), load(twiddles, half + i)
        a, b = a + b, (a - b) * _repeat(w, w, run)
        put(target, 2 * i, _zip_low(a, b, run))
        put(target, 2 * i + SINGLES, _zip_high(a, b, run))


@step
def _radix_4(source: Planes, target: Planes, twiddles: Planes, quarter: int, run: int) -> None:
    for start in range(0, quarter, run):
        w1, w2 = get(twiddles, 2 * quarter + start), get(twiddles, quarter + start)
        w3 = w1 * w2
        for i in range(start, start + run, SINGLES):
            a, c = load(source, i), load(source, 2 * quarter + i)
            b, d = load(source, quarter + i), load(source, 3 * quarter + i)
            a, c, b, d = a + c, a - c, b + d, (b - d) * -1j
            at = i + 3 * start
            put(target, at, a + b)
            put(target, at + run, (c + d) * w1)
            put(target, at + 2 * run, (a - b) * w2)
            put(target, at + 3 * run, (c - d) * w3)


@rare_step
def _transform(
    source: Planes, spare: Planes, twiddles: Planes, bins: int, out: Planes, at: int
) -> None:
    """The DFT of ``source`` into ``out[at:]``, which may be ``source``. It uses up both."""
    run = 1
    while run < SINGLES:
        _radix_2_within(source, spare, twiddles, bins // 2, run)
        source, spare, run = spare, source, 2 * run
    while 4 * run <= bins:
        _radix_4(source, spare, twiddles, bins // 4, run)
        source, spare, run = spare, source, 4 * run
    for i in range(0, run, SINGLES):
        a = load(source, i)
        if run < bins:  # a last pass of radix 2
            b = load(source, run + i)
            put(out, at + run + i, a - b)
            a = a + b
        put(out, at + i, a)


@step
def _padded(source: Planes, at: int, count: int, i: int) -> Any:
    return first(load(source, at + i), count - i) if i < count else zeros(source)


@rare_step
def forward(
    plan: Plan, size: int, source: Planes, at: int, count: int, out: Planes, out_at: int
) -> None:
    """The spectrum of ``source[at : at + count]``, padded with zeros, into ``out[out_at:]``."""
    bins = size // plan.fold
    for i in range(0, bins, SINGLES):
        value = _padded(source, at, count, i)
        if plan.fold == 1:
            put(plan.spectrum, i, value)
        else:
            twist = conj(load(plan.twiddles, size + i))
            put(plan.spectrum, i, (value + _padded(source, at, count, bins + i) * 1j) * twist)
    _transform(plan.spectrum, plan.scratch, plan.twiddles, bins, out, out_at)


@rare_step
def inverse(plan: Plan, size: int, count: int) -> None:
    """The first ``count`` samples of the signal of ``plan.spectrum``, into ``plan.time``."""
    bins, spectrum = size // plan.fold, plan.spectrum
    scale = 1 / bins
    for i in range(0, bins, SINGLES):
        put(spectrum, i, conj(load(spectrum, i)) * scale)
    _transform(spectrum, plan.scratch, plan.twiddles, bins, spectrum, ZERO)
    for i in range(0, min(bins, count), SINGLES):
        value = conj(load(spectrum, i))
        if plan.fold == 2:
            value = value * load(plan.twiddles, size + i)
            put(plan.time, bins + i, real(value * -1j))
        put(plan.time, i, like(plan.time, value))


@rare_step
def correlate(
    plan: Plan, size: int, a: Planes, a_at: int, b: Planes, b_at: int, count: int
) -> None:
    """``time[j] = sum_k a[j + k] conj(b[k])`` for j below ``count``, from their spectra."""
    for i in range(0, size // plan.fold, SINGLES):
        put(plan.spectrum, i, load(a, a_at + i) * conj(load(b, b_at + i)))
    inverse(plan, size, count)
