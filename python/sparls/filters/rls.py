# SPDX-License-Identifier: GPL-3.0-or-later
"""Recursive least squares, kept sound where the textbook's recursion blows up."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .. import checks
from ..kernels.delay_line import LOST, Line, abs2
from ..kernels.float_mode import NO_DENORMALS, swap_float_mode
from ..kernels.jit import kernel, rare_step, step
from ..kernels.lanes import (
    DOUBLES,
    Planes,
    conj,
    first,
    get,
    join,
    larger,
    largest,
    load,
    muladd,
    padded,
    planes,
    power,
    put,
    split,
    total,
    zeros,
)
from . import change_detection as changes
from .base import LARGEST_OUTPUT, AdaptiveFilter, record

# The next three are in units of one over the input power.
_FIRST_P = 1e2  # P at the start: bias in the first samples, against noise in them
_LARGEST_P = 1e4  # the cap on P's diagonal: how weakly excited a direction may be, against wind-up
_LARGEST_INNOVATION = 1e10  # more leaves float64 too few digits: the filter starts afresh
_PRIOR_WEIGHT = (
    10.0  # a pseudo-observation cuts a capped variance by this factor: work against bias
)
_WIND_UP = 100.0  # how far P may pass its cap before forgetting pauses
_SUGGESTED_MEMORY = 1000, 20  # the least in samples, and in filter lengths: 2.5% of excess error
_LARGEST_SCALE = 1e6  # when P's common factor is multiplied out: work against range
_LEAST_WEIGHT = 1e-6  # of a sample one filter length old; with less, P loses its rank
_SILENCE = 1e-30  # a delay line with less energy than this teaches nothing


class _State(NamedTuple):
    """``P = scale * (Q - v v*)``: the next pass over ``Q`` applies the update.

    ``Q`` is kept as its real diagonal, which is up to date, and its columns above the diagonal,
    each padded to whole registers. So it cannot lose its symmetry, which is how RLS blows up.
    """

    scalars: NDArray[Any]
    taps: Planes
    u: Planes
    upper: Planes
    diagonal: Planes
    v: Planes
    gain: Planes
    lower_gain: Planes
    size: int
    area: int


@step
def _gather(state: _State, line: Line, at: int) -> tuple[Any, float]:
    """Copy the delay line to u. Return the output and the line's energy."""
    for k in range(line.num_inputs):
        for j in range(line.num_taps):
            put(state.u, k * line.num_taps + j, get(line.x, k * line.span + at + j))
    y, energy = zeros(state.u), power(zeros(state.u))
    for i in range(0, state.size, DOUBLES):
        y = muladd(load(state.taps, i), load(state.u, i), y)
        energy = energy + power(load(state.u, i))
    return total(y), total(energy)


@step
def _multiply(state: _State) -> None:
    """Apply the pending update, and leave ``Q conj(u)`` in two parts: one for each triangle."""
    upper, u, v, gain = state.upper, state.u, state.v, state.gain
    for i in range(0, state.size, DOUBLES):
        put(gain, i, conj(load(u, i)) * load(state.diagonal, i))
    here = 0
    for j in range(1, state.size):
        pending, u_j = -get(v, j).conjugate(), get(u, j).conjugate()
        even = odd = zeros(u)  # two sums, so that each multiply-add need not wait for the last
        for i in range(0, j, DOUBLES):
            entry = muladd(load(v, i), pending, load(upper, here))
            if i + DOUBLES > j:
                entry = first(entry, j - i)
            put(upper, here, entry)
            put(gain, i, muladd(entry, u_j, load(gain, i)))
            even, odd = odd, muladd(entry, load(u, i), even)
            here += DOUBLES
        put(state.lower_gain, j, total(even + odd).conjugate())


@step
def _observe(state: _State, e: Any) -> bool:
    """Take in the regressor u and its error e. Return whether P is sound."""
    s, spread = state.scalars[0], zeros(state.u)
    _multiply(state)
    for i in range(0, state.size, DOUBLES):
        put(state.gain, i, load(state.gain, i) + load(state.lower_gain, i))
        spread = muladd(load(state.u, i), load(state.gain, i), spread)
    innovation = 1 + s.scale * total(spread).real
    if not 1 <= innovation < _LARGEST_INNOVATION:
        return False
    share, variance = s.scale / innovation, zeros(state.diagonal)
    for i in range(0, state.size, DOUBLES):
        put(state.taps, i, muladd(load(state.gain, i), e * share, load(state.taps, i)))
        v = load(state.gain, i) * np.sqrt(share)
        put(state.v, i, v)
        put(state.diagonal, i, load(state.diagonal, i) - power(v))
        variance = larger(variance, load(state.diagonal, i))
    s.variance = largest(variance)
    s.work += 3 * state.size * (state.size - 1) // 2 + 2 * state.size
    s.scalings += 3 * state.size
    return True


@rare_step
def _rescale(state: _State, factor: float) -> None:
    for i in range(0, state.area, DOUBLES):
        put(state.upper, i, load(state.upper, i) * factor)
    for i in range(0, state.size, DOUBLES):
        put(state.diagonal, i, load(state.diagonal, i) * factor)
        put(state.v, i, load(state.v, i) * np.sqrt(factor))
    state.scalars[0].scale = 1.0
    state.scalars[0].scalings += state.size * (state.size + 1) // 2


