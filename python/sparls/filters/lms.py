# SPDX-License-Identifier: GPL-3.0-or-later
"""Least mean squares, plain and normalised."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from . import checks, fir, jit
from .base import RUNAWAY, AdaptiveFilter, record
from .delay_line import LOST, Line, abs2
from .lanes import (
    NO_DENORMALS,
    SINGLES,
    Planes,
    conj,
    first,
    get,
    load,
    muladd,
    padded,
    planes,
    power,
    put,
    swap_float_mode,
    total,
    zeros,
)

# As a burst leaves the delay line, NLMS would divide noise by almost nothing. It divides by no less
# than this share of the recent energy: calm at the ends of bursts, against speed after a step down.
_ENERGY_FLOOR = 1e-2


class _State(NamedTuple):
    scalars: NDArray[Any]
    taps: Planes


@jit.step
def _energy(line: Line, at: int) -> float:
    energy = power(zeros(line.x))
    for k in range(line.num_inputs):
        for i in range(0, line.num_taps, SINGLES):
            energy = energy + first(power(load(line.x, k * line.span + at + i)), line.num_taps - i)
    return total(energy)


@jit.step
def _descend(taps: Planes, line: Line, at: int, scaled_error: Any) -> None:
    row = fir.row_length(line)
    for k in range(line.num_inputs):
        for i in range(0, line.num_taps, SINGLES):
            u = first(load(line.x, k * line.span + at + i), line.num_taps - i)
            put(taps, k * row + i, muladd(conj(u), scaled_error, load(taps, k * row + i)))


@jit.kernel
def lms(
    state: _State, line: Line, at: int, error: NDArray[Any], start: int, stop: int, adapt: bool
) -> int:
    """The kernel of :class:`Lms` and :class:`Nlms`."""
    s, mode = state.scalars[0], swap_float_mode(NO_DENORMALS)
    floor_decay = 1 - 4 / (line.num_taps + 8)
    n = start
    while n < stop:
        d, y = get(line.d, at), fir.output(state.taps, line, at)
        s.peak = max(s.peak, abs2(d))
        if not abs2(y) < np.inf or (adapt and not s.normalise and abs2(y) > RUNAWAY * s.peak > 0):
            break
        error[n] = 0 if line.marks[at] & LOST else d - y
        if adapt and not line.marks[at]:
            rate = s.step
            if s.normalise:
                energy = _energy(line, at)
                s.floor = max(s.floor * floor_decay, _ENERGY_FLOOR * energy)
                rate = rate / max(energy, s.floor) if energy > 0 else 0.0
            _descend(state.taps, line, at, rate * (d - y))
        n, at = n + 1, at - 1
    swap_float_mode(mode)
    return n


class Lms(AdaptiveFilter):
    """Least mean squares: ``h += step * e * conj(u)``, where ``u`` is the delay line.

    It is stable for a ``step`` below about ``1 / (num_taps * input power)``.
    """

    max_taps = 1 << 20
    _checks: ClassVar[dict[str, checks.Check]] = {"step": checks.positive}
    _kernel = lms
    _cure = "lower `step` to below 1 / (num_taps * input power), or use Nlms"
    _normalise = False

    def __init__(
        self, num_taps: int, *, step: float, num_inputs: int = 1, dtype: DTypeLike = np.complex64
    ) -> None:
        super().__init__(num_taps, num_inputs, dtype, step=step)

    @classmethod
    def suggest(cls, num_taps: int, input_power: float, noise_var: float) -> dict[str, Any]:
        return {"step": 0.2 if cls._normalise else 0.1 / (num_taps * input_power)}

    def _new_state(self) -> _State:
        scalars = record(step=float, normalise=bool, peak=float, floor=float)
        return _State(scalars, planes(self.num_inputs * padded(self.num_taps), self.dtype))

    def _tune(self) -> None:
        self._state.scalars["step"] = self.step
        self._state.scalars["normalise"] = self._normalise

    def _read_taps(self) -> NDArray[Any]:
        return fir.read_rows(self._state.taps, self.num_inputs, self.num_taps)

    def _write_taps(self, taps: NDArray[Any]) -> None:
        fir.write_rows(taps, self._state.taps)


class Nlms(Lms):
    """Normalised least mean squares: ``h += step * e * conj(u) / |u|^2``, with step in (0, 2)."""

    _checks: ClassVar[dict[str, checks.Check]] = {"step": checks.normalised_step}
    _cure = "lower `step`"
    _normalise = True
