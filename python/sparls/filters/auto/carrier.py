# SPDX-License-Identifier: GPL-3.0-or-later
"""Follows a carrier offset, and turns d back by it so that the taps see a channel at rest.

The channel's whole phase is the oscillator's, plus how far the taps have turned, plus what the
error shows. A straight line fitted to that gives the frequency. The fit's memory grows by one
sample a sample, and is cut whenever the phase strays from the line.
"""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ...kernels.delay_line import DelayLine, Line
from ...kernels.jit import kernel
from ...kernels.lanes import get, put
from .survey import SURVEY_LENGTH, survey

Array = NDArray[Any]

_SHORTEST, _LONGEST = 32, 1024  # samples between reviews; the shortest sets the pull-in range
_LEAST_MEMORY = 256  # samples: following a sweep, against being shaken by fading
_FADING = 10.0  # how much fading counts against a frequency: false starts against late ones
_PROBE = 256  # the most samples on which two sets of taps are compared
_SURE = 4.0  # standard deviations: of the frequency to act on it, of the phase to cut the memory


@kernel
def turn_back(line: Line, at: int, phasors: Array, raw: Array, first: int, count: int) -> None:
    """Copy d to ``raw``, and divide it in the delay line by the oscillator."""
    for n in range(first, first + count):
        raw[n] = get(line.d, at)
        put(line.d, at, raw[n] * phasors[n].conjugate())
        at -= 1


@kernel
def turn_on(error: Array, start: int, phasors: Array, kept: Array, first: int, count: int) -> None:
    """Copy the error to ``kept``, and multiply it by the oscillator."""
    for n in range(count):
        kept[first + n] = error[start + n]
        error[start + n] *= phasors[first + n]