@rare_step
def _start_afresh(state: _State, input_power: float) -> None:
    """Set P for a filter that has seen no data. The taps go too, unless ``seeded``."""
    s = state.scalars[0]
    for i in range(0, state.area, DOUBLES):
        put(state.upper, i, zeros(state.upper))
    for j in range(state.size):
        put(state.diagonal, j, (1 / state.size if s.seeded else _FIRST_P) / input_power)
        put(state.v, j, 0.0)
        if not s.seeded:
            put(state.taps, j, 0.0)
    s.level, s.weight, s.scale, s.seeded, s.paused = input_power, 1.0, 1.0, False, False


@step
def _regularise(state: _State, cap: float) -> None:
    """Make u a pseudo-observation that the least known tap is where it is."""
    s = state.scalars[0]
    worst = 0
    for j in range(state.size):
        put(state.u, j, 0.0)
        if get(state.diagonal, j) == s.variance:
            worst = j
    put(state.u, worst, np.sqrt(_PRIOR_WEIGHT / cap))


@step
def _learn(state: _State, input_power: float, e: Any) -> None:
    s = state.scalars[0]
    s.weight = s.forgetting * s.weight + 1
    s.level += (input_power - s.level) / s.weight
    if not s.paused:
        s.scale *= s.growth
    if s.scale > _LARGEST_SCALE:
        _rescale(state, s.scale)
    cap = _LARGEST_P / s.level
    for regularising in (False, True):
        if not _observe(state, 0 * e if regularising else e):
            _start_afresh(state, input_power)
            break
        s.paused = s.scale * s.variance > _WIND_UP * cap  # forgetting outruns the regularisation
        if regularising or s.scale * s.variance <= cap:
            break
        _regularise(state, cap)


@kernel
def rls(
    state: _State, line: Line, at: int, error: NDArray[Any], start: int, stop: int, adapt: bool
) -> int:
    """The kernel of :class:`Rls`."""
    s, mode = state.scalars[0], swap_float_mode(NO_DENORMALS)
    n = start
    while n < stop:
        y, energy = _gather(state, line, at)
        if not abs2(y) < LARGEST_OUTPUT:
            break
        d = get(line.d, at)
        error[n] = 0 if line.marks[at] & LOST else d - y
        s.work += state.size
        s.filled = min(s.filled + 1, line.num_taps) if energy > _SILENCE else 0
        if adapt and not line.marks[at] and s.filled:
            input_power = energy / (s.filled * line.num_inputs)
            verdict = changes.verdict(s, line, at, d, y)
            if verdict != changes.KEEP or s.level == 0:
                s.seeded |= verdict == changes.DROP_MEMORY
                y = y if s.seeded else 0 * y
                _start_afresh(state, input_power)
            _learn(state, input_power, d - y)
        elif adapt and not s.filled and s.weight * _FIRST_P > 1:
            s.weight *= s.forgetting  # silence ages the memory, down to that of a new filter
            s.scale *= s.growth
        n, at = n + 1, at - 1
    swap_float_mode(mode)
    return n


class Rls(AdaptiveFilter):
    """Recursive least squares: the taps that minimise ``sum forgetting^age |e|^2``.

    With ``u`` the delay line, each sample does, in float64::

        P = P / forgetting;  k = P conj(u) / (1 + u^T P conj(u));  h += k e;  P -= k u^T P

    On input that excites every tap that is all. Otherwise the diagonal of ``P`` is capped, and
    a memory that a step in power has left stale is dropped.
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
        samples, lengths = _SUGGESTED_MEMORY
        return {"forgetting": 1 - 1 / max(samples, lengths * num_taps)}

    @property
    def multiplications(self) -> int:
        """Real multiplications since the last reset, in loops over taps, without their padding.

        A product of complex numbers counts 4, and a complex number times a real one 2.
        """
        s, parts = self._state.scalars[0], self._state.taps.ndim
        return int(s["work"]) * parts**2 + int(s["scalings"]) * parts

    def _history(self) -> int:
        return max(self.num_taps, changes.HISTORY)

    def _new_state(self) -> _State:
        scalars = record(
            **dict.fromkeys(("forgetting", "growth", "scale", "variance", "level"), float),
            **dict.fromkeys(("filled", "work", "scalings"), np.int64),
            **dict.fromkeys(("paused", "seeded"), bool),
            weight=float,
            **changes.FIELDS,
        )
        size, wide = self.num_inputs * self.num_taps, np.promote_types(self.dtype, np.float64)
        area = sum(padded(column, DOUBLES) for column in range(size))
        taps, u, v, gain, lower_gain = (planes(size, wide) for _ in range(5))
        upper, diagonal = planes(area, wide), planes(size, np.float64)
        return _State(scalars, taps, u, upper, diagonal, v, gain, lower_gain, size, area)

    def _tune(self) -> None:
        s = self._state.scalars
        forgetting = max(self.forgetting, _LEAST_WEIGHT ** (1 / self._state.size))
        if self.forgetting < forgetting != s["forgetting"]:
            self._warn(
                f"would diverge with forgetting={self.forgetting:g} on {self._state.size} taps, "
                f"and uses {forgetting:.4g}: raise `forgetting`, or use fewer taps"
            )
        s["forgetting"], s["growth"] = forgetting, 1 / forgetting
        changes.tune(s, self._state.size, forgetting, least_squares=True)

    def _read_taps(self) -> NDArray[Any]:
        return join(self._state.taps[..., : self._state.size])

    def _write_taps(self, taps: NDArray[Any]) -> None:
        split(taps.ravel(), self._state.taps)
        self._state.scalars["seeded"] = True  # P then starts as sure as after one filter length
