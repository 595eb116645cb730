# SPDX-License-Identifier: GPL-3.0-or-later
"""The DC of a receiver that is still settling when the recording begins.

It is fitted by a spline in the logarithm of time: quick at first and ever slower, as a decay of
any time constant is. RX alone gives a rough curve, and RX less the channel's output a fine one.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.interpolate import BSpline
from scipy.signal import oaconvolve

from .alignment import Alignment
from .formats import Capture
from .response import Fit
from .signals import chunks, power

# Samples after which DC is taken as constant; the cost of the fit grows with it.
_REACH = 1 << 21
# Anything shorter than this many samples is a click, and left to the search for wild samples.
_BRIEFEST = 64
# The first cell in samples, and the growth of cells and of the spline's pieces in nepers.
_FIRST, _CELL, _PIECE = 8, 0.03, 0.35
# The power of the offset at its peak, over that of the signal (rough) or of the residual (fine).
_ROUGH, _FINE = 4, 10
# The share of the residual that the curve must remove, and its multiple of what chance removes.
_WORTH, _BEYOND_CHANCE = 0.02, 10


@dataclass(frozen=True)
class Transient:
    """An offset that dies away, in the units of the file."""

    spline: BSpline
    reach: int
    peak: float
    duration: int  # Samples until it is below the noise.

    def removed(self, capture: Capture) -> Capture:
        """Return the capture without it."""

        def fetch(start: int, stop: int) -> np.ndarray:
            values = capture.read(start, stop)
            if start >= self.reach:
                return values
            parts = self.spline(_warp(np.minimum(np.arange(start, stop), self.reach)))
            return values - (parts @ [1, 1j] if capture.is_complex else parts[:, 0])

        return replace(capture, fetch=fetch)


def rough(capture: Capture) -> Transient | None:
    """Return a transient so large that it would hide the signal, if there is one."""
    edges = _edges(len(capture))
    centres, spreads, counts = np.zeros((3, len(edges) - 1), complex)
    for index, (start, stop) in enumerate(pairwise(edges)):
        values = capture.read(start, min(stop, start + 4096))
        values = values[np.isfinite(values)].astype(complex)
        if len(values):  # Medians, since wild samples are still there.
            centres[index] = np.median(values.real) + 1j * np.median(values.imag)
            spreads[index], counts[index] = np.median(power(values - centres[index])), len(values)
    curve, fitted, _ = _fit(edges, centres, counts.real, np.ones((len(centres), 1)))
    level = np.quantile(spreads.real + power(centres - fitted), 0.8)
    return _transient(edges, curve, counts.real, _ROUGH * level, level)


def fine(alignment: Alignment, fit: Fit, capture: Capture) -> Transient | None:
    """Return the transient that is left in `capture`, a form of RX, beside the channel's output."""
    rx, edges = alignment.rx, _edges(len(capture))
    # Of the residual, its power, the carrier, the samples that match, and all samples.
    sums = np.zeros((5, len(edges) - 1), complex)
    for start, stop in chunks(0, edges[-1]):
        left = (capture.read(start, stop).astype(complex) - rx.mean) / rx.rms
        turn, inside = np.zeros(stop - start, complex), np.zeros(stop - start, bool)
        output, valid = np.zeros_like(turn), np.isfinite(left)
        for segment in alignment.segments:
            low, high = max(segment.start, start), min(segment.stop, stop)
            if low < high:
                part = slice(low - start, high - start)
                output[part] = oaconvolve(alignment.x(segment, low, high, fit.taps), fit.h, "valid")
                turn[part] = alignment.carrier(segment, low, high) if rx.is_complex else 1
                inside[part] = True
                valid[part] &= alignment.valid(segment, low, high, fit.taps)
        turn, output = (turn.conj(), output.conj()) if rx.conjugate else (turn, output)
        left = np.where(valid, left - output * turn, 0)
        cells = np.searchsorted(edges, np.arange(start, stop), "right") - 1
        firsts = np.flatnonzero(np.diff(cells, prepend=-1))
        rows = [left, power(left), turn * valid, inside & valid, valid]
        sums[:, cells[firsts]] += np.add.reduceat(rows, firsts, axis=1)
    counts = sums[4].real
    means, squares, turns, heard = sums[:4] / np.maximum(counts, 1)
    # What lies before the match is not analysed, and need only be roughly right.
    weights = counts * np.where(heard.real > 0.99, 1, 1e-3)
    # The transmitter's DC turns with the carrier, and is no transient.
    steady = np.stack([np.ones_like(turns), turns, heard], axis=1)
    curve, fitted, gain = _fit(edges, means, weights, steady)
    misfit = power(means - fitted)
    errors = squares.real - power(means) + misfit
    noise = weights @ errors / (weights.sum() + 1e-30)
    # Noise that is strong near DC, such as rumble, shows in the misfit of the cells too.
    chance = max(noise, np.mean(weights * misfit)) * len(curve.c)
    if gain <= max(_WORTH * noise * min(weights.sum(), 1 << 16), _BEYOND_CHANCE * chance):
        return None
    # Where the response is wrong, as at the edge of a match, the error is no offset.
    offset = (curve(_middles(edges)) ** 2).sum(axis=1)
    large = weights * (offset > _FINE * noise)
    if large @ offset < _ROUGH * (large @ errors):
        return None
    curve.c *= rx.rms
    return _transient(edges, curve, counts, _FINE * noise * rx.rms**2, noise * rx.rms**2)


