# SPDX-License-Identifier: GPL-3.0-or-later
"""The Kalman update of the diffuse taps from one block.

With X the block's inputs, e its error, P the taps' covariance and N the noise's::

    step = P X^H a,   where   (X P X^H + N) a = e

N is Toeplitz, and follows the error's own colour: so a second talker spoils only the bands and the
blocks in which they speak. Conjugate gradients solve for a. The matrix is nearly Toeplitz, which
gives the preconditioner T, and every product is an FFT.
"""

from typing import NamedTuple

import numpy as np

from ...kernels import fft, toeplitz
from ...kernels.delay_line import Line
from ...kernels.jit import ZERO, rare_step, step
from ...kernels.lanes import SINGLES, Planes, conj, get, load, muladd, planes, put, real
from ...kernels.vectors import TILE, clear, combine, copy, inner
from . import uncertainty
from .constants import CONVERGED, ITERATIONS, NOISE_LAGS, WHITE_FLOOR
from .uncertainty import Uncertainty


class Block(NamedTuple):
    """What one update works on."""

    lattice: toeplitz.Lattice  # of T
    step: Planes  # these have a row of taps for each input...
    direction: Planes
    response: Planes  # ...and these a spectrum
    inputs: Planes
    noise: Planes  # its autocorrelation
    noise_spectrum: Planes
    search_spectrum: Planes
    error: Planes  # the rest are signals
    search: Planes
    solved: Planes
    whitened: Planes
    lags: int  # of N and T


