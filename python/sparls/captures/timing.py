# SPDX-License-Identifier: GPL-3.0-or-later
"""Fine timing: clock drift, the fraction of a sample, and the exact samples of slips."""

from dataclasses import replace

import numpy as np
from scipy import fft
from scipy.optimize import minimize_scalar
from scipy.signal import oaconvolve

from .alignment import Alignment, Segment
from .pursuit import pursue
from .response import Excerpts, Fit, in_band
from .sightings import SAME, paths_near
from .signals import chunks, power, regrid, spectrum

# Samples over which a delay or a gain is taken as constant: noise against smearing.
_PIECE = 512
# The share of RX that must lie in changes of the response's shape to call a channel fading.
_FADING = 0.02
# The height of a path, over that of the strongest, from which it counts towards a drift.
_STRONG = 0.045


def common_slope(
    times: np.ndarray, values: np.ndarray, weights: np.ndarray, groups: np.ndarray
) -> tuple[float, np.ndarray, float]:
    """Fit parallel lines. Return their slope, each group's intercept and the slope's error."""
    total = np.maximum(np.bincount(groups, weights), 1e-300)
    mean_time, mean_value = (np.bincount(groups, weights * v) / total for v in (times, values))
    t, v = times - mean_time[groups], values - mean_value[groups]
    spread = float(weights @ t**2)
    freedom = np.count_nonzero(weights > 1e-4 * weights.max()) - len(total) - 1
    if not spread > 0:
        return 0.0, mean_value, np.inf
    slope = float(weights @ (t * v)) / spread
    misfit = v - slope * t
    scatter = float(weights @ misfit**2)
    # Errors that last for several points are fewer than they look.
    scaled = np.sqrt(weights) * misfit
    memory = float(np.clip(scaled[1:] @ scaled[:-1] / (scatter or 1), 0, 0.9))
    error = (
        np.sqrt(scatter / freedom / spread * (1 + memory) / (1 - memory)) if freedom > 1 else np.inf
    )
    return slope, mean_value - slope * mean_time, float(error)