def _warp(samples: np.ndarray) -> np.ndarray:
    return np.log1p(samples / (4 * _FIRST))


def _edges(length: int) -> np.ndarray:
    """Cut the start of a file into cells that grow with time."""
    reach, edges = min(length, _REACH), [0]
    while edges[-1] < reach:
        edges.append(min(edges[-1] + max(int(_CELL * edges[-1]), _FIRST), reach))
    return np.array(edges)


def _middles(edges: np.ndarray) -> np.ndarray:
    return _warp((edges[:-1] + edges[1:] - 1) / 2)


def _fit(
    edges: np.ndarray, values: np.ndarray, weights: np.ndarray, steady: np.ndarray
) -> tuple[BSpline, np.ndarray, float]:
    """Fit the cells by a spline that ends at zero, and by the columns of `steady`.

    Return the spline, the whole fit, and the energy that `steady` alone would have left more.
    """
    end = float(_warp(edges[-1]))
    knots = np.pad(np.linspace(0, end, int(end / _PIECE) + 2), 3, "edge")
    shapes = np.eye(len(knots) - 4)[:, :-1]
    basis, root = BSpline(knots, shapes, 3)(_middles(edges)), np.sqrt(weights)
    fits = []
    for columns in (steady, np.hstack([basis, steady])):
        found = np.linalg.lstsq(columns * root[:, None], values * root, rcond=1e-6)[0]
        fits.append(columns @ found)
    heights = shapes @ found[: basis.shape[1]]
    curve = BSpline(knots, np.stack([heights.real, heights.imag], axis=1), 3)
    return curve, fits[1], float(weights @ (power(values - fits[0]) - power(values - fits[1])))


def _transient(
    edges: np.ndarray, curve: BSpline, counts: np.ndarray, least: float, noise: float
) -> Transient | None:
    """Describe a curve, if it has a power above `least` early on, and ends far lower."""
    powers = (curve(_middles(edges)) ** 2).sum(axis=1) * (counts > 0)
    late = edges[1:] > edges[-1] / 2
    if powers.max() <= max(least, 3 * powers[late].max()):
        return None
    duration = edges[1:][powers > max(noise, 1e-8 * powers.max())][-1]
    if duration < _BRIEFEST:
        return None
    return Transient(curve, int(edges[-1]), float(np.sqrt(powers.max())), int(duration))
