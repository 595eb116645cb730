# SPDX-License-Identifier: GPL-3.0-or-later
"""The paper's recursion, in O(L M) a sample and O(L M) memory.

With ``u`` the delay line, ``Phi = sum forgetting^age conj(u) u^T`` and ``z`` likewise from
``conj(u) d``, the kernel keeps the gradient ``g = z - Phi h`` in place of ``z``. A step ``delta``
of the taps changes ``g`` by ``-Phi delta``, so only the columns of active taps are needed. To keep
the structure that lets them be rebuilt, a sample that is not learned from still enters ``Phi``, as
one whose error was zero.

Old samples do not fade. Each new one gets a larger ``weight`` instead, which saves a product an
entry, so ``Phi`` and ``g`` are held as ``weight`` times their values.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..kernels.delay_line import LOST, Line, abs2
from ..kernels.float_mode import NO_DENORMALS, swap_float_mode
from ..kernels.jit import kernel, rare_step, step
from ..kernels.lanes import (
    SINGLES,
    conj,
    get,
    larger,
    largest,
    load,
    muladd,
    power,
    put,
    root,
    total,
    zeros,
)
from . import change_detection as changes
from .base import LARGEST_OUTPUT, RUNAWAY
from .sparls_slots import SWEEP, State, admit, forget, scale_back, sweep

_RELAX = 0.98  # how fast the automatic step grows back after the cost curved more than expected
_HEAVIEST = 64.0  # the weight at which all is scaled back: work against float32's range
_DRIFT = 4.0  # how far the energy behind Phi may rise or fall on samples not learned from
_TINY = 1e-30  # stands in for a zero divisor


@step
def _output(state: State, line: Line, at: int) -> Any:
    y = get(state.h, 0) * get(line.x, at + state.slots[0].lag)
    for slot in range(1, state.scalars[0].count):
        y += get(state.h, slot) * get(line.x, at + state.slots[slot].lag)
    return y


@step
def _add_to_gradient(state: State, line: Line, at: int, e: Any) -> None:
    s, strongest = state.scalars[0], zeros(state.closed)
    for k in range(line.num_inputs):
        for i in range(0, state.row, SINGLES):
            u, place = load(line.x, k * line.span + at + i), k * state.row + i
            g = muladd(conj(u), e, load(state.g, place))
            put(state.g, place, g)
            strongest = larger(strongest, power(g * load(state.closed, place)))
    s.strongest = largest(strongest)
    s.work += 1
    s.scalings += 2


@step
def _gather_inputs(state: State, line: Line, at: int) -> None:
    s = state.scalars[0]
    weight = np.float32(s.weight)
    for slot in range(s.count):
        put(state.slot_u, slot, get(line.x, at + state.slots[slot].lag))
    for i in range(0, s.count, SINGLES):
        u = load(state.slot_u, i)
        put(state.slot_u, i, u * weight)
        put(state.diagonal, i, muladd(power(u), weight, load(state.diagonal, i)))


@step
def _shrink(state: State) -> bool:
    """One EM step and its soft threshold, with the change in ``delta``. False if it overflowed."""
    s, sizes = state.scalars[0], zeros(state.diagonal)
    for slot in range(s.count):
        put(state.slot_g, slot, get(state.g, state.slots[slot].tap))
    for i in range(0, s.count, SINGLES):
        old, c = load(state.h, i), zeros(state.diagonal) + s.step / s.weight
        if s.step == 0:
            c = 1.0 / larger(load(state.diagonal, i) * s.curvature, _TINY)
        r = muladd(load(state.slot_g, i), c, old)
        size = root(power(r))
        kept = larger(size - c * (s.threshold * s.weight), 0.0) * load(state.usable, i)
        new = r * (kept / larger(size, _TINY))
        put(state.h, i, new)
        put(state.delta, i, new - old)
        sizes = sizes + size
    return total(sizes) < np.inf


@step
def _advance_columns(state: State, line: Line, at: int) -> None:
    """Bring every column up to this sample, and take ``Phi delta`` from the gradient."""
    s, columns = state.scalars[0], state.columns
    count = s.count
    for k in range(line.num_inputs):
        for i in range(0, state.row, SINGLES):
            u, place = conj(load(line.x, k * line.span + at + i)), k * state.row + i
            fall, slot = zeros(columns), 0
            while slot < count:  # a range here costs a third more instructions
                here = slot * state.pitch + place
                entry = muladd(u, get(state.slot_u, slot), load(columns, here))
                put(columns, here, entry)
                fall = muladd(entry, get(state.delta, slot), fall)
                slot += 1
            put(state.g, place, load(state.g, place) - fall)
    s.work += 2 * count


@rare_step
def _apply_delta(state: State) -> None:
    s = state.scalars[0]
    for slot in range(s.count):
        change = -get(state.delta, slot)
        for i in range(0, state.size, SINGLES):
            entry = load(state.columns, slot * state.pitch + i)
            put(state.g, i, muladd(entry, change, load(state.g, i)))
    s.work += s.count


@step
def _check_descent(state: State) -> None:
    """Measure how the cost curved along the automatic step, and take back one that overshot."""
    s = state.scalars[0]
    bend = length = np.float32(0)
    for slot in range(s.count):
        change = get(state.delta, slot)
        fall = get(state.slot_g, slot) - get(state.g, state.slots[slot].tap)
        bend += (change.conjugate() * fall).real
        length += get(state.diagonal, slot) * (change.conjugate() * change).real
    measured = min(bend / length, s.count) if length > 0 else 0.0
    if measured > 2 * s.curvature:
        for i in range(0, s.count, SINGLES):
            old = load(state.h, i)
            new = muladd(load(state.delta, i), s.curvature / measured - 1, old)
            put(state.h, i, new)
            put(state.delta, i, new - old)
        _apply_delta(state)
    s.curvature = max(1.0, measured, s.curvature * _RELAX)


@step
def _is_silent(line: Line, at: int) -> bool:
    energy = 0.0
    for k in range(line.num_inputs):
        energy += abs2(get(line.x, k * line.span + at))
    return energy == 0


@step
def _observe(state: State, line: Line, at: int, e: Any, learn: bool) -> None:
    """Take in a sample's error, and set how many passes it gets."""
    s = state.scalars[0]
    energy = get(state.diagonal, 0) / s.weight
    if learn or energy > s.learned_energy / _DRIFT:  # a hold through a pause keeps the memory
        s.weight *= s.growth
    if s.weight > _HEAVIEST:
        scale_back(state)
    if learn:
        _add_to_gradient(state, line, at, e * s.weight)
        s.passes_left = 0 if s.settling else s.iterations
        if s.settling and not _is_silent(line, at):
            s.settling -= 1
        s.learned_energy = energy
    elif energy > s.learned_energy * _DRIFT:
        s.outweighed = True
    if not s.passes_left:
        for i in range(0, s.count, SINGLES):
            put(state.delta, i, zeros(state.delta))


