# SPDX-License-Identifier: GPL-3.0-or-later
"""From taps to paths.

A path between two samples spreads over many taps, and where REF leaves part of the band empty
many sets of taps are equally good. So paths are fitted to the frequency response, weighted by
REF's spectrum.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.optimize import minimize_scalar

from .alignment import Alignment
from .signals import power, regrid
from .tracking import Tracking

# The most paths that are fitted between taps; the cost grows with its square.
_MOST = 24
# The weakest path, relative to the strongest, where REF fills the band and where it does not.
_RANGE_FULL, _RANGE_PARTIAL = 1e-6, 1e-3
# Frequencies at which REF is this far below its usual level count as not measured.
_MEASURED = 0.01
# How far a path must stand above the noise of the estimate.
_CLEAR = 20


@dataclass(frozen=True)
class Profile:
    """The paths, in order of delay, and how far they can be trusted."""

    delays: np.ndarray  # In samples after tap 0.
    powers: np.ndarray
    phases: np.ndarray
    spread: float  # The RMS delay spread, in samples.
    measured: np.ndarray  # Marks the bins of the spectra in which REF has power.
    resolution: float  # Paths closer than this many samples merge.
    dense: bool  # There are more paths than are listed.


def find_paths(alignment: Alignment, tracking: Tracking) -> Profile:
    """Describe the second half of a run as a few paths."""
    rows = tracking.taps[tracking.half :].astype(complex)
    density = tracking.ref_spectrum / (tracking.ref_spectrum.mean() or 1)
    measured = measured_band(density)
    resolution = max(float(1 / np.mean(np.minimum(density, 1) ** 0.5 * measured)), 1.0)
    full = measured.mean() > 0.97 and resolution < 1.5
    mean = rows.mean(axis=0, keepdims=True)
    size = fft.next_fast_len(max(4 * rows.shape[1], 256))
    weight = regrid(np.minimum(density, 1) * measured, size)
    # Of a steady channel the mean is the better estimate; of a fading one it would vanish.
    energy = [
        float((power(fft.fft(v[:: -(-len(v) // 16)], size)) @ weight).mean()) for v in (mean, rows)
    ]
    steady = energy[0] > 0.9 * energy[1]
    rows = mean if steady else rows[::-1][:: -(-len(rows) // 16)][::-1]
    profile = power(rows).mean(axis=0)
    scale = (alignment.rx.rms / alignment.ref.rms) ** 2 * tracking.rx_spectrum.mean()
    noise = tracking.residual * scale / (tracking.ref_spectrum.mean() or 1) / (alignment.length / 2)
    floor = _CLEAR * noise
    if full:
        scatter = np.median(profile) * (_CLEAR if steady else 4)
        floor = max(floor, min(scatter, profile.max() / 30), _RANGE_FULL * profile.max())
    grid = np.flatnonzero(profile >= floor)
    delays, gains, dense = grid.astype(float), rows[:, grid], False
    if not full or len(grid) > 2:
        limit = min(_MOST, len(grid) * 2 // 3) if full else _MOST
        spacing = 0.9 if full else 0.8 * resolution
        lines = fft.fft(rows, size)
        fitted = _pursue(lines, weight, rows.shape[1], floor, spacing, limit, full)
        if fitted[2] or not full:
            delays, gains, dense = fitted[0], fitted[1], not fitted[2]
    powers = power(gains).mean(axis=0)
    spread = _spread(delays, powers)
    if dense:
        shaped = power(fft.ifft(lines * weight**0.5)[:, : rows.shape[1]]).mean(axis=0)
        spread = _spread(np.arange(len(shaped)), shaped * (shaped > _RANGE_PARTIAL * shaped.max()))
    order = np.argsort(delays)
    phases = np.angle(gains[-1])
    return Profile(delays[order], powers[order], phases[order], spread, measured, resolution, dense)


def measured_band(density: np.ndarray) -> np.ndarray:
    """Mark the bins in which REF has power. The gaps of a comb or a notch do not count."""
    kernel = np.ones(9) / 9
    smooth = np.convolve(np.pad(density, 4, "wrap"), kernel, "valid")
    return smooth > _MEASURED * density.mean()


def _spread(delays: np.ndarray, powers: np.ndarray) -> float:
    if not powers.any():
        return 0.0
    centre = np.average(delays, weights=powers)
    return float(np.sqrt(np.average((delays - centre) ** 2, weights=powers)))


def _pursue(
    lines: np.ndarray,
    weight: np.ndarray,
    count: int,
    floor: float,
    spacing: float,
    limit: int,
    full: bool,
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Add the strongest path and refit them all, until none is left or `limit` is reached.

    Return the delays, the gains in each row, and whether the list is complete.
    """
    size = lines.shape[1]
    used = weight > 0
    root = np.sqrt(weight[used] / weight.sum())
    grid = fft.fftfreq(size)[used]
    target = lines[:, used] * root

    def atom(delay: float) -> np.ndarray:
        return root * np.exp(-2j * np.pi * grid * delay)

    def polish(left: np.ndarray, delay: float, others: list[float]) -> float:
        low = max([delay - 0.6, *(other + spacing for other in others if other < delay)])
        high = min([delay + 0.6, *(other - spacing for other in others if other > delay)])
        if low >= high:
            return delay
        best = minimize_scalar(
            lambda at: -power(left @ atom(at).conj()).sum(),
            bounds=(low, high),
            method="bounded",
            options={"xatol": 2e-4},
        )
        return float(best.x)

    delays: list[float] = []
    gains, left = np.zeros((len(lines), 0), complex), target
    while True:
        spread = np.zeros_like(lines)
        spread[:, used] = left * root
        heights = power(size * fft.ifft(spread)[:, :count]).mean(axis=0)
        for delay in delays:
            heights[np.abs(np.arange(count) - delay) < spacing] = 0
        strongest = power(gains).mean(axis=0).max(initial=0)
        complete = heights.max() <= max(
            floor, (_RANGE_FULL if full else _RANGE_PARTIAL) * strongest
        )
        if complete or len(delays) >= limit:
            return np.array(delays), gains, bool(complete)
        delays.append(polish(left, float(np.argmax(heights)), delays))
        for sweep in range(4):
            atoms = np.array([atom(delay) for delay in delays])
            gains = np.linalg.solve(atoms.conj() @ atoms.T, atoms.conj() @ target.T).T
            left = target - gains @ atoms
            for index, delay in enumerate(delays if sweep < 3 else []):
                if len(delays) <= 8 or abs(delay - delays[-1]) < 4 * spacing:
                    left += gains[:, [index]] * atoms[index]
                    delays[index] = polish(left, delay, delays[:index] + delays[index + 1 :])
                    moved = atom(delays[index])
                    left -= (left @ moved.conj())[:, None] * moved
