# SPDX-License-Identifier: GPL-3.0-or-later
"""The diffuse part: dense taps w with a slope v, which a Kalman filter moves once a block::

    w += step + momentum v;   v += rate (that move - v)

`block_update` finds the step. No one knows the process noise, so three tests of the innovations
stand in for it:

- If the error correlates with the *trend*, the recent steps, then the covariance P is wrong by
  that share. The output also runs that far ahead along the trend.
- If the steps correlate with the slope, the momentum is too low.
- The *trust* is the log-likelihood ratio of these taps against none. They reach the output only
  while it is positive, and start again when it falls to its limit.

Speech leaves each band unobserved for long stretches, in which a slope would carry it away. So
only a *steady* input gets momentum, and a long memory in the tests and for the noise.

Taps are kept conjugated, since time runs backwards in the delay line.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...kernels import convolver, fft, toeplitz
from ...kernels.delay_line import Line
from ...kernels.jit import rare_step, step
from ...kernels.lanes import SINGLES, Planes, conj, get, larger, load, muladd, planes, power, put
from ...kernels.vectors import TILE, clear, combine, copy, inner
from ..base import record
from . import block_update, uncertainty
from .constants import (
    GAIN_PER_BLOCK,
    LOST,
    MOMENTUM_STEP,
    MOST_DOUBT,
    MOST_MOMENTUM,
    NOISE_SHARE,
    NOISE_SMOOTHING,
    PAUSE,
    RESCALE,
    SETTLED,
    SHORTEST_BLOCK,
    TREND_RATE,
    TREND_SIGMAS,
    TREND_SMOOTHING,
    TRUST_LIMIT,
    TRUST_TO_SPEAK,
    WEAK_BAND,
    YOUNG_BLOCKS,
)

_PROFILE_EVERY = 4  # blocks


class Diffuse(NamedTuple):
    scalars: NDArray[Any]
    covariance: uncertainty.Uncertainty
    block: block_update.Block
    fir: convolver.Convolver  # makes the output
    taps: Planes  # these three have a row for each input
    trend: Planes
    slope: Planes
    echo: Planes  # the block's output, from the taps...
    drift: Planes  # ...and from the trend
    shortest: int


def new_diffuse(num_taps: int, num_inputs: int, dtype: np.dtype) -> Diffuse:
    """One that knows nothing."""
    scalars = record(
        on=bool,
        audible=bool,
        steady=bool,  # the inputs' spectrum holds
        faint=bool,  # the snapshots have measured how weak it is, and it has not yet been audible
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
        momentum=float,
        slope_energy=float,
        prior_share=float,  # of P, that comes from the prior or the process noise, not from data
        misadjustment=float,  # the taps' share of the innovation, at its recent peak
    )
    size = fft.power_of_two(num_taps + max(num_taps // 2, 2 * SHORTEST_BLOCK))
    frame = (size - num_taps) // TILE * TILE
    u = uncertainty.new_uncertainty(num_taps, num_inputs, size, dtype)
    shortest = min(max(SHORTEST_BLOCK, size // 16), frame)
    scalars["on"], scalars["block"], scalars["misadjustment"] = True, max(TILE, shortest // 8), 1
    return Diffuse(
        scalars,
        u,
        block_update.new_block(u, num_taps, num_inputs, frame, dtype),
        convolver.new_convolver(num_taps, num_inputs, frame, dtype),
        planes(num_inputs * u.row, dtype),
        planes(num_inputs * u.row, dtype),
        planes(num_inputs * u.row, dtype),
        planes(frame + TILE, dtype),
        planes(frame + TILE, dtype),
        shortest,
    )


@step
def add_taps(w: Diffuse, line: Line, scale: Any, out: NDArray[Any]) -> None:
    """Add the taps that make the output, times ``scale``, to those in ``out``."""
    for k in range(line.num_inputs if w.scalars[0].audible else 0):
        for i in range(line.num_taps):
            out[np.uintp(k * line.num_taps + i)] += get(w.fir.taps, k * w.fir.row + i) * scale


@rare_step
def _output(w: Diffuse, plan: fft.Plan, line: Line, at: int, taps: Planes, out: Planes) -> None:
    """What these taps would have given on the usable samples of the block."""
    count = w.scalars[0].elapsed
    clear(w.block.search_spectrum, w.covariance.bins)
    block_update.add_output(w.block, w.covariance, plan, line, taps, count)
    copy(plan.time, 0, count, out, 0)
    for i in range(count):
        if line.marks[np.uintp(at + i)]:
            put(out, i, 0.0)


@rare_step
def _take_block(w: Diffuse, plan: fft.Plan, line: Line, at: int, count: int) -> float:
    """Transform the inputs, and find the error of the taps alone. Return the inputs' power."""
    s, u, error = w.scalars[0], w.covariance, w.block.error
    block_update.take_inputs(w.block, u, plan, line, at, count)
    if s.tapered != count:
        uncertainty.shape_taper(u, line, count)
    s.tapered = count
    _output(w, plan, line, at, w.trend, w.drift)
    _output(w, plan, line, at, w.taps, w.echo)  # last, so that the block keeps their response
    copy(line.d, at, count, error, 0)
    combine(error, 1.0, w.drift if s.audible else w.echo, s.lead if s.audible else -1.0, count)
    return uncertainty.excite(u, plan, line, at, count)


