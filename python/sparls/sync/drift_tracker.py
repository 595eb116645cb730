# SPDX-License-Identifier: GPL-3.0-or-later
"""Frequency-locked loops for the carrier and the sample clock, driven by a channel estimate.

If the oscillator and the resampler are slightly wrong, the estimate turns and slides:

    H2(f) = H1(f) exp(2j pi (turn - (f - f0) slide))

A line fitted to the phase of H2 conj(H1), weighted by the power that arrives at each f, gives both.
What the line leaves unexplained is noise and fading, which disturb the line about as much. That is
the variance of the measurement, and a Kalman filter for each rate weighs it accordingly.

Fading limits that comparison to short spans, in which a clock slides too little to see. But it
leaves the power delay profile in place. So the clock is also measured from how far the mean profile
of one long span stands from that of the last.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from .spectra import power, regrid, vertex, welch

SHORTEST, LONGEST = 1 << 9, 1 << 16  # samples between measurements: pull-in range against noise
_WANDER = 1e-16 / LONGEST  # a rate's variance grows by this a sample: 0.01 ppm in LONGEST
_JUMP = 6.0  # standard deviations at which a measurement shows that the rate has changed
_REAL, _DOUBTFUL = 4.0, 2.0  # and those at which a rate is corrected, and no longer corrected
_MOST_TURN = 0.25  # cycles between two estimates: half a cycle would be ambiguous
_CALM = 0.02  # below this misfit, the channel is still enough for a longer interval
_DECORRELATED = 0.5  # above this misfit, two estimates have too little in common to compare
_SETTLED = 1 << 15  # samples after which short measurements are made only this often, to save time
_KNOWN, _LONG_REST = 3e-7, 1 << 17  # and how often, once the drift is known this well
_PROFILE_SPANS = 1 << 13, 1 << 20  # the first and the longest: an early answer against a fine one
_OVERSAMPLING = 4  # points of a profile for each tap
_LEAST_MISFIT = 0.03  # of two profiles: paths too close to resolve shift one, and leave no misfit
_CLOCK_PRIOR = 2e-4  # the standard deviation of a clock's drift before it is measured


class Rate:
    """A Kalman filter for one slowly wandering rate, in cycles or samples a sample."""

    def __init__(self, value: float, deviation: float) -> None:
        self.value, self.variance, self._real = value, deviation**2, bool(value)

    @property
    def applied(self) -> float:
        """The rate if it stands out from its uncertainty, and 0 otherwise."""
        return self.value if self._real else 0.0

    def doubt(self, measured: float, variance: float) -> bool:
        """Whether a measurement contradicts the rate. If so, the rate becomes that uncertain."""
        square = (measured - self.value) ** 2
        contradicts = bool(square > _JUMP**2 * (self.variance + variance))
        self.variance += contradicts * square
        return contradicts

    def update(self, measured: float, variance: float, span: int) -> bool:
        """Take a measurement over ``span`` samples, and return whether the rate has jumped."""
        self.variance += _WANDER * span
        jumped = self.doubt(measured, variance)
        gain = self.variance / (self.variance + variance)
        self.value += gain * (measured - self.value)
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


def measure_slide(before: np.ndarray, after: np.ndarray, reach: float) -> tuple[float, float]:
    """By how many points, up to ``reach``, a profile has moved; and the misfit that is left.

    Cube roots are compared, so that every path has a say, and not just the one that has faded up.
    """
    before, after = np.cbrt(before), np.cbrt(after)
    correlation = fft.irfft(fft.rfft(after) * fft.rfft(before).conj(), len(after))
    allowed = np.abs(fft.fftfreq(len(after), 1 / len(after))) <= reach
    peak = int(np.argmax(correlation * allowed))
    slide = (vertex(correlation, peak) + len(after) / 2) % len(after) - len(after) / 2
    return slide, 1 - correlation[peak] ** 2 / (before @ before * (after @ after))


class ProfileDrift:
    """Measures a clock's drift from the mean power delay profiles of ever longer spans."""

    def __init__(self) -> None:
        self._span, self._began, self._count = _PROFILE_SPANS[0], 0, 0
        self._sums: Any = 0.0  # of the time, the delay that has been removed, and the profile
        self._last: np.ndarray | None = None
        self.age, self._removed = 0, 0.0

    def advance(self, count: int, drift: float) -> None:
        """Say that so many samples have passed, while the resampler removed this drift."""
        self.age += count
        self._removed += drift * count

    def update(self, response: np.ndarray, clock: Rate, bandwidth: float) -> None:
        """Take the frequency response of now, and correct the clock if a span has ended."""
        padded = np.insert(
            response, len(response) // 2, np.zeros((_OVERSAMPLING - 1) * len(response))
        )
        self._sums = self._sums + np.concatenate(
            [[self.age, self._removed], power(fft.ifft(padded))]
        )
        self._count += 1
        if self.age - self._began < self._span:
            return
        before, after = self._last, self._sums / self._count
        self._last, self._sums, self._count = after, 0.0, 0
        self._began, self._span = self.age, min(self._span * 3 // 2, _PROFILE_SPANS[1])
        if before is None or not (before[2:].any() and after[2:].any()):
            return
        span, taken = after[:2] - before[:2]
        unknown = abs(clock.value - taken / span) + _JUMP * math.sqrt(clock.variance)
        slide, misfit = measure_slide(before[2:], after[2:], _OVERSAMPLING * (unknown * span + 2))
        variance = max(misfit, _LEAST_MISFIT) / (2 * np.pi * bandwidth * span) ** 2
        drift = float((taken + slide / _OVERSAMPLING) / span)
        if clock.doubt(drift, variance):  # more likely a slip than a new rate: the next will tell
            self._last = None
        else:
            clock.update(drift, float(variance), 0)


class DriftTracker:
    """Follows the carrier offset and the clock drift that a filter is left to see.

    The owner removes ``carrier.applied`` (cycles a sample) and ``clock.applied`` (samples of delay
    a sample) ahead of the filter, and calls `update` after about ``interval`` samples each time.
    """

    def __init__(self, num_taps: int) -> None:
        self.carrier, self.clock = Rate(0.0, 0.0), Rate(0.0, _CLOCK_PRIOR)
        self._frequencies = fft.fftfreq(2 * fft.next_fast_len(num_taps))
        self.restart(np.ones(1), np.zeros(num_taps))

    def tune(self, offset: float, span: int) -> None:
        """Take an offset that a search of ``span`` samples found, unless it agrees with the old."""
        resolution = 0.25 / span
        if not self.carrier.variance or abs(offset - self.carrier.value) > resolution:
            self.carrier = Rate(offset, resolution)

    def restart(self, x: np.ndarray, taps: np.ndarray) -> None:
        """Start again from these taps, of an input like x. The rates stay."""
        density = welch(np.nan_to_num(x, nan=0, posinf=0, neginf=0).astype(complex), 256)
        self._amplitudes = np.sqrt(regrid(density, len(self._frequencies)))
        self._response: np.ndarray | None = self._weighted(taps)
        self.interval = self._span = SHORTEST
        self._misfit, self._bandwidth = 0.0, 0.0
        self._profiles = ProfileDrift()

    def interrupt(self) -> None:
        """Say that the next estimate cannot be compared with the last."""
        self._response, self.interval, self._span = None, SHORTEST, SHORTEST

    def can_follow(self, offset: float) -> bool:
        """Take a rough value of the carrier offset that is left, and say if it is within range.

        Two estimates show no whole turn between them, so this may shorten their interval.
        """
        if abs(offset) * self._span > _MOST_TURN:
            self.interrupt()
        return abs(offset) * SHORTEST <= _MOST_TURN

    def update(self, taps: np.ndarray, span: int, noise_ratio: float) -> bool:
        """Take the taps ``span`` samples after the last, and the noise-to-signal ratio.

        Return whether the clock's drift has jumped.
        """
        before, after = self._response, self._weighted(taps)
        profiles, last_span = self._profiles, self._span
        self._profiles.advance(span, self.clock.applied)
        motion = None if before is None else measure_motion(before, after, self._frequencies)
        if motion:
            self._compare(motion, span, noise_ratio)
        if self._bandwidth:
            self._profiles.update(after, self.clock, self._bandwidth)
        rest = _LONG_REST if self.clock.variance < _KNOWN**2 else _SETTLED
        is_steady = motion and self._profiles.age > _SETTLED and self._span <= last_span
        rests = is_steady and 2 * self._span < rest
        self._response, self.interval = (None, rest) if rests else (after, self._span)
        return self._profiles is not profiles

    def _compare(self, motion: Motion, span: int, noise_ratio: float) -> None:
        # A misfit has few degrees of freedom, so one small value proves little. And no estimate
        # from so many samples is better than their noise allows.
        self._misfit += (motion.misfit - self._misfit) / 4
        misfit = max(motion.misfit, self._misfit, 4 * noise_ratio / span, 1e-9)
        jumped = motion.misfit < _DECORRELATED and self._correct(motion, misfit, span)
        self._bandwidth, noise = motion.bandwidth, len(self._frequencies) * noise_ratio / span
        if jumped or motion.misfit > max(_DECORRELATED / 4, noise):
            self._span = max(self._span // 2, SHORTEST)
        elif motion.misfit < max(_CALM, noise):
            self._span = min(self._span * 2, LONGEST)

    def _correct(self, motion: Motion, misfit: float, span: int) -> bool:
        """Update both rates, and return whether either has jumped."""
        variance, drift = misfit / (2 * np.pi * span) ** 2, self.clock.applied
        jumped = self.clock.update(
            drift + motion.slide / span, variance / motion.bandwidth**2, span
        )
        if jumped:
            self._profiles = ProfileDrift()
        # The part of the slide that the resampler now takes over had turned the centre too.
        taken = motion.centre * (self.clock.applied - drift)
        offset = self.carrier.applied + motion.turn / span + taken
        return self.carrier.update(offset, variance, span) or jumped

    def _weighted(self, taps: np.ndarray) -> np.ndarray:
        return self._amplitudes * fft.fft(taps, len(self._frequencies))
