# SPDX-License-Identifier: GPL-3.0-or-later
"""The fine clock drift, and the fraction of a sample by which REF is moved."""

from dataclasses import replace

import numpy as np
from scipy import fft

from ...analysis import fading
from ...analysis.least_squares import Fit, fit
from ...sync.clock_fit import fading_drift, grid_minimum
from ...sync.line_fit import SURE, parallel_lines, significant_steps
from ...sync.spectra import regrid, welch
from .alignment import Alignment

_STEPS = 5  # of Newton's method
_GAIN = 0.002  # the share of the residual that a drift must remove
_PASSES = 1.5  # over its band that REF must make; in one sweep a drift is part of the response
_TIDIER = 1.15  # by how much a fractional delay must lower the taps' summed magnitudes


def with_drift(alignment: Alignment, drift: float) -> Alignment:
    """The alignment with another drift, and the same delays at the middle."""
    middle = (alignment.segments[0].start + alignment.segments[-1].stop) / 2
    change = (alignment.drift - drift) * middle
    parts = [replace(part, delay=part.delay + change) for part in alignment.segments]
    return replace(alignment, segments=parts, drift=drift)


def refine_still(alignment: Alignment, found: Fit) -> Alignment:
    """Fit a line to the timing error against a fixed response. Keep a drift only if it is real."""
    span = alignment.segments[-1].stop - alignment.segments[0].start
    if span < _PASSES * alignment.span:
        return alignment
    for _ in range(_STEPS):
        data = alignment.sample(found.lags)
        found = fit(data, found.lags, found)
        delays, weights, _, _ = fading.timing(data, found)
        each = len(delays) // len(data.d)
        times = data.starts[:, None] + (np.arange(each) + 0.5) * (data.d.shape[1] // each)
        step, shifts, error, doubts = parallel_lines(
            times.ravel(), delays, weights, np.repeat(data.segments, each)
        )
        if np.isinf(error):
            return alignment
        levels = np.cumsum(np.append(0, significant_steps(shifts, doubts)))
        shifts = levels + np.average(shifts - levels, weights=1 / (doubts**2 + 1e-30))
        parts = [
            replace(p, delay=p.delay + s) for p, s in zip(alignment.segments, shifts, strict=True)
        ]
        alignment = replace(alignment, segments=parts, drift=alignment.drift + step)
        if abs(step) < max(error, 1e-3 / span):
            break
    without = with_drift(alignment, 0.0)
    if abs(alignment.drift) < max(SURE * error, 0.004 / span):
        return without
    # On a sweep, a drift is one more way to write the same response.
    left = fit(without.sample(found.lags), found.lags, found).noise_in_band
    return without if left < (1 + _GAIN) * found.noise_in_band else alignment


def refine_fading(alignment: Alignment, found: Fit) -> Alignment:
    """Find the drift at which the responses of all excerpts share the fewest paths."""
    alignment = settle_grid(alignment, found, whole=True)
    data = alignment.sample(found.lags)
    own = data.mask.mean(axis=1) > 0.9
    starts, rows = data.starts[own], data.rows(own)
    if len(starts) < 4:
        return alignment
    found, spectrum = fit(rows, found.lags, each_row=True), welch(rows.x, 64)
    size = fft.next_fast_len(len(found.lags) + 32)
    edge = np.clip(16 * (0.5 - np.abs(fft.fftfreq(size))), 0, 1)  # where a delay is ill defined
    responses = fft.fft(found.h, size) * np.sqrt(regrid(spectrum, size) / size) * edge
    noise = found.noise_var * len(found.lags) / data.d.shape[1]
    resolution = spectrum.max() / spectrum.mean()
    reach = max(resolution, 2) / (starts[-1] - starts[0])
    return with_drift(
        alignment, alignment.drift + fading_drift(responses, starts, noise, reach, -alignment.drift)
    )


def settle_grid(alignment: Alignment, found: Fit, *, whole: bool) -> Alignment:
    """Put tap 0 on a whole sample, unless a fraction makes the response plainly tidier.

    That is so where REF fills the band, since a path between samples then has endless skirts.
    """

    def moved(shift: float) -> Alignment:
        return replace(alignment, segments=[replace(p, delay=p.delay + shift) for p in parts])

    parts, base = alignment.segments, alignment.segments[0].delay
    if not (alignment.drift and alignment.ref.loop):  # else whole periods may have gone too
        sample = 1 - alignment.drift  # slips are whole samples of RX
        parts = [replace(p, delay=base + sample * round((p.delay - base) / sample)) for p in parts]
    start = alignment.delay(parts[0], parts[0].start)
    rounded = moved(round(start) - start)
    if whole or not alignment.ref.levels.fills_band:
        return rounded
    data = rounded.sample(found.lags)
    if (spectrum := welch(data.x, 32))[16] < 0.2 * spectrum.mean():
        return rounded
    h = fit(data, found.lags, each_row=alignment.fading).h
    shift, tidier = _tidiest_shift(h)
    needed = abs(shift) > 0.01 and tidier > _TIDIER
    return moved(round(start) - start + shift) if needed or alignment.drift else rounded


def _tidiest_shift(h: np.ndarray) -> tuple[float, float]:
    """The advance at which the taps' summed magnitudes are least, and by what factor."""
    size = fft.next_fast_len(2 * h.shape[1] + 256)
    lines, ramp = fft.fft(h[:8], size), 2j * np.pi * fft.fftfreq(size)

    def bulk(shift: float) -> float:
        moved = fft.ifft(lines * np.exp(ramp * shift))[:, : h.shape[1]]
        return float(np.linalg.norm(moved, axis=0).sum())

    best = grid_minimum(bulk, 0.5, rounds=5)
    return best, bulk(0) / bulk(best)
