# SPDX-License-Identifier: GPL-3.0-or-later
"""The drift of the sample clock, to a thousandth of a sample over a recording."""

from collections.abc import Callable

import numpy as np

from .oscillator import phasor
from .spectra import power, vertex

# Nepers of the determinant that a drift must gain in fading. Slow fading alone gives up to 0.1 at
# an SNR of 10 dB or more, and half a sample of drift about 1.
_EVIDENCE = 0.35
_RANGE = 1e-6  # eigenvalues this far below the largest are modelling error


def timing_errors(
    d: np.ndarray, y: np.ndarray, slope: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Fit ``d = gain (y + delay slope)`` to each row, where ``slope`` is dy/d(delay).

    Return the delays, their weights, the gains and what is left of d.
    """

    def along(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (np.einsum("pn,pn->p", a.conj(), b) / (power(a).sum(axis=1) + 1e-20))[:, None]

    gain = along(y, d)
    slope, left = gain * (slope - along(y, slope) * y), d - gain * y
    delays = along(slope, left).real
    left -= delays * slope
    noise = power(left).mean(axis=1)  # a row with a burst of interference in it says little
    weights = power(slope).sum(axis=1) / (noise + np.median(noise) + 1e-12)
    return delays[:, 0], weights, gain[:, 0], left


def grid_minimum(cost: Callable[[float], float], reach: float, rounds: int) -> float:
    """Where a cost with several dips is least within +-``reach``, on ever finer grids."""
    best = 0.0
    for step in reach / 4.0 ** np.arange(1, rounds + 1):
        costs = np.array([cost(best + k * step) for k in range(-4, 5)])
        best += (vertex(-costs, int(np.clip(costs.argmin(), 1, 7))) - 4) * step
    return best


def fading_drift(
    responses: np.ndarray, times: np.ndarray, noise: float, reach: float, none: float
) -> float:
    """The drift that is left in frequency responses of a fading channel, within +-``reach``.

    Paths that trade power move the peak of a correlation, but stay in the span of their own pulses;
    a drift leaves it. For responses H with an unknown covariance the likeliest drift minimises

        ln det(H(drift) H(drift)^H + noise I),    H(drift)[t, f] = H[t, f] exp(2j pi f drift t).

    ``none`` is the value that stands for no drift at all. It wins unless it is plainly worse.
    """
    ramps = np.outer(times - times.mean(), np.fft.fftfreq(responses.shape[1], 1.0))
    ridge = (noise + _RANGE * power(responses).sum()) * np.eye(len(responses))

    def spread(drift: float) -> float:
        moved = responses * phasor(ramps * drift).astype(complex)
        return float(np.linalg.slogdet(moved @ moved.conj().T + ridge)[1])

    best = grid_minimum(spread, reach, rounds=3)
    return none if abs(none) <= 2 * reach and spread(none) < spread(best) + _EVIDENCE else best