class Carrier:
    """Wrap ``left`` samples in :meth:`before` and :meth:`after`, then call :meth:`review`."""

    def __init__(self, line: DelayLine) -> None:
        self._line = line
        self.frequency = 0.0  # radians a sample
        self._engaged = False
        self._phase = 0.0  # of the oscillator, at the start of the block
        self._stray = 0.0  # of the channel's whole phase from the line, at the start of the block
        self._drift = 0.0  # a running mean of the normalised strays
        self._memory = 0.0
        self._fading = 0.0  # how much the channel changes in a block: its phase may stray as much
        self._taps: Array | None = None
        self._raw, self._errors, self._phasors = np.zeros((3, _LONGEST), np.complex64)
        self._past = np.zeros(0, np.complex64)  # d as it came, while the filter explains little
        self._lost, self._survey_at = 0, 128
        self._plan(_SHORTEST)
        self.before(0, 0)
        self.after(self._errors, 0, 0)

    def phasor(self, ago: Any = 0) -> Any:
        """The oscillator as the next sample meets it, or as it was ``ago`` samples earlier."""
        elapsed = self._length - self.left - ago
        return np.exp(1j * (self._phase + self.frequency * self._engaged * elapsed))

    def forget_taps(self) -> None:
        """Say that the taps have been replaced, so that this is not taken for a turn."""
        self._taps = None

    def before(self, at: int, count: int) -> None:
        first = self._length - self.left
        arguments = (self._line.arrays, at, self._phasors, self._raw, first, count)
        turn_back.known(None, *arguments)(*arguments)

    def after(self, error: Array, start: int, count: int) -> None:
        arguments = (error, start, self._phasors, self._errors, self._length - self.left, count)
        turn_on.known(None, *arguments)(*arguments)
        self.left -= count

    def review(self, at: int, taps: Array, dependence: float, hushed: bool) -> bool:
        """End the block whose last sample is at ``at``. Return whether the frequency has leapt.

        ``hushed`` says that a pause of the input is within the taps' reach.
        """
        length = self._length
        usable = self._line.arrays.marks[at : at + length][::-1] == 0
        raw = self._raw[:length] * usable
        d = raw * self._phasors[:length].conj().astype(complex)
        error = self._errors[:length] * usable.astype(float)
        output = d - error
        signal, noise = np.vdot(output, output).real, np.vdot(error, error).real
        turned, reshaped = self._turn(at, taps)
        reshaped *= not taps.all()  # a dense filter follows only slow channels, so that is noise
        self._fading += (reshaped - self._fading) / (1 if reshaped > self._fading else 3)
        applied = self.frequency * self._engaged
        self._phase = (self._phase + applied * length) % (2 * np.pi)
        count = np.count_nonzero(usable)
        coasting = hushed and signal < noise
        if coasting:
            self._stray += (applied - self.frequency) * length
            self._memory += length * (self._memory > 0)
        elif signal > 1e-9 * noise > 0:  # with no taps, the output is only rounding
            variance = dependence * noise / (2 * count * signal)
            self._follow(turned, np.angle(np.vdot(output, d)), variance, applied)
        leapt = count > 0 and not coasting and self._search(at, raw, lost=noise > signal)
        self._plan(_SHORTEST if abs(turned) > 0.5 else self._memory / 8)
        return leapt

    def _turn(self, at: int, taps: Array) -> tuple[float, float]:
        """How far the taps' output has turned, and the share of it that has changed otherwise.

        The taps alone would mislead, as they mean nothing outside the input's band.
        """
        before, self._taps = self._taps, taps
        if before is None:
            return 0.0, 0.0
        inputs, delays = np.nonzero((before != 0) | (taps != 0))
        count, length = min(self._length, _PROBE), taps.shape[1]
        x = sliding_window_view(self._line.recall(at, count + length - 1)[0], count, axis=1)
        pair = np.array([before[inputs, delays], taps[inputs, delays]], complex)
        old, new = pair @ x[inputs, length - 1 - delays]
        common, energy = np.vdot(old, new), np.vdot(old, old).real + np.vdot(new, new).real
        return float(np.angle(common)), max(2 - 4 * abs(common) / energy, 0) if energy else 0.0

    def _follow(self, turned: float, offset: float, variance: float, applied: float) -> None:
        length = self._length
        gained = (applied - self.frequency) * length + turned
        stray = self._stray + gained / 2 + offset  # in the middle of the block
        self._drift += (stray / np.sqrt(variance) - self._drift) / 4
        if abs(self._drift) > _SURE / 2 and self._memory > _LEAST_MEMORY:
            self._memory, self._drift = max(self._memory / 2, _LEAST_MEMORY), 0.0
        else:
            self._memory += length
        blocks = max(self._memory / length, 1)
        pull = 2 * (2 * blocks - 1) / (blocks * (blocks + 1))  # the gains of a growing line fit
        step = 6 / (blocks * (blocks + 1)) * stray / length if blocks > 1 else 0.0
        self.frequency += step
        self._stray += gained - pull * stray - step * length / 2
        doubt = np.sqrt(12 * (variance + _FADING * self._fading) / blocks) / self._memory
        self._engaged |= blocks > 3 and abs(self.frequency) > _SURE * doubt
        if self._engaged:
            self._phase += pull * offset
            self._stray += pull * offset

    def _search(self, at: int, raw: Array, lost: bool) -> bool:
        """While the filter explains little of d, look for an offset that it cannot follow."""
        if not lost:
            self._past, self._lost, self._survey_at = self._past[:0], 0, 128
            return False
        self._lost += len(raw)
        if self._survey_at - self._lost >= SURVEY_LENGTH:
            return False
        self._past = np.r_[self._past, raw][-SURVEY_LENGTH:]
        if self._lost < self._survey_at:
            return False
        self._survey_at = self._lost + min(self._lost, 64 * SURVEY_LENGTH)
        x = self._line.recall(at, len(self._past) + self._line.arrays.num_taps - 1)[0]
        found = survey(x, self._past)
        if found is None or abs(found - self.frequency * self._engaged) * len(self._past) < 2:
            return False
        self.frequency, self._engaged, self._memory = found, True, float(len(self._past))
        self._taps, self._stray, self._drift = None, 0.0, 0.0
        return True

    def _plan(self, length: float) -> None:
        self._length = self.left = int(min(max(length // _SHORTEST, 1) * _SHORTEST, _LONGEST))
        angles = self._phase + self.frequency * self._engaged * np.arange(self._length)
        self._phasors[: self._length] = np.exp(1j * angles)