def _pieces(rows: np.ndarray) -> np.ndarray:
    count = max(rows.shape[1] // _PIECE, 1)
    return rows[:, : rows.shape[1] // count * count].reshape(len(rows) * count, -1)


def _project(data: Excerpts, fit: Fit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit a gain and a delay to each piece. Return the delays, their weights and what is left."""
    x = data.input(fit.taps)
    size = fft.next_fast_len(x.shape[1] + 64)
    response = fft.fft(fit.h, size) * (-2j * np.pi * fft.fftfreq(size))
    slope = fft.ifft(fft.fft(x, size) * response)[:, len(fit.h) - 1 : x.shape[1]] * data.mask
    y, slope, d = _pieces(fit.y), _pieces(slope), _pieces(data.d)

    def along(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return ((a.conj() * b).sum(axis=1) / (power(a).sum(axis=1) + 1e-20))[:, None]

    gain = along(y, d)
    slope = gain * (slope - along(y, slope) * y)
    delays = along(slope, d - gain * y).real
    left = d - gain * y - delays * slope
    # A piece with a burst of interference in it says little.
    noise = power(left).mean(axis=1)
    return delays[:, 0], power(slope).sum(axis=1) / (noise + np.median(noise) + 1e-12), left


def refine_drift(alignment: Alignment, data: Excerpts, fit: Fit) -> tuple[float, float]:
    """Correct the drift and each segment's delay by one Newton step.

    Return the step and the standard error of the drift.
    """
    delays, weights, _ = _project(data, fit)
    each = len(delays) // len(data.places)
    groups, starts, _ = np.repeat(np.array(data.places), each, axis=0).T
    middles = (np.arange(len(delays)) % each + 0.5) * (data.d.shape[1] // each)
    times = starts + middles - alignment.origin
    slope, intercepts, error = common_slope(times, delays, weights, groups)
    if not np.isfinite(error):
        return 0.0, error
    alignment.drift += slope
    for segment, intercept in zip(alignment.segments, intercepts, strict=False):
        segment.delay += intercept
    return slope, error


def is_fading(data: Excerpts, fit: Fit) -> bool:
    """Say whether the response changes its shape, beyond a common gain and delay."""
    left, x, mask = _project(data, fit)[2], data.input(fit.taps), _pieces(data.mask)
    strongest = np.argsort(power(in_band(fit, data)))[-8:]
    columns = [_pieces(x[:, len(fit.h) - 1 - k :][:, : data.d.shape[1]]) * mask for k in strongest]
    basis = np.linalg.svd(np.stack(columns, axis=2), full_matrices=False)[0]
    # REF backwards explains as much of a noise that has REF's colour, such as a second talker.
    explained, decoy = (
        power(np.einsum("pnk,pn->pk", rows, left)).sum() for rows in (basis.conj(), basis[:, ::-1])
    )
    chance = 2 * max(len(strongest) / left.shape[1] * power(left).sum(), decoy)
    return bool(explained - chance > _FADING * (power(fit.y).sum() + explained))


def fading_drift(alignment: Alignment, taps: range, block: int) -> float:
    """Return the drift of a fading channel, corrected by how its paths move from end to end.

    Two close paths that trade power move the peak of a correlation, but not each other.
    """
    part = max(alignment.segments, key=lambda part: part.stop - part.start)
    span = min((part.stop - part.start) // 4, 4 * block)
    head, tail = replace(part, stop=part.start + span), replace(part, start=part.stop - span)
    old, first, blur = paths_near(alignment, head, taps, block, at_end=False)
    new, last, _ = paths_near(alignment, tail, taps, block, at_end=True)
    strong = [heights > _STRONG * heights.max(initial=0) for heights in (last, first)]
    shifts = np.subtract.outer(new[strong[0]], old[strong[1]]).ravel()
    shifts, same = shifts[np.abs(shifts) < 1.5 * blur], SAME * blur / 2
    groups = [shifts[np.abs(shifts - shift) < same] for shift in (0, *shifts)]
    best = max(groups, key=len)
    if len(best) < len(groups[0]) + 2:  # One pair more may line up by chance.
        return alignment.drift
    gap = tail.start - head.start
    drift = alignment.drift + float(np.median(best)) / gap
    return drift if abs(drift) * gap > same else 0.0


def grid_shift(data: Excerpts, fit: Fit) -> tuple[float, float]:
    """Return the delay that would put the paths on whole samples, and how much tidier that is.

    If REF fills the band, a path between two samples has endless skirts. If not, the strongest
    path merely needs fewer taps on a sample, which counts as no tidier.
    """
    density = spectrum(data.input(fit.taps), 32)
    size = fft.next_fast_len(2 * len(fit.h) + 256)
    lines, grid = fft.fft(fit.h, size), fft.fftfreq(size)
    if density[16] < 0.2 * density.mean():
        weight = regrid(np.minimum(density / density.mean(), 1) ** 2, size)
        spacing = 0.7 / weight.mean()
        delays, gains, _ = pursue(
            lines[None], weight, len(fit.h), floor=0, depth=1e-3, spacing=spacing, limit=8
        )
        strongest = delays[np.argmax(np.abs(gains[0]))] if len(delays) else 0
        return float(strongest - round(strongest)), 1.0

    def bulk(shift: float) -> float:
        moved = fft.ifft(lines * np.exp(2j * np.pi * grid * shift))
        return float(np.abs(moved[: len(fit.h)]).sum())

    rough = min(np.linspace(-0.5, 0.5, 21), key=bulk)
    bounds = rough - 0.05, rough + 0.05
    best = minimize_scalar(bulk, bounds=bounds, method="bounded", options={"xatol": 1e-4})
    return float(best.x), bulk(0) / best.fun


def find_edges(alignment: Alignment, fit: Fit, block: int, limits: tuple[int, int]) -> None:
    """Move the ends of the segments to the samples at which the match begins and ends."""

    def benefit(segment: Segment, start: int, stop: int) -> np.ndarray:
        """The running sum of the power that the response explains."""
        if stop <= start:
            return np.zeros(1)
        d = alignment.d(segment, start, stop)
        y = oaconvolve(alignment.x(segment, start, stop, fit.taps), fit.h, "valid")
        valid = alignment.valid(segment, start, stop, fit.taps)
        return np.cumsum(np.append(0, (power(d) - power(d - y)) * valid))

    def edge(segment: Segment, inner: int, outer: int) -> int:
        """Go from `inner` towards `outer`, and return where the response has explained most."""
        best, most, total = inner, 0.0, 0.0
        sign = 1 if outer > inner else -1
        for near, far in chunks(0, abs(outer - inner), 4 * block):
            sums = benefit(segment, *sorted((inner + sign * near, inner + sign * far)))
            sums = total + (sums if sign > 0 else sums[-1] - sums[::-1])
            if sums.max() > most:
                best, most = inner + sign * (near + int(np.argmax(sums))), sums.max()
            total = sums[-1]
            if total < most - 30 * fit.noise_var and far - abs(best - inner) > block:
                return best
        # An end is cut only where the evidence is beyond the noise.
        return best if total < most - 30 * fit.noise_var else outer

    # An end may move out to the far side of a slip, and is then settled with its neighbour.
    lows = [limits[0], *(part.stop - 2 * block for part in alignment.segments[:-1])]
    highs = [*(part.start + 2 * block for part in alignment.segments[1:]), limits[1]]
    for segment, low, high in zip(alignment.segments, lows, highs, strict=True):
        inset = min(2 * block, (segment.stop - segment.start) // 2)
        low, high = max(low, limits[0]), min(high, limits[1])
        segment.start = edge(segment, max(segment.start + inset, low), low)
        segment.stop = edge(segment, min(segment.stop - inset, high), high)
    for before, after in zip(alignment.segments, alignment.segments[1:], strict=False):
        if after.start < before.stop + 64:
            low = max(min(after.start, before.stop) - 64, before.start)
            high = max(min(max(after.start, before.stop) + 64, after.stop), low)
            cut = np.argmax(benefit(before, low, high) - benefit(after, low, high))
            before.stop = after.start = low + int(cut)
