# SPDX-License-Identifier: GPL-3.0-or-later
"""The covariance P of the diffuse taps, as a power delay profile D and a spectrum C.

C says in which bands the taps are still unknown. D, whose mean is 1, says at which delays there
is anything to know. With C as a circular convolution, which costs two FFTs::

    P = D^(1/2) C D^(1/2)

In a short filter, D and the two ends would spill the large C of the empty bands into the band of
x. There P is ``L^H D L``, where the lattice L factors the inverse of the Toeplitz matrix of 1 / C.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...kernels import fft, toeplitz
from ...kernels.delay_line import Line, abs2
from ...kernels.jit import ZERO, rare_step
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
from ...kernels.vectors import copy
from .constants import (
    EMPTY_TAP,
    LATTICE_ORDER,
    PROFILE_CELLS,
    PROFILE_DECAY,
    PROFILE_FLOOR,
    PROFILE_WEIGHT,
    SHORT_FILTER,
    WEAK_CREDIT,
)

_CONDITION = 1e-5  # added to 1 / C, relative to its mean: the limit of single precision


class Uncertainty(NamedTuple):
    """The first six arrays have a row for each input."""

    spectrum: Planes  # C
    root_profile: Planes  # D^(1/2)
    prior_profile: Planes
    taper: Planes  # the root of the mean of D over the taps that each sample of a block meets
    excitation: Planes  # the spectrum of x under that taper
    information: Planes  # the autocorrelation of 1 / C
    innovation: Planes  # the spectrum of the error that the model expects
    scratch: Planes
    whitened: Planes
    lattice: toeplitz.Lattice
    lags: int  # of the lattice; 0 in a long filter
    size: int  # of the FFTs
    bins: int
    row: int  # of the taps


def new_uncertainty(num_taps: int, num_inputs: int, size: int, dtype: np.dtype) -> Uncertainty:
    """For a channel whose power decays along the filter."""
    row, bins = padded(num_taps) + PADDING, size // (1 if dtype.kind == "c" else 2)
    u = Uncertainty(
        planes(num_inputs * bins, np.float32),
        planes(num_inputs * row, np.float32),
        planes(num_inputs * row, np.float32),
        planes(num_inputs * size, np.float32),
        planes(num_inputs * bins, np.float32),
        planes(num_inputs * row, dtype),
        planes(bins, np.float32),
        planes(size, np.float32),
        planes(row, dtype),
        toeplitz.new_lattice(num_taps, dtype),
        min(num_taps, LATTICE_ORDER) if num_taps <= SHORT_FILTER else 0,
        size,
        bins,
        row,
    )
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
def prepare(u: Uncertainty, plan: fft.Plan, inputs: int) -> None:
    """Call when C has changed, before :func:`times`."""
    for k in range(inputs if u.lags else 0):
        for i in range(0, u.bins, SINGLES):
            put(plan.spectrum, i, 1.0 / larger(load(u.spectrum, k * u.bins + i), 1e-32))
        fft.inverse(plan, u.size, u.lags)
        put(plan.time, 0, get(plan.time, 0).real * (1 + _CONDITION))
        copy(plan.time, 0, u.lags, u.information, k * u.row)


@rare_step
def _weigh(values: Planes, weights: Planes, at: int, count: int) -> None:
    for i in range(0, count, SINGLES):
        put(values, i, load(values, i) * load(weights, at + i))


@rare_step
def times(u: Uncertainty, plan: fft.Plan, k: int, count: int) -> None:
    """Multiply the ``count`` numbers in ``plan.time`` by P, for input k."""
    if u.lags:
        copy(u.information, k * u.row, u.lags, u.whitened, 0)
        order = toeplitz.factor(u.lattice, u.whitened, u.lags, count)
        toeplitz.whiten(u.lattice, order, plan.time, count, u.whitened)
        for _ in range(2):
            _weigh(u.whitened, u.root_profile, k * u.row, count)
        toeplitz.solve_whitened(u.lattice, order, u.whitened, count, plan.time)
    else:
        _weigh(plan.time, u.root_profile, k * u.row, count)
        fft.forward(plan, u.size, plan.time, ZERO, count, plan.spectrum, ZERO)
        _weigh(plan.spectrum, u.spectrum, k * u.bins, u.bins)
        fft.inverse(plan, u.size, count)
        _weigh(plan.time, u.root_profile, k * u.row, count)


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
def learn_profile(u: Uncertainty, taps: Planes, line: Line, steady: bool, share: float) -> None:
    """Set D by each tap's expected power over its variance.

    Its square root weighs noise against lag best, and its fourth root does for taps with a slope.
    Data teach all delays alike, so D counts only for the ``share`` of P that is not from them.
    """
    length, whole = line.num_taps, 0.0
    variance = mean(u, u.spectrum, line.num_inputs) + 1e-100
    for at in range(0, line.num_inputs * u.row, u.row):
        for i in range(length):
            u.scratch[i] = abs2(get(taps, at + i)) / variance + u.prior_profile[at + i]
        _smooth(u.scratch, length)
        for i in range(length):
            ratio, root = u.scratch[i], np.sqrt(u.scratch[i])
            u.root_profile[at + i] = np.sqrt(root) * ratio / (ratio + EMPTY_TAP) if steady else root
            whole += u.root_profile[at + i]
    scale = (1 - PROFILE_FLOOR) * line.num_inputs * length / whole
    weight = min(PROFILE_WEIGHT * share, 1.0) if steady else 1.0
    for i in range(line.num_inputs * u.row):
        learned = u.root_profile[i] * scale + PROFILE_FLOOR * u.prior_profile[i]
        u.root_profile[i] = np.sqrt(weight * learned + 1 - weight)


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
        fft.forward(plan, u.size, plan.time, ZERO, count + line.num_taps - 1, plan.spectrum, ZERO)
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
def match(u: Uncertainty, inputs: int, errors: Planes, share: float, ceiling: float) -> None:
    """Set C so that in each band the taps account for this share of the errors' spectrum."""
    for i in range(0, inputs * u.bins, SINGLES):
        information = load(u.excitation, i) / larger(load(errors, i & (u.bins - 1)), 1e-35)
        put(u.spectrum, i, 1.0 / muladd(information, inputs / share, 1 / ceiling))


