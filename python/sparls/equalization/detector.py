# SPDX-License-Identifier: GPL-3.0-or-later
"""The loop that runs once a symbol: filter, follow the phase, decide, feed back."""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..kernels.jit import kernel, step
from .design import Complex, Design, Real

# Gain of the second-order phase loop. Higher pulls in a larger offset, and adds jitter.
_PHASE_GAIN = 0.03
_FREQUENCY_GAIN = _PHASE_GAIN**2 / 4
# Weight of a symbol in the running error variance, which sets how soft the decisions are.
_ERROR_WEIGHT = 1 / 32
# The chance that a burst starts or ends at a given symbol. Higher notices silence sooner, and
# takes more weak symbols for it.
_SWITCH = 1e-3
# The most power that silence leaves at the output, over the error that the design expects. With no
# limit, a run of one symbol that was once taken for silence would go on passing for it.
_QUIET = 2.0
# A point this many nats less likely than the best is not worth an exponential.
_UNLIKELY = 16.0
# The largest output. It keeps an impulse from overflowing the stream or the loop's state.
_CLIP = 1e3
# The most that one symbol adds to the error variance: that of a guess, which an impulse is.
_WORST_ERROR = 2.0


class Loop(NamedTuple):
    """What one symbol hands to the next."""

    phase: float
    frequency: float  # radians a symbol
    error_var: float
    silence: float  # the probability that nothing was sent


@dataclass(frozen=True)
class Detection:
    """The detector's findings, one for each symbol, and its state after the last."""

    output: Complex
    means: Complex  # the expected value of the symbol: a soft decision
    variances: Real  # how unsure that decision is
    phases: Real
    past: Complex
    loop: Loop

    @property
    def error_var(self) -> float:
        return float(np.mean(np.abs(self.output - self.means) ** 2 + self.variances))


@step
def _dot(a: Complex, b: Complex) -> complex:
    total = 0j
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@step
def _power(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@step
def _decide(
    y: complex, points: Complex, error_var: float, quiet_var: float, silence: float
) -> tuple[complex, float, float]:
    """The symbol's mean and variance given y, and the probability that there was no symbol.

    y is Gaussian around a point with ``error_var``, or around zero with ``quiet_var``.
    """
    nearest = _power(y)
    for point in points:
        nearest = min(nearest, _power(y - point))
    prior = silence * (1 - _SWITCH) + (1 - silence) * _SWITCH
    log_ratio = min(nearest / error_var - _power(y) / quiet_var, _UNLIKELY)
    quiet = prior / (1 - prior) * points.size * error_var / quiet_var * math.exp(log_ratio)
    total, mean, power = quiet, 0j, 0.0
    for point in points:
        cost = (_power(y - point) - nearest) / error_var
        if cost < _UNLIKELY:
            weight = math.exp(-cost)
            total += weight
            mean += weight * point
            power += weight * _power(point)
    mean /= total
    return mean, max(power / total - _power(mean), 0.0), quiet / total


@kernel
def equalize(
    samples: Complex,
    sps: int,
    forward: Complex,
    feedback: Complex,
    least_error_var: float,
    points: Complex,
    known: Complex,
    loop: tuple[float, float, float, float],
    symbols: Complex,
    output: Complex,
    variances: Real,
    phases: Real,
) -> tuple[float, float, float, float]:
    """``symbols`` holds the past, then room for the means of the new symbols."""
    phase, frequency, error_var, silence = loop
    for n in range(output.size):
        now = symbols.size - output.size + n
        y = _dot(forward, samples[n * sps :]) * cmath.exp(-1j * phase)
        y -= _dot(feedback, symbols[now - feedback.size :])
        if _power(y) > _CLIP**2:
            y *= _CLIP / abs(y)
        if n < known.size and not math.isnan(known[n].real):
            mean, variance, silence = known[n], 0.0, 0.0
        else:
            spread = max(error_var, least_error_var)
            quiet_var = min(spread, _QUIET * least_error_var)
            mean, variance, silence = _decide(y, points, spread, quiet_var, silence)
        output[n], symbols[now], variances[n], phases[n] = y, mean, variance, phase

        error_var += _ERROR_WEIGHT * (min(_power(y - mean) + variance, _WORST_ERROR) - error_var)
        lead = min(max((y * mean.conjugate()).imag, -1.0), 1.0)
        frequency += _FREQUENCY_GAIN * lead
        phase += _PHASE_GAIN * lead + frequency
    return phase % (2 * math.pi), frequency, error_var, silence


@cache
def load_kernel() -> Callable[..., Any]:
    """Compile the loop, or fetch it from the cache on disk."""
    z, x = np.zeros(0, complex), np.zeros(0)
    return equalize.entry(z, 1, z, z, 0.0, z, z, (0.0,) * 4, z, z, x, x)


def detect(
    rows: Complex,
    count: int,
    filters: Design,
    points: Complex,
    known: Complex,
    past: Complex,
    loop: Loop,
) -> Detection:
    """Detect ``count`` symbols, of which the first few may be ``known``. NaN there means unknown.

    ``rows`` starts ``span`` rows before the first symbol, and ``past`` is the ``2 * span`` symbols
    before it. A phase is that of the row with the symbol's own index.
    """
    start = len(past) // 2 + filters.first
    samples = rows[start : start + count + len(filters.forward) - 1]
    assert len(samples) == count + len(filters.forward) - 1, "the kernel would read past the end"
    symbols = np.concatenate([past, np.empty(count, complex)])
    output, variances, phases = np.empty(count, complex), np.empty(count), np.empty(count)
    ahead = np.arange(filters.first, filters.first + len(filters.forward))
    turns = np.exp(-1j * loop.frequency * ahead)  # the phase moves on along the filter
    state = load_kernel()(
        samples.ravel(),
        rows.shape[1],
        (filters.forward * turns[:, None]).ravel(),
        filters.feedback,
        filters.error_var,
        points,
        np.ascontiguousarray(known),
        tuple(map(float, loop)),
        symbols,
        output,
        variances,
        phases,
    )
    return Detection(output, symbols[len(past) :], variances, phases, symbols[count:], Loop(*state))
