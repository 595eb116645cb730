# SPDX-License-Identifier: GPL-3.0-or-later
"""Takes what two free-running radios add out of the filter's way.

    d[n] = dc + exp(2j pi phase[n]) sum_k h[k] x(n - delay[n] - k) + noise

where ``phase`` grows by ``offset`` a sample, and ``delay`` by ``drift``. It is x that is resampled,
so the noise stays white, and the error keeps the samples of d one for one.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..sync.history import History
from ..sync.oscillator import mix
from ..sync.resampler import resample

REACH = 18  # samples of x on either side of an instant that the resampler reads


@dataclass
class FrontEnd:
    """The corrections at sample ``anchor`` of d, and their rates."""

    anchor: int = 0
    delay: float = 0.0
    drift: float = 0.0
    phase: float = 0.0
    offset: float = 0.0
    dc: complex = 0j

    def delay_at(self, n: int | np.ndarray) -> float | np.ndarray:
        """The delay of tap 0 at sample n of d."""
        return self.delay + self.drift * (n - self.anchor)

    def retune(self, n: int, offset: float, drift: float) -> None:
        """Change the rates from sample n on, with no jump in the phase or the delay."""
        self.delay, self.phase = float(self.delay_at(n)), self._phase_at(n)
        self.anchor, self.offset, self.drift = n, offset, drift

    def needs(self, stop: int) -> int:
        """How many samples of x it takes to reach sample ``stop`` of d."""
        return stop - math.floor(self.delay_at(stop)) + self._resamples * REACH

    def reference(self, x: History, start: int, stop: int) -> np.ndarray:
        """The filter's input for these samples of d."""
        delay = float(self.delay_at(start))
        first = start - math.floor(delay)
        if not self._resamples:  # exact, even for a reference that fills the band
            return x[first : first + stop - start]
        around = x[first - REACH : self.needs(stop)]
        return resample(around, REACH - delay % 1, 1 - self.drift, stop - start)

    def received(self, d: np.ndarray, start: int) -> np.ndarray:
        """d from sample ``start`` on, without its DC and its carrier offset."""
        return mix(d - np.complex64(self.dc), -self.offset, -self._phase_at(start))

    def restore(self, error: np.ndarray, start: int, out: np.ndarray | None = None) -> np.ndarray:
        """The filter's error, turned back into the frame of d."""
        return mix(error, self.offset, self._phase_at(start), out)

    @property
    def _resamples(self) -> bool:
        return bool(self.drift or self.delay % 1)

    def _phase_at(self, n: int) -> float:
        return (self.phase + self.offset * (n - self.anchor)) % 1
