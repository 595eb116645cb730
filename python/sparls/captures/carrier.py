# SPDX-License-Identifier: GPL-3.0-or-later
"""The carrier's phase over the whole recording, and DC."""

import numpy as np
from scipy.linalg import solveh_banded
from scipy.ndimage import uniform_filter1d
from scipy.signal import oaconvolve

from .alignment import Alignment
from .response import Excerpts, Fit
from .signals import CHUNK, Progress, chunks, power
from .timing import common_slope

# The samples behind one phase measurement at the least, and the measurements kept at the most.
_CELL, _CELLS = 64, 1 << 17
# The closest knots, in cells. Closer ones would follow faster wander, but also fit the noise.
_CLOSEST = 4
# The share of the residual that an offset, and then its wander, must remove to be corrected.
_OFFSET_GAIN, _WANDER_GAIN = 0.002, 0.02
# The samples behind one measurement of a fading path, and the lags on each side that count.
_SHORT, _LAGS = 16, 256

# For each segment, the knots and the phase at them in cycles.
Phases = list[tuple[np.ndarray, np.ndarray]]


def measure(alignment: Alignment, fit: Fit, progress: Progress) -> dict[str, tuple[float, Phases]]:
    """Return the ways to correct the carrier that help, simplest first, with their mean offsets."""
    cell = int(np.clip(2 ** np.ceil(np.log2(alignment.length / _CELLS)), _CELL, CHUNK))
    parts = [
        _phases(alignment, index, fit, cell, progress) for index in range(len(alignment.segments))
    ]
    times, cycles, weights = map(np.concatenate, zip(*parts, strict=True))
    groups = np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts])
    slope, intercepts, _ = common_slope(times, cycles, weights, groups)
    means = np.bincount(groups, weights * cycles) / np.bincount(groups, weights)
    ends = np.array([-1.0, 2 * alignment.rx.length])

    def cost(misfit: np.ndarray, weight: np.ndarray) -> float:
        return float(weight @ (2 * np.sin(np.pi * np.minimum(np.abs(misfit), 0.5))) ** 2)

    flat = cost(cycles - means[groups], weights)
    line = cost(cycles - intercepts[groups] - slope * times, weights)
    # A spline through every other cell is scored on the cells between.
    spacings = cell * 2.0 ** np.arange(np.log2(_CLOSEST), np.log2(max(len(times), 2 * _CLOSEST)))
    scores = np.zeros(len(spacings))
    for t, v, w in parts:
        for index, spacing in enumerate(spacings):
            for own, other in ((np.s_[::2], np.s_[1::2]), (np.s_[1::2], np.s_[::2])):
                if len(t) > 1:
                    spline = _spline(t[own], v[own] - slope * t[own], w[own], spacing)
                    misfit = v[other] - slope * t[other] - np.interp(t[other], *spline)
                    scores[index] += cost(misfit, w[other])
    residual = max(fit.noise_var * alignment.length, 1e-9 * weights.sum())
    ways = {"none": (0.0, [(ends, np.full(2, mean)) for mean in means])}
    if flat - line > _OFFSET_GAIN * residual + 8 * fit.noise_var:
        ways["offset"] = slope, [(ends, start + slope * ends) for start in intercepts]
    if line - scores.min() > _WANDER_GAIN * residual + 8 * fit.noise_var:
        spacing = spacings[scores <= scores.min() + 0.25 * _WANDER_GAIN * residual].max()
        phases = []
        for t, v, w in parts:
            knots, values = _spline(t, v - slope * t, w, spacing)
            knots = np.concatenate([[knots[0] - ends[1]], knots, [knots[-1] + ends[1]]])
            phases.append((knots, np.pad(values, 1, "edge") + slope * knots))
        ways["wander"] = slope, phases
    return ways


def apply(alignment: Alignment, frequency: float, phases: Phases) -> None:
    """Make one of the ways that `measure` returned the alignment's."""
    alignment.frequency_offset = frequency
    for segment, (knots, cycles) in zip(alignment.segments, phases, strict=True):
        segment.knots, segment.cycles = knots, cycles


