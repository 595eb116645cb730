# SPDX-License-Identifier: GPL-3.0-or-later
"""Recursive least squares, kept sound where the textbook's recursion blows up."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from . import checks
from .base import AdaptiveFilter, record
from .delay_line import LOST, Line, abs2
from .jit import kernel, rare_step, step
from .lanes import (
    DOUBLES,
    NO_DENORMALS,
    Planes,
    get,
    join,
    load,
    muladd,
    padded,
    planes,
    power,
    put,
    split,
    swap_float_mode,
    total,
    zeros,
)

# The next three are in units of one over the input power.
_FIRST_P = 1e2  # P at the start: bias in the first samples, against noise in them
_LARGEST_P = 1e4  # the cap on P's diagonal: how weakly excited a direction may be, against wind-up
_HOPELESS = 1e10  # an innovation above this leaves float64 too few digits: P starts again
_SKEW = 1e3  # how far rounding's skew part of P may grow before it is removed
_WATCH = 64  # samples between checks for a memory that is stale after a step down in power
_STEP_DOWN = 1e-3  # the fall in input power that counts as such a step


class _State(NamedTuple):
    scalars: NDArray[Any]
    taps: Planes
    u: Planes
    p: Planes  # P is held as p - v v*: the next pass over p applies the update
    v: Planes
    spare: Planes
    size: int
    row: int


@step
def _gather(state: _State, line: Line, at: int) -> tuple[Any, float]:
    """Copy the delay line to u. Return the output and the line's energy."""
    for k in range(line.num_inputs):
        for j in range(line.num_taps):
            put(state.u, k * line.num_taps + j, get(line.x, k * line.span + at + j))
    y, energy = zeros(state.u), power(zeros(state.u))
    for i in range(0, state.row, DOUBLES):
        y = muladd(load(state.taps, i), load(state.u, i), y)
        energy = energy + power(load(state.u, i))
    return total(y), total(energy)


@step
def _observe(state: _State, e: Any, growth: float) -> bool:
    """Take in the regressor u and its error e, after P has grown. Return whether P is sound."""
    p, u, v, spare = state.p, state.u, state.v, state.spare
    for j in range(state.size):
        pending = -growth * get(v, j).conjugate()
        even = odd = zeros(u)
        for i in range(0, state.row, DOUBLES):
            entry = muladd(load(v, i), pending, load(p, j * state.row + i) * growth)
            put(p, j * state.row + i, entry)
            even, odd = odd, muladd(entry, load(u, i), even)
        put(spare, j, total(even + odd).conjugate())
    spread = zeros(u)
    for i in range(0, state.row, DOUBLES):
        spread = muladd(load(u, i), load(spare, i), spread)
    innovation = 1 + total(spread).real
    if not 1 <= innovation < _HOPELESS:
        return False
    for i in range(0, state.row, DOUBLES):
        put(state.taps, i, muladd(load(spare, i), e / innovation, load(state.taps, i)))
        put(v, i, load(spare, i) * (1 / np.sqrt(innovation)))
    state.scalars[0].work += 2 * state.size**2 + 2 * state.size
    state.scalars[0].scalings += state.size**2 + state.size
    return True


@rare_step
def _restart_memory(state: _State, input_power: float) -> None:
    s = state.scalars[0]
    for j in range(state.size):
        for i in range(0, state.row, DOUBLES):
            put(state.p, j * state.row + i, zeros(state.p))
        put(state.p, j * state.row + j, s.first_p / input_power)
        put(state.v, j, 0.0)
    s.level, s.weight, s.first_p = input_power, 1.0, _FIRST_P


@rare_step
def _make_hermitian(state: _State) -> None:
    for j in range(state.size):
        for i in range(j + 1):
            upper, lower = j * state.row + i, i * state.row + j
            mean = 0.5 * (get(state.p, upper) + get(state.p, lower).conjugate())
            put(state.p, upper, mean)
            put(state.p, lower, mean.conjugate())


@step
def _restrain(state: _State) -> bool:
    """Pin the least known tap where it is, if its variance is past the cap.

    Return whether P is still far past it, in which case forgetting must pause.
    """
    worst, variance = 0, 0.0
    for j in range(state.size):
        diagonal = get(state.p, j * state.row + j).real - abs2(get(state.v, j))
        if diagonal > variance:
            worst, variance = j, diagonal
    cap = _LARGEST_P / state.scalars[0].level
    if variance > cap:
        for i in range(0, state.row, DOUBLES):
            put(state.u, i, zeros(state.u))
        put(state.u, worst, np.sqrt(10 / cap))
        if not _observe(state, 0 * get(state.u, 0), 1.0):
            state.scalars[0].level = 0.0
    return variance > 100 * cap


