# SPDX-License-Identifier: GPL-3.0-or-later
"""The diffuse part: dense taps w, and a Kalman filter that updates them once a block.

With X the block's inputs, e its error, P the taps' covariance and N the noise's::

    w += P X^H a,   where   (X P X^H + N) a = e

N is Toeplitz, and follows the error's own colour: so a second talker spoils only the bands and the
blocks in which they speak. Conjugate gradients solve for a. The matrix is nearly Toeplitz, which
gives the preconditioner T, and every product is an FFT.

Two tests of the innovations stand in for the process noise, which no one knows:

- If the error correlates with the *trend*, the recent updates, then P is wrong by that share.
  The output also runs that far ahead along the trend.
- The *trust* is the log-likelihood ratio of these taps against none. They reach the output only
  while it is positive, and start again when it falls to its limit.

Taps are kept conjugated, since time runs backwards in the delay line.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...kernels import convolver, fft, toeplitz
from ...kernels.delay_line import Line
from ...kernels.jit import rare_step, step
from ...kernels.lanes import SINGLES, Planes, conj, get, load, muladd, planes, power, put, real
from ...kernels.vectors import TILE, clear, combine, copy, inner
from ..base import record
from . import uncertainty
from .constants import (
    GAIN_PER_BLOCK,
    CONVERGED,
    LEAST_NOISE_SHARE,
    ITERATIONS,
    NOISE_LAGS,
    NOISE_SMOOTHING,
    RESCALE,
    SHORTEST_BLOCK,
    TREND_SIGMAS,
    TREND_SMOOTHING,
    TRUST_LIMIT,
    TRUST_TO_SPEAK,
    WHITE_FLOOR,
    YOUNG_BLOCKS,
)

_PROFILE_EVERY = 4  # blocks


class Diffuse(NamedTuple):
    scalars: NDArray[Any]
    covariance: uncertainty.Uncertainty
    fir: convolver.Convolver  # makes the output
    lattice: toeplitz.Lattice
    taps: Planes  # these three have a row for each input...
    trend: Planes
    direction: Planes
    response: Planes  # ...and these are their spectra, and those of the inputs
    trend_response: Planes
    direction_response: Planes
    inputs: Planes
    noise: Planes  # its autocorrelation
    noise_spectrum: Planes
    search_spectrum: Planes
    error: Planes  # the rest are signals of one block
    echo: Planes
    drift: Planes
    search: Planes
    solved: Planes
    lags: int
    shortest: int


def new_diffuse(num_taps: int, num_inputs: int, size: int, dtype: np.dtype) -> Diffuse:
    """One that knows nothing, and works with FFTs of this size."""
    scalars = record(
        on=bool,
        audible=bool,
        stale=bool,  # the taps were written from outside, so their spectra are out of date
        prior=float,  # C at the next block; 0 takes it from the error, and -1 keeps it
        block=np.int64,
        elapsed=np.int64,  # of the block
        frame=np.int64,  # of the convolver's frame, which goes on through a hold
        tapered=np.int64,  # the length for which the taper was made
        age=np.int64,
        blocks=np.int64,
        trust=float,
        lead=float,  # how far the output runs ahead along the trend
        along=float,  # leaky sums: the error's correlation with the trend's output...
        trend_energy=float,  # ...that output's energy...
        along_variance=float,  # ...and the first one's variance
        misadjustment=float,  # the taps' share of the innovation, at its recent peak
    )
    bins, frame = size // (1 if dtype.kind == "c" else 2), (size - num_taps) // TILE * TILE
    covariance = uncertainty.new_uncertainty(num_taps, num_inputs, size, bins)
    shortest = min(max(SHORTEST_BLOCK, size // 16), frame)
    scalars["on"], scalars["block"], scalars["misadjustment"] = True, max(TILE, shortest // 8), 1
    return Diffuse(
        scalars,
        covariance,
        convolver.new_convolver(num_taps, num_inputs, frame, dtype),
        toeplitz.new_lattice(frame, dtype),
        *(planes(num_inputs * covariance.row, dtype) for _ in range(3)),
        *(planes(num_inputs * bins, np.complex64) for _ in range(4)),
        planes(NOISE_LAGS + TILE, dtype),
        planes(bins, np.float32),
        planes(bins, np.complex64),
        *(planes(frame + TILE, dtype) for _ in range(5)),
        min(max(num_taps // 8, 16), NOISE_LAGS),
        shortest,
    )


@step
def add_taps(w: Diffuse, line: Line, scale: Any, out: NDArray[Any]) -> None:
    """Add the taps that make the output, times ``scale``, to those in ``out``."""
    for k in range(line.num_inputs if w.scalars[0].audible else 0):
        for i in range(line.num_taps):
            out[np.uintp(k * line.num_taps + i)] += get(w.fir.taps, k * w.fir.row + i) * scale


@rare_step
def _filter(w: Diffuse, plan: fft.Plan, line: Line, response: Planes, count: int) -> None:
    """Add the inputs through these taps to ``plan.spectrum``, and take that to the time domain."""
    bins = w.covariance.bins
    for i in range(0, line.num_inputs * bins, SINGLES):
        at = i & (bins - 1)
        put(
            plan.spectrum,
            at,
            muladd(load(w.inputs, i), conj(load(response, i)), load(plan.spectrum, at)),
        )
    fft.inverse(plan, w.covariance.size, count)


@rare_step
def _output(
    w: Diffuse, plan: fft.Plan, line: Line, at: int, response: Planes, count: int, out: Planes
) -> None:
    """What these taps would have given on the usable samples of the block."""
    clear(plan.spectrum, w.covariance.bins)
    _filter(w, plan, line, response, count)
    copy(plan.time, 0, count, out, 0)
    for i in range(count):
        if line.marks[np.uintp(at + i)]:
            put(out, i, 0.0)


@rare_step
def _spectrum(
    plan: fft.Plan, size: int, correlation: Planes, lags: int, taper: float, out: Planes
) -> None:
    """The power spectrum of an autocorrelation, which falls by ``taper`` a lag."""
    for i in range(lags):
        put(plan.time, i, get(correlation, i) * np.float32((2 - (i == 0)) * (1 - taper * i)))
    zero = np.int64(0)
    fft.forward(plan, size, plan.time, zero, lags, plan.spectrum, zero)
    for i in range(0, size // plan.fold, SINGLES):
        put(out, i, real(load(plan.spectrum, i)))


@rare_step
def _measure_noise(w: Diffuse, plan: fft.Plan, count: int, keep: float) -> None:
    size, zero, lags = fft.size_for(count + w.lags), np.int64(0), min(w.lags, count)
    fft.forward(plan, size, w.error, zero, count, w.search_spectrum, zero)
    fft.correlate(plan, size, w.search_spectrum, zero, w.search_spectrum, zero, lags)
    taper = (count > lags) / lags  # cut off short, it would not be positive definite
    scale = (1 - keep) * max(1 - w.scalars[0].misadjustment, LEAST_NOISE_SHARE)
    for i in range(w.lags):
        share = scale * (1 - taper * i) / count
        latest = (
            get(plan.time, i) * np.float32(share) if i < lags else get(w.noise, i) * np.float32(0)
        )
        put(w.noise, i, get(w.noise, i) * np.float32(keep) + latest)
    _spectrum(plan, w.covariance.size, w.noise, w.lags, 0.0, w.noise_spectrum)


@rare_step
def _precondition(w: Diffuse, plan: fft.Plan, line: Line, count: int) -> int:
    """Factor T, and return its order."""
    u, lags = w.covariance, min(w.lags, count)
    for i in range(0, u.bins, SINGLES):
        expected = load(w.noise_spectrum, i)
        for k in range(i, line.num_inputs * u.bins, u.bins):
            expected = muladd(load(u.spectrum, k), load(u.excitation, k), expected)
        put(plan.spectrum, i, expected)
    fft.inverse(plan, u.size, lags)
    copy(plan.time, 0, lags, w.solved, 0)
    put(w.solved, 0, get(w.solved, 0).real * (1 + WHITE_FLOOR))
    _spectrum(plan, u.size, w.solved, lags, 1 / lags, u.innovation)
    return toeplitz.factor(w.lattice, w.solved, lags, count)


@step
def _weighted(w: Diffuse, a: Planes, b: Planes, count: int) -> float:
    """``Re(a^H T^-1 b)``, from the whitened signals."""
    for i in range(0, count, SINGLES):
        put(w.solved, i, load(a, i) * load(w.lattice.weights, i))
    return inner(w.solved, b, count)


@rare_step
def forget(w: Diffuse, line: Line) -> None:
    """Start again from zero taps."""
    s, u = w.scalars[0], w.covariance
    for array in (w.taps, w.trend):
        clear(array, line.num_inputs * u.row)
    for spectra in (w.response, w.trend_response):
        clear(spectra, line.num_inputs * u.bins)
    s.audible, s.prior, s.misadjustment = False, 0.0, 1.0
    s.trust = s.lead = s.along = s.trend_energy = s.along_variance = 0.0


@rare_step
def _test(w: Diffuse, line: Line, order: int, count: int, freedom: float) -> float:
    """Update the trust and the lead. Return by what factor P is too small."""
    s = w.scalars[0]
    toeplitz.whiten(w.lattice, order, w.error, count, w.search)
    toeplitz.whiten(w.lattice, order, w.echo, count, w.echo)
    toeplitz.whiten(w.lattice, order, w.drift, count, w.drift)
    gain = 2 * _weighted(w, w.echo, w.search, count) + _weighted(w, w.echo, w.echo, count)
    s.trust = min(s.trust + freedom * gain, TRUST_LIMIT)
    s.audible = s.trust > (0 if s.audible else TRUST_TO_SPEAK)
    energy = _weighted(w, w.drift, w.drift, count)
    s.along = TREND_SMOOTHING * s.along + _weighted(w, w.drift, w.search, count)
    s.trend_energy = TREND_SMOOTHING * s.trend_energy + energy
    s.along_variance = TREND_SMOOTHING**2 * s.along_variance + energy / (2 * freedom)
    s.lead = min(max(s.along / (s.trend_energy + TREND_SIGMAS**2 / 2), -0.5), 1.5)
    shrinkage = 1 - TREND_SIGMAS**2 * s.along_variance / s.along**2
    if not shrinkage > 0:
        return 1.0
    factor = min(max(1 + shrinkage * s.along / s.trend_energy, RESCALE[0]), RESCALE[1])
    s.lead = s.along = s.trend_energy = s.along_variance = 0.0
    clear(w.trend, line.num_inputs * w.covariance.row)
    clear(w.trend_response, line.num_inputs * w.covariance.bins)
    return factor


@rare_step
def _apply(w: Diffuse, plan: fft.Plan, line: Line, count: int) -> None:
    """``direction = P X^H search``, and ``plan.time = X direction + N search``."""
    u, zero, length = w.covariance, np.int64(0), line.num_taps
    fft.forward(plan, u.size, w.search, zero, count, w.search_spectrum, zero)
    for k in range(line.num_inputs):
        fft.correlate(plan, u.size, w.inputs, k * u.bins, w.search_spectrum, zero, length)
        for i in range(0, length, SINGLES):
            put(plan.time, i, load(plan.time, i) * load(u.root_profile, k * u.row + i))
        fft.forward(plan, u.size, plan.time, zero, length, plan.spectrum, zero)
        for i in range(0, u.bins, SINGLES):
            put(plan.spectrum, i, load(plan.spectrum, i) * load(u.spectrum, k * u.bins + i))
        fft.inverse(plan, u.size, length)
        for i in range(0, length, SINGLES):
            put(
                w.direction, k * u.row + i, load(plan.time, i) * load(u.root_profile, k * u.row + i)
            )
        fft.forward(plan, u.size, w.direction, k * u.row, length, w.direction_response, k * u.bins)
    floor = WHITE_FLOOR / w.lattice.weights[0]
    for i in range(0, u.bins, SINGLES):
        put(plan.spectrum, i, load(w.search_spectrum, i) * (load(w.noise_spectrum, i) + floor))
    _filter(w, plan, line, w.direction_response, count)


@rare_step
def _solve(w: Diffuse, plan: fft.Plan, line: Line, order: int, count: int) -> None:
    """Conjugate gradients. Each step moves the taps nearer to the exact update."""
    taps, bins = line.num_inputs * w.covariance.row, line.num_inputs * w.covariance.bins
    combine(w.trend, TREND_SMOOTHING, w.trend, 0.0, taps)
    combine(w.trend_response, TREND_SMOOTHING, w.trend_response, 0.0, bins)
    previous = np.inf
    for iteration in range(ITERATIONS):
        toeplitz.whiten(w.lattice, order, w.error, count, w.echo)
        residual = _weighted(w, w.echo, w.echo, count)
        if iteration and residual < CONVERGED * previous:
            return
        toeplitz.solve_whitened(w.lattice, order, w.echo, count, w.solved)
        combine(w.search, residual / previous, w.solved, 1.0, count)
        _apply(w, plan, line, count)
        stride, previous = residual / inner(w.search, plan.time, count), residual
        if not 0 < stride < np.inf:
            return
        combine(w.error, 1.0, plan.time, -stride, count)
        for target in (w.taps, w.trend):
            combine(target, 1.0, w.direction, stride, taps)
        for spectra in (w.response, w.trend_response):
            combine(spectra, 1.0, w.direction_response, stride, bins)


@rare_step
def _take_block(w: Diffuse, plan: fft.Plan, line: Line, at: int, count: int) -> float:
    """Transform the inputs, and find the error of the taps alone. Return the inputs' power."""
    s, u = w.scalars[0], w.covariance
    for k in range(line.num_inputs):
        fft.forward(
            plan,
            u.size,
            line.x,
            k * line.span + at,
            count + line.num_taps - 1,
            w.inputs,
            k * u.bins,
        )
        if s.stale:
            fft.forward(plan, u.size, w.taps, k * u.row, line.num_taps, w.response, k * u.bins)
    if s.stale or s.tapered != count:
        uncertainty.shape_taper(u, line, count)
    s.stale, s.tapered = False, count
    _output(w, plan, line, at, w.response, count, w.echo)
    _output(w, plan, line, at, w.trend_response, count, w.drift)
    copy(line.d, at, count, w.error, 0)
    combine(w.error, 1.0, w.drift if s.audible else w.echo, s.lead if s.audible else -1.0, count)
    return uncertainty.excite(u, plan, line, at, count)


