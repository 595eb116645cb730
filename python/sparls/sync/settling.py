# SPDX-License-Identifier: GPL-3.0-or-later
"""The DC of a receiver that is still settling when the recording begins.

It is fitted by a spline in the logarithm of time: quick at first and ever slower, as a decay of
any time constant is.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .spectra import power

_REACH = 1 << 21  # samples after which DC is taken as constant
STRETCH = 512  # samples: the noise of a late cell against time
_BRIEFEST = 64  # samples; anything shorter is a click
_FIRST = 8  # samples in the first cell
_CELL, _PIECE = 0.03, 0.35  # nepers of time in a cell, and in a piece of the spline
_OUTLIER = 100  # times the usual scatter; a steep decay within a cell gives less than a glitch
_ABOVE = 4  # a transient's power at its peak over the scatter's: small ones against rumble


@dataclass(frozen=True)
class Transient:
    """An offset that dies away."""

    curve: Callable[[np.ndarray], np.ndarray]  # from samples to the offset there
    peak: float
    duration: int  # samples until it is below the noise
    end: int  # and until it is zero


def sampling(start: int, stop: int) -> list[tuple[int, int]]:
    """Stretches of one length that show a transient: all early samples, and ever fewer later."""
    spans, stop = [], min(stop, _REACH)
    while start < stop:
        spans.append((start, min(start + STRETCH, stop)))
        start = max(start + STRETCH, int(start * (1 + _PIECE / 4)))
    return spans


def fit_transient(
    samples: np.ndarray, values: np.ndarray, carrier: np.ndarray | None = None, sure: bool = False
) -> Transient | None:
    """The decaying offset in ``values``, which were taken at these rising samples, if any.

    A constant is no transient, and nor is a multiple of ``carrier``: the transmitter's DC. With
    ``sure`` there is known to be one, however little of it is left.
    """
    cells = (np.log1p(samples * _CELL / _FIRST) / _CELL).astype(int)
    firsts = np.flatnonzero(np.diff(cells, prepend=-1))
    counts = np.diff(firsts, append=len(samples))
    if len(firsts) < 16:
        return None

    def means(series: np.ndarray) -> np.ndarray:
        return np.add.reduceat(series, firsts) / counts

    times, centres = means(samples), means(values)
    late, spreads = times > times[-1] / 2, means(power(values - np.repeat(centres, counts)))
    noise = float(np.median(spreads[len(spreads) // 4 :]))
    if not sure and power(centres - centres[late].mean()).max() <= _ABOVE * noise:
        return None
    # A cell with an outlier in it counts for little.
    weights = counts / np.clip(spreads / (_OUTLIER * noise + 1e-100), 1, 1e100) ** 2
    steady = np.transpose([np.ones(len(times)), *([] if carrier is None else [means(carrier)])])
    curve, fitted = _spline(times, centres, weights, steady)
    misfit, heights = power(centres - fitted), power(curve(times))
    noise = max(noise, np.quantile(misfit, 0.9))  # what the spline misses is noise too, as rumble
    large = heights > max(_ABOVE * noise, 1e-8 * heights.max())
    decays = (
        large.any() and times[large][-1] >= _BRIEFEST and heights.max() > 3 * heights[late].max()
    )
    # A burst of error, as at the edge of a match, has a mean too, but more scatter than that.
    if not (sure or (decays and np.median((spreads + misfit)[large] / heights[large]) < 0.25)):
        return None
    duration = times[heights > max(noise, 1e-8 * heights.max())].max(initial=0)
    return Transient(curve, float(np.sqrt(heights.max())), int(duration), int(times[-1]))


def _spline(
    times: np.ndarray, values: np.ndarray, weights: np.ndarray, steady: np.ndarray
) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
    """Fit a spline that ends at zero, beside the columns of ``steady``. Return it, and the fit."""
    from scipy.interpolate import BSpline  # slow to import, and seldom needed

    def warp(samples: np.ndarray) -> np.ndarray:
        return np.log1p(np.clip(samples, times[0] - _FIRST, times[-1]) / (4 * _FIRST))

    low, high = warp(times[[0, -1]])
    knots = np.pad(np.linspace(low, high, int((high - low) / _PIECE) + 2), 3, "edge")
    shapes, root = np.eye(len(knots) - 4)[:, :-1], np.sqrt(weights)
    columns = np.hstack([BSpline(knots, shapes, 3)(warp(times)), steady])
    found = np.linalg.lstsq(columns * root[:, None], values * root, rcond=1e-6)[0]
    heights = shapes @ found[: shapes.shape[1]]
    spline = BSpline(knots, np.stack([heights.real, heights.imag], axis=1), 3)
    return (lambda samples: spline(warp(samples)) @ [1, 1j]), columns @ found
