# SPDX-License-Identifier: GPL-3.0-or-later
"""The paper's recursion, in O(L M) a sample and O(L M) memory.

With ``u`` the delay line, ``Phi = sum forgetting^age conj(u) u^T`` and ``z`` likewise from
``conj(u) d``, the kernel keeps the gradient ``g = z - Phi h`` in place of ``z``. A step ``delta``
of the taps changes ``g`` by ``-Phi delta``, so only the columns of active taps are needed. Each
lives in a *slot*, with its tap. A new column comes from the next higher one that is kept, by

    Phi[i - 1, j - 1] = forgetting * Phi[i, j] + conj(u[i - 1]) u[j - 1]

which is stable in this direction. The first slots hold each input's last column for ever.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .base import RUNAWAY
from .delay_line import LOST, Line, abs2
from .jit import kernel, rare_step, step
from .lanes import (
    NO_DENORMALS,
    SINGLES,
    Planes,
    conj,
    get,
    larger,
    largest,
    load,
    muladd,
    power,
    put,
    swap_float_mode,
    zeros,
)

_LINGER = 8  # samples that a zero tap keeps its column: upkeep against rebuilding it
_RELAX = 0.98  # how fast the automatic step grows back after the cost curved more than expected

SLOT = np.dtype(
    [("tap", np.int64), ("lag", np.int64), ("idle", np.int64), ("metric", np.float64)], align=True
)


class State(NamedTuple):
    """Taps are numbered ``input * row + delay``; a slot's ``lag`` finds its sample in the line."""

    scalars: NDArray[Any]
    g: Planes
    closed: Planes  # 1 for each real tap that has no slot, else 0
    slots: NDArray[Any]
    h: Planes
    delta: Planes
    old_g: Planes
    columns: Planes
    row: int
    size: int


@step
def _output(state: State, line: Line, at: int) -> Any:
    y = get(state.h, 0) * get(line.x, at + state.slots[0].lag)
    for slot in range(1, state.scalars[0].count):
        y += get(state.h, slot) * get(line.x, at + state.slots[slot].lag)
    return y


@step
def _add_to_gradient(state: State, line: Line, at: int, e: Any) -> None:
    forgetting = state.scalars[0].forgetting
    for k in range(line.num_inputs):
        for i in range(0, state.row, SINGLES):
            u, place = load(line.x, k * line.span + at + i), k * state.row + i
            put(state.g, place, muladd(conj(u), e, load(state.g, place) * forgetting))


@step
def _strongest_closed(state: State) -> float:
    strongest = zeros(state.closed)
    for i in range(0, state.size, SINGLES):
        strongest = larger(strongest, power(load(state.g, i) * load(state.closed, i)))
    return largest(strongest)


@rare_step
def open_slot(state: State, line: Line, at: int, tap: int) -> None:
    """Give a tap the next slot, and its column as it stood after the sample at ``at``."""
    s, columns, row = state.scalars[0], state.columns, state.row
    source = home = tap // row
    for slot in range(s.count):
        if tap <= state.slots[slot].tap < state.slots[source].tap:
            source = slot
    new, old, forgetting = s.count * state.size, source * state.size, s.forgetting
    for other in range(state.slots[source].tap - 1, tap - 1, -1):
        u_other = get(line.x, home * (line.span - row) + at + other)
        for k in range(line.num_inputs):
            for i in range(0, row, SINGLES):
                u = load(line.x, k * line.span + at + i)
                shifted = load(columns, old + k * row + i + 1) * forgetting
                put(columns, new + k * row + i, muladd(conj(u), u_other, shifted))
            put(columns, new + k * row + row - 1, get(columns, k * state.size + other).conjugate())
        old = new
        s.work += 1
        s.scalings += 1
    opened = state.slots[s.count]
    opened.tap, opened.lag, opened.idle = tap, home * (line.span - row) + tap, 0
    put(state.h, s.count, 0.0)
    put(state.closed, tap, 0.0)
    s.count += 1


@rare_step
def _admit(state: State, line: Line, at: int, limit: float) -> bool:
    """Open a slot for each tap that passes the threshold; with the automatic step, for the first.

    Return False if the slots ran out.
    """
    s = state.scalars[0]
    best = -1
    for tap in range(state.size - 1, -1, -1):
        strength = abs2(get(state.g, tap)) * get(state.closed, tap)
        if strength > limit:
            if s.count == len(state.slots):
                return False
            if s.step > 0:
                open_slot(state, line, at, tap)
            else:
                best, limit = tap, strength
    if best >= 0:
        open_slot(state, line, at, best)
    return True