@rare_step
def _clear_trend(w: Diffuse, line: Line) -> None:
    s = w.scalars[0]
    s.lead = s.along = s.trend_energy = s.along_variance = 0.0
    clear(w.trend, line.num_inputs * w.covariance.row)


@rare_step
def _forget(w: Diffuse, line: Line) -> None:
    """Start again from zero taps."""
    s = w.scalars[0]
    for array in (w.taps, w.slope):
        clear(array, line.num_inputs * w.covariance.row)
    _clear_trend(w, line)
    s.audible, s.trust, s.momentum = False, 0.0, 0.0
    if not s.faint:
        s.prior, s.misadjustment = 0.0, 1.0


@rare_step
def _test(w: Diffuse, line: Line, order: int, count: int, freedom: float, keep: float) -> float:
    """Update the trust and the lead. Return by what factor P is too small."""
    s, b, weighted = w.scalars[0], w.block, block_update.weighted
    toeplitz.whiten(b.lattice, order, b.error, count, b.whitened)
    toeplitz.whiten(b.lattice, order, w.echo, count, w.echo)
    toeplitz.whiten(b.lattice, order, w.drift, count, w.drift)
    gain = 2 * weighted(b, w.echo, b.whitened, count) + weighted(b, w.echo, w.echo, count)
    s.trust = min(s.trust + freedom * gain, TRUST_LIMIT)
    s.audible = s.trust > (0 if s.audible else TRUST_TO_SPEAK)
    s.faint &= not s.audible
    energy = weighted(b, w.drift, w.drift, count)
    s.along = keep * s.along + weighted(b, w.drift, b.whitened, count)
    s.trend_energy = keep * s.trend_energy + energy
    s.along_variance = keep**2 * s.along_variance + energy / (2 * freedom)
    s.lead = min(max(s.along / (s.trend_energy + TREND_SIGMAS**2 / 2), -0.5), 1.5)
    shrinkage = 1 - TREND_SIGMAS**2 * s.along_variance / s.along**2
    if not shrinkage > 0:
        return 1.0
    factor = min(max(1 + shrinkage * s.along / s.trend_energy, RESCALE[0]), RESCALE[1])
    _clear_trend(w, line)
    return float(factor)


@rare_step
def _move(w: Diffuse, line: Line, count: int, kalman_gain: float, keep: float) -> None:
    """Take the step, and carry the taps along their slope to the next block."""
    s, move, taps = w.scalars[0], w.block.step, line.num_inputs * w.covariance.row
    combine(w.trend, keep, move, 1.0, taps)
    rate = min(kalman_gain, 0.25)
    s.slope_energy += rate * (inner(w.slope, w.slope, taps) - s.slope_energy)
    agreement = inner(w.slope, move, taps) / count / (s.slope_energy + 1e-100)
    s.momentum += MOMENTUM_STEP * rate * agreement
    may_coast = s.steady and s.misadjustment < LOST
    s.momentum = min(s.momentum, MOST_MOMENTUM) if may_coast and s.momentum > 0 else 0.0
    combine(move, 1.0, w.slope, s.momentum * count, taps)
    combine(w.taps, 1.0, move, 1.0, taps)
    for i in range(0, taps, SINGLES):  # each tap's rate is its own Kalman gain
        pull = larger(power(load(w.covariance.root_profile, i)) * -rate, -0.5)
        slope = load(w.slope, i)
        put(w.slope, i, muladd(muladd(load(move, i), -1 / count, slope), pull, slope))