@step
def _is_stale(s: Any, input_power: float, d: Any, e: Any) -> bool:
    """Whether a far louder past holds the taps where they now do harm."""
    s.watched += 1
    s.recent_x += input_power
    s.harm += abs2(e) - 1.25 * abs2(d)
    if s.watched < _WATCH:
        return False
    stale = s.harm > 0 and s.recent_x < _STEP_DOWN * _WATCH * s.level
    s.watched, s.recent_x, s.harm = 0, 0.0, 0.0
    return stale


@step
def _learn(state: _State, input_power: float, d: Any, e: Any) -> None:
    s = state.scalars[0]
    if s.level == 0 or _is_stale(s, input_power, d, e):
        _restart_memory(state, input_power)
    s.weight = s.forgetting * s.weight + 1
    s.level += (input_power - s.level) / s.weight
    growth = 1.0 if s.paused else 1 / s.forgetting
    if not _observe(state, e, growth):
        _restart_memory(state, input_power)
    s.paused = _restrain(state)
    s.skew *= growth * 1.0001
    if s.skew > _SKEW:
        _make_hermitian(state)
        s.skew = 1.0


@kernel
def rls(
    state: _State, line: Line, at: int, error: NDArray[Any], start: int, stop: int, adapt: bool
) -> int:
    """The kernel of :class:`Rls`."""
    s, mode = state.scalars[0], swap_float_mode(NO_DENORMALS)
    n = start
    while n < stop:
        y, energy = _gather(state, line, at)
        if not abs2(y) < 1e70:
            break
        d = get(line.d, at)
        error[n] = 0 if line.marks[at] & LOST else d - y
        s.work += state.size
        s.filled = min(s.filled + 1, line.num_taps) if energy > 0 else 0
        if adapt and not line.marks[at] and energy > 0:
            _learn(state, energy / (s.filled * line.num_inputs), d, d - y)
        n, at = n + 1, at - 1
    swap_float_mode(mode)
    return n


class Rls(AdaptiveFilter):
    """Recursive least squares: the taps that minimise ``sum forgetting^age |e|^2``.

    With ``u`` the delay line, each sample does, in float64::

        P = P / forgetting;  k = P conj(u) / (1 + u^T P conj(u));  h += k e;  P -= k u^T P

    On input that excites every tap that is all. Otherwise the diagonal of ``P`` is capped, silence
    is skipped, and a memory that a 30 dB step down in power has left stale is dropped.
    """

    max_taps = 8192
    _checks: ClassVar[dict[str, checks.Check]] = {"forgetting": checks.forgetting_factor}
    _kernel = rls

    def __init__(
        self,
        num_taps: int,
        *,
        forgetting: float,
        num_inputs: int = 1,
        dtype: DTypeLike = np.complex64,
    ) -> None:
        super().__init__(num_taps, num_inputs, dtype, forgetting=forgetting)

    @classmethod
    def suggest(cls, num_taps: int, input_power: float, noise_var: float) -> dict[str, Any]:
        return {"forgetting": 1 - 1 / max(1000, 20 * num_taps)}

    @property
    def multiplications(self) -> int:
        """Real multiplications since the last reset, in loops over taps, without their padding.

        A product of complex numbers counts 4, and a complex number times a real one 2.
        """
        s, parts = self._state.scalars[0], self._state.taps.ndim
        return int(s["work"]) * parts**2 + int(s["scalings"]) * parts

    def _new_state(self) -> _State:
        scalars = record(
            **dict.fromkeys(("forgetting", "first_p", "level", "weight", "skew"), float),
            **dict.fromkeys(("recent_x", "harm"), float),
            **dict.fromkeys(("watched", "filled", "work", "scalings"), np.int64),
            paused=bool,
        )
        scalars["first_p"], scalars["skew"] = _FIRST_P, 1
        size, wide = self.num_inputs * self.num_taps, np.promote_types(self.dtype, np.float64)
        row = padded(size, DOUBLES)
        taps, u, v, spare = (planes(row, wide) for _ in range(4))
        return _State(scalars, taps, u, planes(size * row, wide), v, spare, size, row)

    def _tune(self) -> None:
        self._state.scalars["forgetting"] = self.forgetting

    def _read_taps(self) -> NDArray[Any]:
        return join(self._state.taps[..., : self._state.size])

    def _write_taps(self, taps: NDArray[Any]) -> None:
        split(taps.ravel(), self._state.taps)
        self._state.scalars["first_p"] = 1 / taps.size  # as sure as after one filter length