@step
def _shrink(state: State, line: Line, at: int, fresh: bool) -> None:
    """One EM step and its soft threshold, on every slot. Leave the change in ``delta``."""
    s = state.scalars[0]
    for slot in range(s.count):
        tap, old = state.slots[slot].tap, get(state.h, slot)
        c = s.step
        if c == 0:
            diagonal = np.float64(get(state.columns, slot * state.size + tap).real)
            if fresh:
                diagonal = s.forgetting * diagonal + abs2(get(line.x, at + state.slots[slot].lag))
            state.slots[slot].metric = diagonal
            c = 1 / (s.curvature * diagonal) if diagonal > 1e-30 else 0.0
        put(state.old_g, slot, get(state.g, tap))
        r = old + c * get(state.g, tap)
        size = np.sqrt(abs2(r))
        if size > c * s.threshold and (slot >= line.num_inputs or state.row == line.num_taps):
            put(state.h, slot, r * (1 - c * s.threshold / size))
            state.slots[slot].idle = 0
        else:
            put(state.h, slot, 0.0)
            state.slots[slot].idle += fresh
        put(state.delta, slot, get(state.h, slot) - old)


@step
def _advance_columns(state: State, line: Line, at: int) -> None:
    """Bring every column up to this sample, and take ``Phi delta`` from the gradient."""
    s, g, columns = state.scalars[0], state.g, state.columns
    forgetting = s.forgetting
    for slot in range(s.count):
        u_slot, change = get(line.x, at + state.slots[slot].lag), -get(state.delta, slot)
        for k in range(line.num_inputs):
            here, start = k * line.span + at, slot * state.size + k * state.row
            for i in range(0, state.row, SINGLES):
                faded = load(columns, start + i) * forgetting
                entry = muladd(conj(load(line.x, here + i)), u_slot, faded)
                put(columns, start + i, entry)
                put(g, k * state.row + i, muladd(entry, change, load(g, k * state.row + i)))
    s.work += 2 * s.count
    s.scalings += s.count


@step
def _apply_delta(state: State) -> None:
    s = state.scalars[0]
    for slot in range(s.count):
        change = -get(state.delta, slot)
        for i in range(0, state.size, SINGLES):
            entry = load(state.columns, slot * state.size + i)
            put(state.g, i, muladd(entry, change, load(state.g, i)))
    s.work += s.count


@step
def _check_descent(state: State) -> None:
    """Measure how the cost curved along the automatic step, and take back one that overshot."""
    s = state.scalars[0]
    bend = length = 0.0
    for slot in range(s.count):
        change = get(state.delta, slot) * 1.0
        fall = get(state.old_g, slot) - get(state.g, state.slots[slot].tap)
        bend += (change.conjugate() * fall).real
        length += state.slots[slot].metric * abs2(change)
    measured = min(bend / length, s.count) if length > 0 else 0.0
    if measured > 2 * s.curvature:
        for slot in range(s.count):
            old = get(state.h, slot)
            put(state.h, slot, old + (s.curvature / measured - 1) * get(state.delta, slot))
            put(state.delta, slot, get(state.h, slot) - old)
            state.slots[slot].idle = 0
        _apply_delta(state)
    s.curvature = max(1.0, measured, s.curvature * _RELAX)


@step
def _close_idle_slots(state: State, line: Line) -> None:
    s = state.scalars[0]
    for slot in range(s.count - 1, line.num_inputs - 1, -1):
        if state.slots[slot].idle > _LINGER:
            s.count -= 1
            put(state.closed, state.slots[slot].tap, 1.0)
            state.slots[slot] = state.slots[s.count]
            put(state.h, slot, get(state.h, s.count))
            for i in range(0, state.size, SINGLES):
                moved = load(state.columns, s.count * state.size + i)
                put(state.columns, slot * state.size + i, moved)


@step
def _iterate(state: State, line: Line, at: int) -> bool:
    """Run the passes that this sample has left. Return False if they need more slots."""
    s = state.scalars[0]
    while s.passes_left:
        fresh = s.passes_left == s.iterations  # the columns do not hold this sample yet
        limit = s.threshold**2
        if _strongest_closed(state) > limit and not _admit(state, line, at + fresh, limit):
            return False
        _shrink(state, line, at, fresh)
        if fresh:
            _advance_columns(state, line, at)
        else:
            _apply_delta(state)
        if s.step == 0:
            _check_descent(state)
        s.scalings += 1
        s.passes_left -= 1
    _close_idle_slots(state, line)
    return True


@kernel
def sparls(
    state: State, line: Line, at: int, error: NDArray[Any], start: int, stop: int, adapt: bool
) -> int:
    """Stop early on divergence, or with ``passes_left`` set when more slots are needed."""
    s, mode = state.scalars[0], swap_float_mode(NO_DENORMALS)
    n = start
    while n < stop:
        if not s.passes_left:
            d, y = get(line.d, at), _output(state, line, at)
            s.peak = max(s.peak, abs2(d))
            if not abs2(y) < np.inf or (adapt and s.step > 0 and abs2(y) > RUNAWAY * s.peak > 0):
                break
            error[n] = 0 if line.marks[at] & LOST else d - y
            if adapt and not line.marks[at]:
                _add_to_gradient(state, line, at, d - y)
                s.work += 1
                s.scalings += 1
                s.passes_left = 0 if s.settling else s.iterations
                s.settling = max(0, s.settling - 1)
            if not s.passes_left:  # the taps stay, but the columns must keep their shift structure
                for slot in range(s.count):
                    put(state.delta, slot, 0.0)
                _advance_columns(state, line, at)
        if not _iterate(state, line, at):
            break
        n, at = n + 1, at - 1
    swap_float_mode(mode)
    return n
