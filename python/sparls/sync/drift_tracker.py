# SPDX-License-Identifier: GPL-3.0-or-later
"""Frequency-locked loops for the carrier and the sample clock, driven by a channel estimate.

If the oscillator and the resampler are slightly wrong, the estimate turns and slides:

    H2(f) = H1(f) exp(2j pi (turn - (f - f0) slide))

A line fitted to the phase of H2 conj(H1), weighted by the power that arrives at each f, gives both.
What the line leaves unexplained is noise and fading, which disturb the line about as much. That is
the variance of the measurement, and a Kalman filter for each rate weighs it accordingly.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from .spectra import power, regrid, welch

SHORTEST, LONGEST = 1 << 9, 1 << 16  # samples between measurements: pull-in range against noise
_WANDER = 1e-16 / LONGEST  # a rate's variance grows by this a sample: 0.01 ppm in LONGEST
_JUMP = 6.0  # standard deviations at which a measurement shows that the rate has changed
_REAL, _DOUBTFUL = 4.0, 2.0  # and those at which a rate is corrected, and no longer corrected
_CALM = 0.02  # below this misfit, the channel is still enough for a longer interval
_DECORRELATED = 0.5  # above this misfit, two estimates have too little in common to compare
_CLOCK_PRIOR = 2e-4  # the standard deviation of a clock's drift before it is measured


class Rate:
    """A Kalman filter for one slowly wandering rate, in cycles or samples a sample."""

    def __init__(self, value: float, deviation: float) -> None:
        self.value, self.variance, self._real = value, deviation**2, bool(value)

    @property
    def applied(self) -> float:
        """The rate if it stands out from its uncertainty, and 0 otherwise."""
        return self.value if self._real else 0.0

    def update(self, measured: float, variance: float, span: int) -> bool:
        """Take a measurement over ``span`` samples, and return whether the rate has jumped."""
        self.variance += _WANDER * span
        innovation = measured - self.value
        jumped = innovation**2 > _JUMP**2 * (self.variance + variance)
        self.variance += jumped * innovation**2
        gain = self.variance / (self.variance + variance)
        self.value += gain * innovation
        self.variance *= 1 - gain
        self._real = self.value**2 > (_DOUBTFUL if self._real else _REAL) ** 2 * self.variance
        return jumped


class Motion(NamedTuple):
    """How a channel has moved between two estimates."""

    turn: float  # cycles, at the centre
    slide: float  # samples of added delay
    misfit: float  # the share of the power that those two do not explain
    centre: float  # the mean frequency of the received power, in cycles a sample
    bandwidth: float  # and its standard deviation


def measure_motion(before: np.ndarray, after: np.ndarray, frequencies: np.ndarray) -> Motion | None:
    """Compare two frequency responses, each weighted by the root of the input's spectrum."""
    cross = after * before.conj()
    weights = np.abs(cross)
    total = weights.sum()
    if not 0 < total < math.inf:
        return None
    weights /= total
    centre = weights @ frequencies
    spread = frequencies - centre
    variance = max(weights @ spread**2, 1e-12)
    common = np.angle(cross.sum())
    phases = np.angle(cross * np.exp(-1j * common))
    slope = (weights * spread) @ phases / variance
    fitted = np.vdot(np.exp(1j * slope * spread), cross)
    misfit = 1 - abs(fitted) ** 2 / (power(before).sum() * power(after).sum())
    turn, slide = np.angle(fitted) / (2 * np.pi), -slope / (2 * np.pi)
    return Motion(float(turn), float(slide), float(misfit), float(centre), math.sqrt(variance))


class DriftTracker:
    """Follows the carrier offset and the clock drift that a filter is left to see.

    The owner removes ``carrier.applied`` (cycles a sample) and ``clock.applied`` (samples of delay
    a sample) ahead of the filter, and calls `update` about every ``interval`` samples.
    """

    def __init__(self, num_taps: int) -> None:
        self.carrier, self.clock = Rate(0.0, 0.0), Rate(0.0, _CLOCK_PRIOR)
        self._frequencies = fft.fftfreq(fft.next_fast_len(2 * num_taps))
        self._amplitudes = np.ones(len(self._frequencies))
        self.interval, self._misfit = SHORTEST, 0.0
        self._response: np.ndarray | None = None

    def tune(self, offset: float, span: int) -> None:
        """Take an offset that a search of ``span`` samples found, unless it agrees with the old."""
        resolution = 0.25 / span
        if not self.carrier.variance or abs(offset - self.carrier.value) > resolution:
            self.carrier = Rate(offset, resolution)

    def restart(self, x: np.ndarray, taps: np.ndarray) -> None:
        """Start again from these taps, of an input like x. The rates stay."""
        density = welch(np.nan_to_num(x, nan=0, posinf=0, neginf=0).astype(complex), 256)
        self._amplitudes = np.sqrt(regrid(density, len(self._frequencies)))
        self.interval, self._misfit, self._response = SHORTEST, 0.0, self._weighted(taps)

    def interrupt(self) -> None:
        """Say that the next estimate cannot be compared with the last."""
        self._response = None

    def update(self, taps: np.ndarray, span: int, noise_ratio: float) -> None:
        """Take the taps ``span`` samples after the last, and the noise-to-signal ratio."""
        before, self._response = self._response, self._weighted(taps)
        if before is None:
            return
        motion = measure_motion(before, self._response, self._frequencies)
        if motion is None:
            return
        # A misfit has few degrees of freedom, so one small value proves little. And no estimate
        # from so many samples is better than their noise allows.
        self._misfit += (motion.misfit - self._misfit) / 4
        misfit = max(motion.misfit, self._misfit, 4 * noise_ratio / span, 1e-9)
        jumped = motion.misfit < _DECORRELATED and self._correct(motion, misfit, span)
        if jumped or motion.misfit > max(_DECORRELATED / 4, 256 * noise_ratio / span):
            self.interval = max(self.interval // 2, SHORTEST)
        elif motion.misfit < max(_CALM, 256 * noise_ratio / span):
            self.interval = min(self.interval * 2, LONGEST)

    def _correct(self, motion: Motion, misfit: float, span: int) -> bool:
        variance = misfit / (2 * np.pi * span) ** 2
        drift = self.clock.applied + motion.slide / span
        jumped = self.clock.update(drift, variance / motion.bandwidth**2, span)
        # The part of the slide that the resampler now takes over had turned the centre too.
        taken = self.clock.applied - (drift - motion.slide / span)
        offset = self.carrier.applied + motion.turn / span + motion.centre * taken
        return self.carrier.update(offset, variance, span) or jumped

    def _weighted(self, taps: np.ndarray) -> np.ndarray:
        return self._amplitudes * fft.fft(taps, len(self._frequencies))
