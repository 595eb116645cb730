# SPDX-License-Identifier: GPL-3.0-or-later
"""How far a fading channel has slid in delay between two of its impulse responses.

Fading changes the paths' gains, and not their delays. So across frequency both responses are sums
of the same few exponentials, once the slide s is taken out of the second:

    H1(f) = sum_l a_l exp(-2j pi f tau_l)      H2(f) exp(2j pi f s) = sum_l b_l exp(-2j pi f tau_l)

Their joint covariance C(s) across frequency then has the rank of either alone, and at any other s
twice that. The likelihood is -K ln det C(s), for K independent stretches of the band. No path is
ever located, so it serves as well for clusters that cannot be resolved.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from .spectra import regrid, vertex

_ORDER = 24  # frequencies in the covariance: the paths that it can tell apart, against time
_LEAST_ORDER = 4
_IN_BAND = 0.25  # of the highest density of x: where it is lower, a response is too noisy to use
_FLOOR = 1e-9  # of the covariance, so that a noise-free response has a determinant
_COARSE, _ZOOM = 0.5, 4  # the first grid's step in samples, and by how much each next is finer
_FINEST = 1e-4  # samples


class Slide(NamedTuple):
    """The delay that has been added, in samples."""

    value: float
    variance: float


def autofocus(
    before: np.ndarray, after: np.ndarray, density: np.ndarray, expected: float, reach: float
) -> Slide | None:
    """The slide, if one stands out within ``reach`` of ``expected``.

    ``density`` is the spectrum of the input from which the two responses were measured.
    """
    size = len(before)
    in_band = fft.fftshift(regrid(density, size)) > _IN_BAND * density.max()
    lags = _lags(int(in_band.sum()) // 2)
    rows = np.arange(size - lags.max(initial=0))[:, None] + lags
    rows = rows[in_band[rows].all(axis=1)]
    if min(rows.shape) < _LEAST_ORDER or not (before.any() and after.any()):
        return None
    first, second = (_covariance(fft.fftshift(fft.fft(h))[rows]) for h in (before, after))
    first += _FLOOR * np.eye(len(lags))
    stretches = 4 * len(rows) / len(lags)  # two responses, each read both ways

    def likelihoods(slides: np.ndarray) -> np.ndarray:
        turns = np.exp(2j * np.pi / size * np.outer(slides, lags))
        joint = first + turns[:, :, None] * second * turns[:, None].conj()
        return -stretches * np.linalg.slogdet(joint)[1]

    centre, step, count = expected, _COARSE, math.ceil(reach / _COARSE) + 1
    while True:
        values = likelihoods(centre + step * np.arange(-count, count + 1))
        peak = int(values.argmax())
        if peak in (0, 2 * count):
            return None
        curvature = 2 * values[peak] - values[peak - 1] - values[peak + 1]
        if curvature < _ZOOM or step < _FINEST:  # the grid resolves the peak
            return Slide(centre + step * (vertex(values, peak) - count), step**2 / curvature)
        centre, step, count = centre + step * (peak - count), step / _ZOOM, _ZOOM


def _lags(aperture: int) -> np.ndarray:
    """Symmetric, and unevenly spaced: an even stride would alias distant paths onto each other."""
    half = (aperture * np.linspace(0, 1, _ORDER // 2, endpoint=False) ** 1.5 / 2).astype(int)
    return np.union1d(half, max(aperture - 1, 0) - half)


def _covariance(rows: np.ndarray) -> np.ndarray:
    """The forward-backward covariance of the rows, with a trace of 1."""
    forward = rows.T @ rows.conj()
    return (forward + forward[::-1, ::-1].conj()) / (2 * forward.trace().real)