@step
def _start(w: Diffuse, inputs: int, most: float, noise_share: float, ceiling: float) -> None:
    """Set P for a new start. ``most`` is the C that would account for the whole error."""
    s, u = w.scalars[0], w.covariance
    if s.steady and (s.prior or s.audible):
        share = s.prior / most if s.prior else 1.0
        uncertainty.match(u, inputs, w.block.noise_spectrum, share / noise_share, ceiling)
    else:
        uncertainty.rescale(u, inputs, 0.0, s.prior if s.prior else most, ceiling)
    s.prior, s.prior_share = -1, 1


@rare_step
def update(w: Diffuse, plan: fft.Plan, line: Line, at: int, shared: Any) -> None:
    """Learn from the block whose newest sample is at ``at``."""
    s, u, b, inputs = w.scalars[0], w.covariance, w.block, line.num_inputs
    count, size, usable = s.elapsed, inputs * line.num_taps, 0
    for i in range(count):
        usable += line.marks[np.uintp(at + i)] == 0
    x_power = _take_block(w, plan, line, at, count)
    error_power = inner(b.error, b.error, count) / count
    if not (usable and 1e-30 < x_power < np.inf and 1e-30 < error_power < np.inf):
        return
    ceiling = min(shared.ceiling / line.num_taps, 1e30)
    is_settled = s.steady and s.misadjustment < SETTLED
    if is_settled and PAUSE * ceiling * x_power < error_power:  # only hum could be learned
        return
    unexplained = np.sqrt(error_power / (error_power + inner(w.echo, w.echo, count) / count))
    noise_share = max(1 - s.misadjustment, NOISE_SHARE[0] + NOISE_SHARE[1] * unexplained)
    smoothing = NOISE_SMOOTHING[np.intp(is_settled)] * (s.prior < 0)
    block_update.measure_noise(b, u, plan, count, smoothing, noise_share)
    if s.prior >= 0:
        _start(w, inputs, error_power / x_power, noise_share, ceiling)
    growth = shared.growth**count if shared.growth else 1.0
    if s.steady and not is_settled:  # the taps cannot cause much more error than there is
        growth = min(growth, MOST_DOUBT * error_power / uncertainty.error_power(u, inputs))
    uncertainty.rescale(u, inputs, growth, 0.0, ceiling)
    order = block_update.precondition(b, u, plan, line, count)
    keep = max(TREND_SMOOTHING, s.steady - TREND_RATE * count * s.misadjustment / size)
    factor = _test(w, line, order, count, shared.freedom, keep)
    if not s.trust > -TRUST_LIMIT:
        _forget(w, line)
        return
    if factor != 1 and not shared.growth:
        if factor > 1:
            s.prior_share = (s.prior_share + factor - 1) / factor
            uncertainty.inflate(u, b.response, inputs, factor)
        uncertainty.rescale(u, inputs, min(factor, 1.0), 0.0, ceiling)
        order = block_update.precondition(b, u, plan, line, count)
    block_update.solve(b, u, plan, line, order, count)
    weak = WEAK_BAND * x_power / inputs if is_settled else 0.0
    share = uncertainty.learn(u, inputs, usable / line.num_taps, weak)
    _move(w, line, count, share * count / size, keep)
    s.misadjustment = max(share, s.misadjustment * (1 - min(count / (8 * line.num_taps), 0.1)))
    s.prior_share /= 1 + (0 if shared.growth else share * usable / size)
    s.age, s.blocks = s.age + usable, s.blocks + 1
    if s.blocks % _PROFILE_EVERY == 0 or 2 * count <= w.shortest:
        uncertainty.learn_profile(u, w.taps, line, s.steady, s.prior_share)
        s.tapered = 0


@rare_step
def begin_block(w: Diffuse, line: Line) -> None:
    """Let the taps make the output, and choose the next block's length."""
    s = w.scalars[0]
    for i in range(0, line.num_inputs * w.fir.row if s.audible else 0, SINGLES):
        put(w.fir.taps, i, conj(muladd(load(w.trend, i), s.lead, load(w.taps, i))))
    allowed = GAIN_PER_BLOCK[np.intp(s.steady)] * line.num_inputs * line.num_taps
    longest = max(allowed / max(s.misadjustment, 1e-9), w.shortest)
    block = min(longest, max(s.age / YOUNG_BLOCKS, w.shortest / 8, TILE))
    s.block = min(fft.size_for(int(block) + 1) // 2, w.fir.frame)
    s.elapsed = s.frame = 0