def new_block(u: Uncertainty, num_taps: int, num_inputs: int, frame: int, dtype: np.dtype) -> Block:
    """For up to ``frame`` samples."""
    return Block(
        toeplitz.new_lattice(frame, dtype),
        planes(num_inputs * u.row, dtype),
        planes(num_inputs * u.row, dtype),
        planes(num_inputs * u.bins, np.complex64),
        planes(num_inputs * u.bins, np.complex64),
        planes(NOISE_LAGS + TILE, dtype),
        planes(u.bins, np.float32),
        planes(u.bins, np.complex64),
        planes(frame + TILE, dtype),
        planes(frame + TILE, dtype),
        planes(frame + TILE, dtype),
        planes(frame + TILE, dtype),
        min(max(num_taps // 8, 16), NOISE_LAGS),
    )


@rare_step
def take_inputs(b: Block, u: Uncertainty, plan: fft.Plan, line: Line, at: int, count: int) -> None:
    """Transform x for the ``count`` samples of which the newest is at ``at``."""
    for k in range(line.num_inputs):
        length = count + line.num_taps - 1
        fft.forward(plan, u.size, line.x, k * line.span + at, length, b.inputs, k * u.bins)


@rare_step
def add_output(
    b: Block, u: Uncertainty, plan: fft.Plan, line: Line, taps: Planes, count: int
) -> None:
    """``plan.time = X taps``, plus the signal of ``b.search_spectrum``."""
    for k in range(line.num_inputs):
        fft.forward(plan, u.size, taps, k * u.row, line.num_taps, b.response, k * u.bins)
    for i in range(0, u.bins, SINGLES):
        value = load(b.search_spectrum, i)
        for k in range(i, line.num_inputs * u.bins, u.bins):
            value = muladd(load(b.inputs, k), conj(load(b.response, k)), value)
        put(plan.spectrum, i, value)
    fft.inverse(plan, u.size, count)


@rare_step
def _spectrum(
    plan: fft.Plan, size: int, correlation: Planes, lags: int, taper: float, out: Planes
) -> None:
    """The power spectrum of an autocorrelation, which falls by ``taper`` a lag."""
    for i in range(lags):
        put(plan.time, i, get(correlation, i) * np.float32((2 - (i == 0)) * (1 - taper * i)))
    fft.forward(plan, size, plan.time, ZERO, lags, plan.spectrum, ZERO)
    for i in range(0, size // plan.fold, SINGLES):
        put(out, i, real(load(plan.spectrum, i)))


@rare_step
def measure_noise(
    b: Block, u: Uncertainty, plan: fft.Plan, count: int, keep: float, share: float
) -> None:
    """``N = keep N + (1 - keep) share`` times the error's autocorrelation."""
    size, lags = fft.size_for(count + b.lags), min(b.lags, count)
    fft.forward(plan, size, b.error, ZERO, count, b.search_spectrum, ZERO)
    fft.correlate(plan, size, b.search_spectrum, ZERO, b.search_spectrum, ZERO, lags)
    taper = (count > lags) / lags  # cut off short, it would not be positive definite
    combine(b.noise, keep, b.noise, 0.0, b.lags)
    for i in range(lags):
        weight = np.float32((1 - keep) * share * (1 - taper * i) / count)
        put(b.noise, i, get(b.noise, i) + get(plan.time, i) * weight)
    _spectrum(plan, u.size, b.noise, b.lags, 0.0, b.noise_spectrum)


@rare_step
def precondition(b: Block, u: Uncertainty, plan: fft.Plan, line: Line, count: int) -> int:
    """Factor T, and return its order."""
    lags = min(b.lags, count)
    for i in range(0, u.bins, SINGLES):
        expected = load(b.noise_spectrum, i)
        for k in range(i, line.num_inputs * u.bins, u.bins):
            expected = muladd(load(u.spectrum, k), load(u.excitation, k), expected)
        put(plan.spectrum, i, expected)
    fft.inverse(plan, u.size, lags)
    copy(plan.time, 0, lags, b.solved, 0)
    put(b.solved, 0, get(b.solved, 0).real * (1 + WHITE_FLOOR))
    _spectrum(plan, u.size, b.solved, lags, 1 / lags, u.innovation)
    return toeplitz.factor(b.lattice, b.solved, lags, count)


@step
def weighted(b: Block, one: Planes, other: Planes, count: int) -> float:
    """``Re(one^H T^-1 other)``, from the whitened signals."""
    for i in range(0, count, SINGLES):
        put(b.solved, i, load(one, i) * load(b.lattice.weights, i))
    return inner(b.solved, other, count)


@rare_step
def _apply(b: Block, u: Uncertainty, plan: fft.Plan, line: Line, count: int) -> None:
    """``direction = P X^H search``, and ``plan.time = X direction + N search``."""
    length = line.num_taps
    fft.forward(plan, u.size, b.search, ZERO, count, b.search_spectrum, ZERO)
    for k in range(line.num_inputs):
        fft.correlate(plan, u.size, b.inputs, k * u.bins, b.search_spectrum, ZERO, length)
        uncertainty.times(u, plan, k, length)
        copy(plan.time, 0, length, b.direction, k * u.row)
    floor = WHITE_FLOOR / b.lattice.weights[0]
    for i in range(0, u.bins, SINGLES):
        put(b.search_spectrum, i, load(b.search_spectrum, i) * (load(b.noise_spectrum, i) + floor))
    add_output(b, u, plan, line, b.direction, count)


@rare_step
def solve(b: Block, u: Uncertainty, plan: fft.Plan, line: Line, order: int, count: int) -> None:
    """Find the step by conjugate gradients. Each iteration brings it nearer to the exact one."""
    taps, previous = line.num_inputs * u.row, np.inf
    uncertainty.prepare(u, plan, line.num_inputs)
    clear(b.step, taps)
    for iteration in range(ITERATIONS):
        toeplitz.whiten(b.lattice, order, b.error, count, b.whitened)
        residual = weighted(b, b.whitened, b.whitened, count)
        if iteration and residual < CONVERGED * previous:
            return
        toeplitz.solve_whitened(b.lattice, order, b.whitened, count, b.solved)
        combine(b.search, residual / previous, b.solved, 1.0, count)
        _apply(b, u, plan, line, count)
        stride, previous = residual / inner(b.search, plan.time, count), residual
        if not 0 < stride < np.inf:
            return
        combine(b.error, 1.0, plan.time, -stride, count)
        combine(b.step, 1.0, b.direction, stride, taps)