@step
def _iterate(state: State, line: Line, at: int) -> bool:
    """Run the passes that this sample has left. Return False if they need more slots."""
    s = state.scalars[0]
    get(state.h, 0)  # any use of planes tells LLVM not to unroll the steps inlined here
    fresh = s.passes_left in (0, s.iterations)  # the columns do not hold this sample yet
    while fresh or s.passes_left:
        new_tap_due = s.passes_left and s.strongest > (s.threshold * s.weight * s.unit) ** 2
        weight = s.weight * s.forgetting if fresh else s.weight
        if new_tap_due and not admit(state, line, at + fresh, weight):
            return False
        if fresh:
            _gather_inputs(state, line, at)
        if s.passes_left and not _shrink(state):
            s.restarts += s.step > 0
            forget(state, line, at, False)
            return True
        if fresh:
            _advance_columns(state, line, at)
        else:
            _apply_delta(state)
        if s.passes_left and s.step == 0:
            _check_descent(state)
        fresh, s.passes_left = False, max(0, s.passes_left - 1)
        if s.passes_left:
            _add_to_gradient(state, line, at, 0.0)
    return True


@step
def _has_diverged(output_power: float, peak: float, adapt: bool) -> bool:
    return not output_power < LARGEST_OUTPUT or (adapt and output_power > RUNAWAY * peak > 0)


@step
def _verdict(s: Any, line: Line, at: int, d: Any, y: Any) -> int:
    """What to drop before learning from a sample. With the paper's step no change is looked for."""
    if s.outweighed:  # by loud samples that entered Phi while the taps were held
        return changes.DROP_MEMORY
    return changes.verdict(s, line, at, d, y) if s.step == 0 else changes.KEEP


@kernel
def sparls(
    state: State, line: Line, at: int, error: NDArray[Any], start: int, stop: int, adapt: bool
) -> int:
    """Stop early, with ``passes_left`` set, when more slots are needed."""
    s, mode = state.scalars[0], swap_float_mode(NO_DENORMALS)
    if s.clock == 0 and not s.passes_left:
        forget(state, line, at + 1, True)
    n = start
    while n < stop:
        if not s.passes_left:
            d, y = get(line.d, at), _output(state, line, at)
            s.peak = max(s.peak, abs2(d), s.first_gain * abs2(get(line.x, at)))
            if _has_diverged(abs2(y), s.peak, adapt):
                s.restarts += s.step > 0  # with the automatic step, an outlier did this
                forget(state, line, at + 1, False)
                continue
            error[n] = 0 if line.marks[at] & LOST else d - y
            learn = adapt and not line.marks[at]
            verdict = _verdict(s, line, at, d, y) if learn else changes.KEEP
            if verdict != changes.KEEP:
                forget(state, line, at + 1, verdict == changes.DROP_MEMORY)
                continue
            _observe(state, line, at, d - y, learn)
        if not _iterate(state, line, at):
            break
        s.clock += 1
        if s.clock % SWEEP == 0:
            sweep(state, line)
        n, at = n + 1, at - 1
    swap_float_mode(mode)
    return n
