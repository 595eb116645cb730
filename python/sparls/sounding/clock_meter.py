# SPDX-License-Identifier: GPL-3.0-or-later
"""Measures the clock's drift from the samples themselves, at ever longer intervals.

A filter whose paths slide by a hundredth of a sample spends its time on finding them again, and
its own taps show so small a slide only late. So short stretches are fitted by least squares, and

    drift = (slide between two fits + delay that the resampler added) / samples between them
"""

from typing import NamedTuple

import numpy as np

from ..analysis.least_squares import Excerpts, fit
from ..sync.acquisition import Acquisition
from ..sync.autofocus import autofocus
from ..sync.drift_tracker import Rate
from ..sync.follower import MAX_DRIFT
from ..sync.spectra import normalised, power, welch
from .front_end import FrontEnd

_GROWTH = 4  # of each interval over the last: time against the slide that builds up in one
_LONGEST = 1 << 20  # samples between fits
_WIDEST = 8.0  # samples of slide either way: a wider search would pair the wrong paths
_STEPS = 8  # of a fit: more would only refine the band's edges, which are not used
_BANDS = 32  # in the spectrum of x, which only has to show where there is power


class _Response(NamedTuple):
    middle: int  # the sample of d by which half of the energy of x had come
    delay: float  # of its tap 0, there
    taps: np.ndarray
    density: np.ndarray  # of x


class ClockMeter:
    """Call `measure` once ``due`` samples of d have come. A fit takes ``length`` at most."""

    def __init__(self, past: Acquisition, num_taps: int, length: int) -> None:
        self._past, self._num_taps, self._length = past, num_taps, length
        self.restart(0)

    def restart(self, start: int) -> None:
        """Use no sample before ``start``, as after a slip."""
        self._last: _Response | None = None
        self._start, self.due = start, start + self._length

    def catch_up(self, front: FrontEnd, clock: Rate, stop: int) -> None:
        """Make a first measurement at once, if the samples since the restart are enough."""
        if self._last is None and stop - self._start >= self._length:
            self.measure(front, clock, (self._start + stop) // 2)
            self.measure(front, clock, stop)

    def measure(self, front: FrontEnd, clock: Rate, stop: int) -> None:
        """Fit the samples up to ``stop``, and correct the clock by the slide since the last fit."""
        before, after = self._last, self._fit(front, stop)
        span = after.middle - before.middle if before else 0
        self._last, self._start = after, stop
        self.due = stop + min(max(_GROWTH * span, self._length), _LONGEST)
        if before is None:
            return
        added, reach = after.delay - before.delay, min(2 * MAX_DRIFT * span, _WIDEST)
        expected = clock.value * span - added
        slide = autofocus(before.taps, after.taps, after.density, expected, reach)
        if slide:
            clock.update((slide.value + added) / span, slide.variance / span**2, 0)

    def _fit(self, front: FrontEnd, stop: int) -> _Response:
        start, lags = max(stop - self._length, self._start), range(self._num_taps)
        x = normalised(front.reference(self._past.x, start - lags[-1], stop))
        d = normalised(front.received(self._past.d[start:stop], start))
        taps = fit(Excerpts(x[None], d[None], d[None] != 0, lags), lags, steps=_STEPS).h[0]
        energy = np.cumsum(power(x[lags[-1] :]))
        middle = start + int(energy.searchsorted(energy[-1] / 2))
        return _Response(middle, float(front.delay_at(middle)), taps, welch(x, _BANDS))