def centred(alignment: Alignment, data: Excerpts) -> tuple[float, Phases]:
    """Return the alignment's offset, moved to the centre of a fading channel's Doppler spectrum."""
    length = data.d.shape[1] // _SHORT * _SHORT
    turns = []
    for lag in range(max(data.taps.start, -_LAGS), min(data.taps.stop, _LAGS)):
        products = (data.d * data.input(range(lag, lag + 1)).conj())[:, :length]
        gains = products.reshape(len(products), -1, _SHORT).sum(axis=2)
        turns.append(np.vdot(gains[:, :-1], gains[:, 1:]))
    paths = np.array(turns)[np.abs(turns) > 0.1 * np.abs(turns).max()]
    step = float(np.angle(paths.sum())) / (2 * np.pi * _SHORT)
    phases = [(part.knots, part.cycles + step * part.knots) for part in alignment.segments]
    return alignment.frequency_offset + step, phases


def _phases(
    alignment: Alignment, index: int, fit: Fit, cell: int, progress: Progress
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the time, the phase of RX against the fit, and the weight of each cell."""
    segment, h = alignment.segments[index], fit.h.astype(np.complex64)
    products, energies, times = [], [], []
    for start, stop in chunks(segment.start, segment.stop):
        y = oaconvolve(alignment.x(segment, start, stop, fit.taps), h, "valid")
        y *= alignment.valid(segment, start, stop, fit.taps)
        edges = np.arange(0, stop - start, cell)
        products.append(np.add.reduceat(alignment.d(segment, start, stop) * y.conj(), edges))
        energies.append(np.add.reduceat(power(y), edges))
        times.append(start + (edges + np.append(edges[1:], stop - start) - 1) / 2)
        progress("carrier", stop / alignment.segments[-1].stop)
    z, energy, t = np.concatenate(products).astype(complex), *map(np.concatenate, (energies, times))
    energy = energy.astype(float) + 1e-9 * energy.mean() + 1e-30
    # Unwrap where enough cells together stand clear of the noise, and linearise about that.
    width = int(np.clip(30 * fit.noise_var / np.average(energy, weights=energy), 0, len(z))) | 1
    smooth = uniform_filter1d(z.real, width) + 1j * uniform_filter1d(z.imag, width)
    clear = power(smooth) * width > 8 * fit.noise_var * uniform_filter1d(energy, width)
    clear &= np.abs(smooth) > 1e-3 * np.abs(smooth).max()
    base = np.interp(t, t[clear], np.unwrap(np.angle(smooth[clear]))) if clear.any() else 0 * t
    angle = base + (z * np.exp(-1j * base)).imag / energy
    weight = np.minimum(energy, 2 * np.abs(smooth)) + 1e-9 * energy.mean()
    return t, segment.phase(t) + angle / (2 * np.pi), weight


def _spline(
    times: np.ndarray, values: np.ndarray, weights: np.ndarray, spacing: float
) -> tuple[np.ndarray, np.ndarray]:
    """Fit straight pieces by least squares, and return their knots and their values there."""
    span = max(times[-1] - times[0], 1)
    count = max(round(span / spacing), 1)
    position = (times - times[0]) * (count / span)
    left = np.minimum(position.astype(int), count - 1)
    right = position - left

    def gather(terms: np.ndarray, shift: int) -> np.ndarray:
        return np.bincount(left + shift, weights * terms, count + 1)

    # A weak spring between neighbours carries the line across a silence.
    spring = 1e-5 * weights.sum() / count
    diagonal = gather((1 - right) ** 2, 0) + gather(right**2, 1) + 2 * spring
    diagonal[[0, -1]] -= spring
    bands = np.array([gather(right * (1 - right), 1) - spring, diagonal])
    target = gather((1 - right) * values, 0) + gather(right * values, 1)
    return times[0] + np.linspace(0, span, count + 1), solveh_banded(bands, target)


def refine_dc(alignment: Alignment, data: Excerpts, fit: Fit) -> None:
    """Fit the receiver's DC, which stands still, and the transmitter's, which turns."""
    residual = fit.residual[data.mask]
    if not alignment.rx.is_complex:
        alignment.dc += float(residual.mean())
        return
    size = data.d.shape[1]
    turns = [alignment.carrier(alignment.segments[k], at, at + size) for k, at, _ in data.places]
    still = np.array(turns)[data.mask].conj()
    columns = [still] if abs(still.mean()) > 0.99 else [still, np.ones_like(still)]
    found = np.linalg.lstsq(np.array(columns, complex).T, residual, rcond=None)[0]
    alignment.dc += complex(found[0])
    alignment.leak += complex(found[1:].sum())
