# SPDX-License-Identifier: GPL-3.0-or-later
"""Least mean squares, plain and normalised."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .. import checks
from ..kernels import fir, jit
from ..kernels.delay_line import LOST, Line, abs2
from ..kernels.float_mode import NO_DENORMALS, swap_float_mode
from ..kernels.lanes import SINGLES, Planes, get, padded, planes, put, zeros
from . import change_detection as changes
from .base import LARGEST_OUTPUT, RUNAWAY, AdaptiveFilter, record

# In a pause, NLMS would divide noise by almost nothing. It divides by no less than this share of
# a full delay line's recent energy: calm in pauses, against speed in quiet passages.
_ENERGY_FLOOR = 1e-2
_FLOOR_LIFE = 4  # how long the floor lasts, in filter lengths
_SUGGESTED_STEP = 0.2  # of NLMS, for 11% of excess error. LMS, less stable, gets half as much.
_RECOUNT = 1e-6  # the fall at which the running energy has lost too many digits, and is summed anew
_LARGEST_UPDATE = 1e74  # squared: more would overflow float32
_SILENCE = 1e-30  # a delay line with less energy than this teaches nothing


class _State(NamedTuple):
    scalars: NDArray[Any]
    taps: Planes


@jit.step
def _track_energy(s: Any, line: Line, at: int) -> None:
    """Follow the energy under the taps, and how many of them the input has reached."""
    for place in range(at, line.num_inputs * line.span, line.span):
        s.energy += abs2(get(line.x, place)) - abs2(get(line.x, place + line.num_taps))
    s.filled += s.energy > 0 and s.filled < line.num_taps
    s.most_energy = max(s.most_energy, s.energy)
    if s.energy < _RECOUNT * s.most_energy:
        energy, s.filled = 0.0, 0
        for place in range(at, line.num_inputs * line.span, line.span):
            for j in range(line.num_taps):
                energy += abs2(get(line.x, place + j))
                if get(line.x, place + j) != 0:
                    s.filled = max(s.filled, j + 1)
        s.energy = s.most_energy = energy


@jit.rare_step
def _drop_taps(state: _State, line: Line, diverged: bool) -> None:
    s = state.scalars[0]
    s.restarts += diverged
    if diverged:  # the user is told, so from now on harmful taps need not run away before they go
        s.drops_harmful_taps = True
    for i in range(0, line.num_inputs * fir.row_length(line), SINGLES):
        put(state.taps, i, zeros(state.taps))


@jit.step
def _learn(state: _State, line: Line, at: int, d: Any, y: Any) -> None:
    s = state.scalars[0]
    when_full = s.energy * line.num_taps / max(s.filled, 1)
    s.floor = max(s.floor * s.floor_decay, _ENERGY_FLOOR * when_full)
    if s.energy <= _SILENCE:
        return
    rate = s.step / max(s.energy, s.floor) if s.normalise else s.step
    overflows = not rate * rate * (1 + abs2(d - y)) * (1 + s.energy) < _LARGEST_UPDATE
    verdict = changes.verdict(s, line, at, d, y)
    if verdict != changes.KEEP:
        s.floor = 0.0
    if overflows or verdict == changes.DROP_TAPS:
        _drop_taps(state, line, overflows or (s.drops_harmful_taps and not s.normalise))
    else:
        fir.descend(state.taps, line, at, (d - y) * np.float32(rate))


@jit.kernel
def lms(
    state: _State, line: Line, at: int, error: NDArray[Any], start: int, stop: int, adapt: bool
) -> int:
    """The kernel of :class:`Lms` and :class:`Nlms`."""
    s, mode = state.scalars[0], swap_float_mode(NO_DENORMALS)
    for n in range(start, stop):
        d, y = get(line.d, at), fir.output(state.taps, line, at)
        _track_energy(s, line, at)
        s.peak = max(s.peak, abs2(d), s.first_gain * s.energy)
        if not abs2(y) < LARGEST_OUTPUT or (
            adapt and not s.normalise and abs2(y) > RUNAWAY * s.peak > 0
        ):
            _drop_taps(state, line, True)
            y = d - d
        error[n] = 0 if line.marks[at] & LOST else d - y
        if adapt and not line.marks[at]:
            _learn(state, line, at, d, y)
        at -= 1
    swap_float_mode(mode)
    return stop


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
        return {"step": _SUGGESTED_STEP / (1 if cls._normalise else 2 * num_taps * input_power)}

    def _new_state(self) -> _State:
        scalars = record(
            **dict.fromkeys(("step", "energy", "most_energy", "floor", "floor_decay"), float),
            **dict.fromkeys(("peak", "first_gain"), float),
            normalise=bool,
            **dict.fromkeys(("filled", "restarts"), np.int64),
            **changes.FIELDS,
        )
        # Lms keeps harmful taps at first: it must be left to diverge, so that the user hears of it.
        scalars["normalise"] = scalars["drops_harmful_taps"] = self._normalise
        scalars["floor_decay"] = 1 - 1 / (_FLOOR_LIFE * self.num_taps)
        scalars["most_energy"] = np.inf  # the first sample counts what is in the delay line
        size = self.num_inputs * padded(self.num_taps)
        memory = changes.WINDOW + 2 * size  # about what NLMS has at a step of 1
        changes.tune(scalars, size, 1 - 1 / memory, least_squares=False)
        return _State(scalars, planes(size, self.dtype))

    def _advance(self, at: int, error: NDArray[Any], start: int, stop: int, adapt: bool) -> int:
        done, s = super()._advance(at, error, start, stop, adapt), self._state.scalars[0]
        self.restarts, s["restarts"] = self.restarts + int(s["restarts"]), 0
        return done

    def _tune(self) -> None:
        self._state.scalars["step"] = self.step

    def _read_taps(self) -> NDArray[Any]:
        return fir.read_rows(self._state.taps, self.num_inputs, self.num_taps)

    def _write_taps(self, taps: NDArray[Any]) -> None:
        fir.write_rows(taps, self._state.taps)
        self._state.scalars["first_gain"] = np.sum(np.abs(taps.astype(complex)) ** 2)


class Nlms(Lms):
    """Normalised least mean squares: ``h += step * e * conj(u) / |u|^2``, with step in (0, 2)."""

    _checks: ClassVar[dict[str, checks.Check]] = {"step": checks.normalised_step}
    _cure = "lower `step`"
    _normalise = True