@rare_step
def error_power(u: Uncertainty, inputs: int) -> float:
    """How much of the error's power the taps should cause, if C is right."""
    result = zeros(u.spectrum)
    for i in range(0, inputs * u.bins, SINGLES):
        result = muladd(load(u.spectrum, i), load(u.excitation, i), result)
    return float(total(result)) / u.bins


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
    added = (factor - 1) * mean(u, u.spectrum, inputs)
    for k in range(0, inputs * u.bins, u.bins):
        for i in range(u.bins):
            u.scratch[i] = abs2(get(response, k + i))
        _smooth(u.scratch, u.bins)
        whole = weights = 1e-100
        for i in range(u.bins):
            weight = u.excitation[k + i] / u.innovation[i]
            whole, weights = whole + weight * u.scratch[i], weights + weight
        for i in range(u.bins):
            u.spectrum[k + i] += added * (u.scratch[i] * weights / whole + 0.5) / 1.5


@rare_step
def learn(u: Uncertainty, inputs: int, share: float, weak: float) -> float:
    """Shrink C by a block of ``share`` times the filter's length.

    Bands with less power than ``weak`` get less credit. Their power comes in bursts, as at the
    edges of OFDM symbols, from which the step learns less than a steady spectrum would teach.

    Return how much of the innovation's spectrum is the taps' error, in the bands that matter.
    """
    weights = sums = zeros(u.spectrum)
    for i in range(0, inputs * u.bins, SINGLES):
        excitation = load(u.excitation, i)
        gain = load(u.spectrum, i) * (excitation / load(u.innovation, i & (u.bins - 1)))
        credit = (excitation + weak * WEAK_CREDIT) / (excitation + (weak + 1e-35))
        put(u.spectrum, i, load(u.spectrum, i) / muladd(gain * credit, share, 1.0))
        weights, sums = weights + excitation, muladd(gain, excitation, sums)
    return inputs * float(total(sums)) / float(total(weights))
