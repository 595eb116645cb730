# SPDX-License-Identifier: GPL-3.0-or-later
"""The columns of ``Phi`` that SPARLS keeps: one for each active tap, in a *slot* with that tap.

A new column comes from the next higher one that is kept, by

    Phi[i - 1, j - 1] = forgetting * Phi[i, j] + conj(u[i - 1]) u[j - 1]

which is stable in this direction. The first slots hold each input's last column for ever. A filter
that starts in mid-stream also takes away that last term as it stood at the start, faded since.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..kernels.delay_line import Line, abs2
from ..kernels.jit import rare_step
from ..kernels.lanes import SINGLES, Planes, conj, get, load, muladd, put, zeros

SWEEP = 8  # samples between two looks for zero taps that can give up their columns
SLOT = np.dtype([("tap", np.int64), ("lag", np.int64), ("idle", np.int64)])


class State(NamedTuple):
    """Taps are numbered ``input * row + delay``; a slot's ``lag`` finds its sample in the line."""

    scalars: NDArray[Any]
    g: Planes
    closed: Planes  # the scalar `unit` for each real tap that has no slot, else 0
    first_u: Planes  # the delay line just before the first sample
    slots: NDArray[Any]
    columns: Planes  # one every `pitch` entries
    h: Planes  # from here on, one entry for each slot, and zeros past the last
    delta: Planes
    slot_u: Planes  # times the weight
    slot_g: Planes
    diagonal: Planes
    usable: Planes  # 1, or 0 for a last column that lies in the padding
    row: int
    size: int
    pitch: int


@rare_step
def _open_slot(state: State, line: Line, at: int, tap: int, weight: float) -> None:
    """Give a tap the next slot, and its column as it stood after the sample at ``at``."""
    s, columns, row = state.scalars[0], state.columns, state.row
    source = home = tap // row
    for slot in range(s.count):
        if tap <= state.slots[slot].tap < state.slots[source].tap:
            source = slot
    new, old, forgetting = s.count * state.pitch, source * state.pitch, s.forgetting
    for other in range(state.slots[source].tap - 1, tap - 1, -1):
        u_other = weight * get(line.x, home * (line.span - row) + at + other)
        for k in range(line.num_inputs):
            for i in range(0, row, SINGLES):
                u = load(line.x, k * line.span + at + i)
                shifted = load(columns, old + k * row + i + 1) * forgetting
                put(columns, new + k * row + i, muladd(conj(u), u_other, shifted))
        if s.first_weight > 0:
            u_other = -s.first_weight * get(state.first_u, other)
            for i in range(0, state.size, SINGLES):
                u = load(state.first_u, i)
                put(columns, new + i, muladd(conj(u), u_other, load(columns, new + i)))
            s.work += 1
        for k in range(line.num_inputs):
            last = get(columns, k * state.pitch + other).conjugate()
            put(columns, new + k * row + row - 1, last)
        old = new
        s.work += 1
        s.scalings += 1
    opened = state.slots[s.count]
    opened.tap, opened.lag, opened.idle = tap, home * (line.span - row) + tap, 0
    put(state.diagonal, s.count, get(columns, new + tap).real)
    put(state.usable, s.count, 1.0)
    put(state.closed, tap, 0.0)
    s.count += 1


@rare_step
def admit(state: State, line: Line, at: int, weight: float) -> bool:
    """Open a slot for each tap that passes the threshold; with the automatic step, for the first.

    Return False if the slots ran out.
    """
    s = state.scalars[0]
    best, limit = -1, (s.threshold * s.weight) ** 2
    for tap in range(state.size - 1, -1, -1):
        strength = abs2(get(state.g, tap))
        if strength > limit and get(state.closed, tap):
            if s.count == len(state.slots):
                return False
            if s.step > 0:
                _open_slot(state, line, at, tap, weight)
            else:
                best, limit = tap, strength
    if best >= 0:
        _open_slot(state, line, at, best, weight)
    return True


@rare_step
def _close_slot(state: State, slot: int) -> None:
    """Free a slot, and move the last one into its place."""
    s = state.scalars[0]
    s.count -= 1
    put(state.closed, state.slots[slot].tap, s.unit)
    state.slots[slot] = state.slots[s.count]
    for i in range(0, state.size, SINGLES):
        put(state.columns, slot * state.pitch + i, load(state.columns, s.count * state.pitch + i))
    put(state.h, slot, get(state.h, s.count))
    put(state.diagonal, slot, get(state.diagonal, s.count))
    for values in (state.h, state.delta, state.slot_u, state.slot_g):
        put(values, s.count, 0.0)


@rare_step
def sweep(state: State, line: Line) -> None:
    """Close the slot of a zero tap once its upkeep has cost about as much as a new column."""
    s = state.scalars[0]
    for slot in range(s.count - 1, line.num_inputs - 1, -1):
        held = state.slots[slot]
        held.idle = held.idle + SWEEP if get(state.h, slot) == 0 else 0
        if held.idle > max(SWEEP, state.row // (2 * s.count)):
            _close_slot(state, slot)


@rare_step
def forget(state: State, line: Line, at: int, keep_taps: bool) -> None:
    """Forget every sample up to the one at ``at``. Taps that stay are held for a while."""
    s = state.scalars[0]
    while s.count > line.num_inputs and not keep_taps:
        _close_slot(state, s.count - 1)
    for values, count in ((state.columns, s.count * state.pitch), (state.g, state.size)):
        for i in range(0, count, SINGLES):
            put(values, i, zeros(values))
    s.passes_left, s.settling, s.learned_energy, s.first_weight = 0, 0, 0.0, 0.0
    s.outweighed = False
    for slot in range(s.count):
        put(state.diagonal, slot, 0.0)
        if not keep_taps:
            put(state.h, slot, 0.0)
        elif get(state.h, slot) != 0:
            s.settling = s.settle
    for tap in range(state.size):
        u = get(line.x, tap // state.row * (line.span - state.row) + at + tap)
        put(state.first_u, tap, u)
        if u != 0:
            s.first_weight = s.weight


@rare_step
def scale_back(state: State) -> None:
    s = state.scalars[0]
    for values, count in ((state.columns, s.count * state.pitch), (state.g, state.size)):
        for i in range(0, count, SINGLES):
            put(values, i, load(values, i) * (1 / s.weight))
    for i in range(0, s.count, SINGLES):
        put(state.diagonal, i, load(state.diagonal, i) * (1 / s.weight))
    s.first_weight, s.weight = s.first_weight / s.weight, 1.0
    s.scalings += s.count + 1