@rare_step
def update(w: Diffuse, plan: fft.Plan, line: Line, at: int, shared: Any) -> None:
    """Learn from the block whose newest sample is at ``at``."""
    s, u, count, inputs = w.scalars[0], w.covariance, w.scalars[0].elapsed, line.num_inputs
    usable = 0
    for i in range(count):
        usable += line.marks[np.uintp(at + i)] == 0
    x_power, error_power = (
        _take_block(w, plan, line, at, count),
        inner(w.error, w.error, count) / count,
    )
    if not (usable and 1e-30 < x_power < np.inf and 1e-30 < error_power < np.inf):
        return
    ceiling = min(shared.ceiling / line.num_taps, 1e30)
    _measure_noise(w, plan, count, NOISE_SMOOTHING * (s.prior < 0))
    if s.prior >= 0:
        uncertainty.rescale(u, inputs, 0.0, s.prior if s.prior else error_power / x_power, ceiling)
    uncertainty.rescale(u, inputs, shared.growth**count if shared.growth else 1.0, 0.0, ceiling)
    s.prior, order = -1, _precondition(w, plan, line, count)
    factor = _test(w, line, order, count, shared.freedom)
    if not s.trust > -TRUST_LIMIT:
        forget(w, line)
        return
    if factor != 1 and not shared.growth:
        if factor > 1:
            uncertainty.inflate(u, w.response, inputs, factor)
        uncertainty.rescale(u, inputs, min(factor, 1.0), 0.0, ceiling)
        order = _precondition(w, plan, line, count)
    _solve(w, plan, line, order, count)
    share = uncertainty.learn(u, inputs, usable / line.num_taps)
    s.misadjustment = max(share, s.misadjustment * (1 - min(count / (8 * line.num_taps), 0.1)))
    s.age, s.blocks = s.age + usable, s.blocks + 1
    if s.blocks % _PROFILE_EVERY == 0 or 8 * count <= w.shortest * 4:
        uncertainty.learn_profile(u, w.taps, line, uncertainty.mean(u, u.spectrum, inputs) + 1e-100)
        s.tapered = 0


@rare_step
def begin_block(w: Diffuse, line: Line) -> None:
    """Let the taps make the output, and choose the next block's length."""
    s = w.scalars[0]
    for i in range(0, line.num_inputs * w.fir.row if s.audible else 0, SINGLES):
        put(w.fir.taps, i, conj(muladd(load(w.trend, i), s.lead, load(w.taps, i))))
    steady = GAIN_PER_BLOCK * line.num_inputs * line.num_taps / max(s.misadjustment, 1e-9)
    block = min(max(steady, w.shortest), max(s.age / YOUNG_BLOCKS, w.shortest / 8, TILE))
    s.block = min(fft.size_for(int(block) + 1) // 2, w.fir.frame)
    s.elapsed = s.frame = 0
