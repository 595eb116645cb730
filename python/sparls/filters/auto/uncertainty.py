# SPDX-License-Identifier: GPL-3.0-or-later
"""The covariance of the diffuse taps, as a power delay profile D times a spectrum C::

    P = D^(1/2) C D^(1/2)

C says in which bands the taps are still unknown. D, whose mean is 1, says at which delays there
is anything to know. Both are diagonal, each in its own domain, so P costs two FFTs to apply.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...kernels import fft
from ...kernels.delay_line import Line, abs2
from ...kernels.jit import rare_step, step
from ...kernels.lanes import (
    PADDING,
    SINGLES,
    Planes,
    get,
    larger,
    load,
    muladd,
    padded,
    planes,
    power,
    put,
    total,
    zeros,
)
from .constants import PROFILE_CELLS, PROFILE_DECAY, PROFILE_FLOOR


class Uncertainty(NamedTuple):
    """All but the last two arrays have a row for each input."""

    spectrum: Planes  # C
    root_profile: Planes  # D^(1/2)
    prior_profile: Planes
    taper: Planes  # the root of the mean of D over the taps that each sample of a block meets
    excitation: Planes  # the spectrum of x under that taper
    innovation: Planes  # the spectrum of the error that the model expects
    scratch: Planes
    size: int  # of the FFTs
    bins: int
    row: int  # of the taps


def new_uncertainty(num_taps: int, num_inputs: int, size: int, bins: int) -> Uncertainty:
    """For a channel whose power decays along the filter."""
    row = padded(num_taps) + PADDING
    lengths = [num_inputs * n for n in (bins, row, row, size, bins)]
    u = Uncertainty(*(planes(n, np.float32) for n in (*lengths, bins, size)), size, bins, row)
    decay = np.exp(-PROFILE_DECAY * np.arange(num_taps) / max(num_taps, 256))
    set_profile(u, np.tile(decay, (num_inputs, 1)))
    return u


def set_profile(u: Uncertainty, profile: NDArray[Any]) -> None:
    """Expect power as in ``profile``, of the shape (num_inputs, num_taps)."""
    num_inputs, num_taps = profile.shape
    profile = profile / profile.mean()
    for target, values in ((u.prior_profile, profile), (u.root_profile, np.sqrt(profile))):
        target[: num_inputs * u.row].reshape(num_inputs, -1)[:, :num_taps] = values


@rare_step
def _smooth(values: Planes, count: int) -> None:
    """Blur over a cell, by one pole each way."""
    share = np.float32(min(4 * PROFILE_CELLS / count, 0.5))
    mean = np.float32(0)
    for i in range(min(count, int(1 / share))):
        mean += values[i] * share
    for i in range(2 * count):
        at = np.uintp(i if i < count else 2 * count - 1 - i)
        mean += share * (values[at] - mean)
        values[at] = mean


@rare_step
def learn_profile(u: Uncertainty, taps: Planes, line: Line, variance: float) -> None:
    """Set D by the taps' expected power. Its root is what weighs noise against lag best."""
    length, whole = line.num_taps, 0.0
    for k in range(line.num_inputs):
        for i in range(length):
            u.scratch[i] = (
                abs2(get(taps, k * u.row + i)) / variance + u.prior_profile[k * u.row + i]
            )
        _smooth(u.scratch, length)
        for i in range(length):
            u.root_profile[k * u.row + i] = np.sqrt(u.scratch[i])
            whole += u.root_profile[k * u.row + i]
    scale = (1 - PROFILE_FLOOR) * line.num_inputs * length / whole
    for i in range(line.num_inputs * u.row):
        u.root_profile[i] = np.sqrt(u.root_profile[i] * scale + PROFILE_FLOOR * u.prior_profile[i])


@rare_step
def shape_taper(u: Uncertainty, line: Line, count: int) -> None:
    """Call when D, or the block's length, has changed."""
    for k in range(line.num_inputs):
        running = 0.0
        for i in range(count + line.num_taps):
            running += u.root_profile[k * u.row + i] ** 2 if i < line.num_taps else 0.0
            running -= u.root_profile[k * u.row + i - count] ** 2 if i >= count else 0.0
            u.taper[k * u.size + i] = np.sqrt(np.float32(max(running, 0.0) / count))


@rare_step
def excite(u: Uncertainty, plan: fft.Plan, line: Line, at: int, count: int) -> float:
    """Measure the spectrum of x as the uncertain taps meet it, and return its power."""
    result = zeros(u.excitation)
    for k in range(line.num_inputs):
        for i in range(0, count + line.num_taps, SINGLES):
            put(plan.time, i, load(line.x, k * line.span + at + i) * load(u.taper, k * u.size + i))
        zero = np.int64(0)
        fft.forward(plan, u.size, plan.time, zero, count + line.num_taps - 1, plan.spectrum, zero)
        for i in range(0, u.bins, SINGLES):
            put(u.excitation, k * u.bins + i, power(load(plan.spectrum, i)))
            result = muladd(power(load(plan.spectrum, i)), 1 / u.bins, result)
    return float(total(result))


@rare_step
def rescale(u: Uncertainty, inputs: int, keep: float, add: float, ceiling: float) -> None:
    """``C = min(keep C + add, ceiling)``."""
    for i in range(0, inputs * u.bins, SINGLES):
        put(u.spectrum, i, larger(muladd(load(u.spectrum, i), -keep, -add), -ceiling) * -1.0)


@rare_step
def mean(u: Uncertainty, values: Planes, inputs: int) -> float:
    """Of a spectrum for each input, with each bin weighted by what it can teach."""
    weights = sums = zeros(values)
    for i in range(0, inputs * u.bins, SINGLES):
        weight = load(u.excitation, i) / load(u.innovation, i & (u.bins - 1))
        weights, sums = weights + weight, muladd(weight, load(values, i), sums)
    return float(total(sums)) / float(total(weights))


@rare_step
def inflate(u: Uncertainty, response: Planes, inputs: int, factor: float) -> None:
    """Raise the mean of C by ``factor``, most in the bands where the ``response`` is strong."""
    added = (factor - 1) * mean(u, u.spectrum, inputs) / inputs
    for k in range(0, inputs * u.bins, u.bins):
        whole = 1e-100
        for i in range(u.bins):
            u.scratch[i] = abs2(get(response, k + i))
        _smooth(u.scratch, u.bins)
        weights = 1e-100
        for i in range(u.bins):
            weight = u.excitation[k + i] / u.innovation[i]
            whole, weights = whole + weight * u.scratch[i], weights + weight
        for i in range(u.bins):
            u.spectrum[k + i] += added * inputs * (u.scratch[i] * weights / whole + 0.5) / 1.5


@rare_step
def learn(u: Uncertainty, inputs: int, share: float) -> float:
    """Shrink C by a block of ``share`` times the filter's length.

    Return how much of the innovation's spectrum is the taps' error, in the bands that matter.
    """
    weights = sums = zeros(u.spectrum)
    for i in range(0, inputs * u.bins, SINGLES):
        weight = load(u.excitation, i) / load(u.innovation, i & (u.bins - 1))
        gain = load(u.spectrum, i) * weight
        put(u.spectrum, i, load(u.spectrum, i) / muladd(gain, share, 1.0))
        weights, sums = weights + load(u.excitation, i), muladd(gain, load(u.excitation, i), sums)
    return inputs * float(total(sums)) / float(total(weights))
