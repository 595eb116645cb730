# SPDX-License-Identifier: GPL-3.0-or-later
"""How alike the inputs of the paths are, as with coloured input or correlated references."""

from typing import Any

import numpy as np

from ...kernels.delay_line import Line, abs2
from ...kernels.jit import rare_step, step
from ...kernels.lanes import DOUBLES, SINGLES, conj, get, load, muladd, put, total, zeros
from .pause import is_quiet
from .state import BLOCK, Tracker

_ALIKE = 14.0  # inputs count as correlated at this many times the squared correlation of chance
_RIDGE = 1e-4  # keeps a regression sound where the paths' inputs repeat each other


@step
def alike_bar(s: Any) -> float:
    """The squared correlation above which two inputs count as alike."""
    return float(min(_ALIKE * s.tails / min(s.clock, s.echo), 0.9))


@rare_step
def likeness(length: int, line: Line, a_at: int, b_at: int) -> Any:
    """The sum of ``conj(a) b`` over the last ``length`` inputs of two taps."""
    even = odd = zeros(line.x)
    for j in range(0, length, SINGLES):
        even, odd = odd, muladd(conj(load(line.x, a_at + j)), load(line.x, b_at + j), even)
    return total(even + odd)


@step
def _is_heard(t: Tracker, i: int, energy: Any) -> bool:
    """Whether the input of path i, with this energy, is more than the floor of a pause."""
    quiet = is_quiet(t, t.paths[i].tap, energy * BLOCK / t.scalars[0].echo)
    return bool(energy > 0 and not quiet)


@rare_step
def couple(t: Tracker, line: Line, at: int, i: int) -> None:
    """Measure how the input of path i correlates with those of the others."""
    s, m, row = t.scalars[0], t.motion, t.kalman.row
    here = at + t.paths[i].lag
    own = np.float64(likeness(s.echo, line, here, here).real)
    for j in range(s.count):
        there = at + t.paths[j].lag
        cross, other = (
            likeness(s.echo, line, there, here),
            np.float64(likeness(s.echo, line, there, there).real),
        )
        alike = abs2(cross) > alike_bar(s) * own * other and _is_heard(t, j, other)
        put(m.coupling, i * row + j, cross * (1 / other if alike else 0.0))
        put(m.coupling, j * row + i, cross.conjugate() * (1 / own if alike else 0.0))
    put(m.coupling, i * row + i, 1.0)
    count_couples(t)


@rare_step
def count_couples(t: Tracker) -> None:
    s, row = t.scalars[0], t.kalman.row
    s.coupled = 0
    for i in range(s.count):
        t.paths[i].coupled = 0
        for j in range(s.count):
            t.paths[i].coupled += j != i and get(t.motion.coupling, i * row + j) != 0
        s.coupled += t.paths[i].coupled


@rare_step
def regress(t: Tracker, line: Line, at: int, lag: int, count: int) -> float:
    """Explain the input at ``lag`` by the inputs of the first ``count`` paths.

    This leaves the weights in ``motion.weights``, and what is not explained in ``scan.novel``.
    It returns the share of the power that is not explained.
    """
    s, gram, weights, row = t.scalars[0], t.motion.gram, t.motion.weights, t.kalman.row
    here, novel = at + lag, t.scan.novel
    own = np.float64(likeness(s.echo, line, here, here).real)
    for i in range(count):
        there = at + t.paths[i].lag
        cross, other = (
            likeness(s.echo, line, there, here),
            np.float64(likeness(s.echo, line, there, there).real),
        )
        matters = t.paths[i].coupled > 0 or abs2(cross) > alike_bar(s) * own * other
        matters = matters and _is_heard(t, i, other)
        put(weights, i, cross * (1.0 if matters else 0.0))
        for j in range(i):
            both = matters and get(weights, j) != 0
            entry = likeness(s.echo, line, there, at + t.paths[j].lag) if both else cross - cross
            put(gram, i * row + j, entry)
            put(gram, j * row + i, entry.conjugate())
        put(gram, i * row + i, other * (1 + _RIDGE) + 1e-60)
    for i in range(count):  # Gauss-Jordan elimination
        pivot = 1 / get(gram, i * row + i).real
        for j in range(count):
            factor = -get(gram, j * row + i) * pivot
            if j != i and factor != 0:
                put(weights, j, get(weights, j) + factor * get(weights, i))
                for k in range(0, count, DOUBLES):
                    entries = muladd(load(gram, i * row + k), factor, load(gram, j * row + k))
                    put(gram, j * row + k, entries)
    for i in range(count):
        put(weights, i, get(weights, i) * (1 / get(gram, i * row + i).real))
    left = zeros(line.x)
    for n in range(0, s.echo, SINGLES):
        rest = load(line.x, here + n)
        for i in range(count):
            rest = muladd(load(line.x, at + t.paths[i].lag + n), -get(weights, i), rest)
        put(novel, n, rest)
        left = muladd(rest, conj(rest), left)
    return float(min(max(total(left).real / own, 10 * _RIDGE), 1)) if own > 0 else 1.0
