# SPDX-License-Identifier: GPL-3.0-or-later
"""A sparse channel from known symbols, by orthogonal least squares.

It takes the delay that explains most of what is left, fits all those taken, and goes on until the
next one explains no more than noise would. All sampling phases share their delays.
"""

import numpy as np
from scipy.special import gammainccinv

from .design import Complex, Real

# A column with less than this share of its energy outside the chosen ones' span is one of them.
_INDEPENDENT = 1e-3
_LEAST_RESIDUAL = 1e-9  # of the rows' energy: less is rounding


def threshold(false_alarm: float, candidates: int, covariance: Complex) -> float:
    """The energy, in noise variances, that the best of so many empty delays passes by chance.

    An empty delay explains a gamma variable. Its shape is the number of sampling phases if the
    noise is white, and nearer 1 if they share their noise, as ``covariance`` shows (Satterthwaite).
    """
    phases, spread = len(covariance), np.sum(np.abs(covariance) ** 2)
    shape = np.clip(np.trace(covariance).real ** 2 / spread, 1, phases) if spread else phases
    return float(gammainccinv(shape, false_alarm / candidates) * phases / shape)


def fit(x: Complex, rows: Complex, false_alarm: float, log_odds: Real) -> tuple[Complex, float]:
    """Solve ``rows ~ x @ channel`` on the delays that stand out.

    ``x`` has a column for each delay, and ``log_odds`` is the prior in favour of each. A delay
    whose odds are minus infinity is never taken. Returns the channel, and the summed variance of
    its taps at one sampling phase.
    """
    adjoint, delays = x.conj().T, x.shape[1]
    energy = np.sum(np.abs(x) ** 2, axis=0)
    left = energy.copy()  # of each column, outside the span of the chosen ones
    correlation, residual = adjoint @ rows, rows.conj().T @ rows  # the latter is sps by sps
    whole, candidates = np.trace(residual).real, int(np.isfinite(log_odds).sum())
    factor = np.zeros((delays, delays), complex)  # Cholesky's, of x^H x, a column for each path
    chosen: list[int] = []
    while whole and len(chosen) < min(delays, len(rows) // 2):
        usable, unexplained = left > _INDEPENDENT * energy, np.trace(residual).real
        explained = np.sum(np.abs(correlation) ** 2, axis=1) / np.where(usable, left, np.inf)
        odds = np.where(usable, log_odds, -np.inf)
        best = int(
            np.argmax(explained * rows.size / max(unexplained, _LEAST_RESIDUAL * whole) + odds)
        )
        spare = rows[len(chosen) + 1 :].size  # degrees of freedom
        noise = max(unexplained - explained[best], _LEAST_RESIDUAL * whole) / spare
        level = threshold(false_alarm, candidates, residual)
        # Some path must be there, so the first one is held to half the level.
        if explained[best] / noise + odds[best] <= (level if chosen else level / 2):
            break
        done, length = factor[:, : len(chosen)], np.sqrt(left[best])
        column = (adjoint @ x[:, best] - done @ done[best].conj()) / length
        projection = correlation[best] / length
        correlation -= np.outer(column, projection)
        residual -= np.outer(projection.conj(), projection)
        left -= np.abs(column) ** 2
        factor[:, len(chosen)] = column
        chosen.append(best)

    channel = np.zeros((delays, rows.shape[1]), complex)
    if not chosen:
        return channel, 0.0
    inverse = np.linalg.inv(adjoint[chosen] @ x[:, chosen])
    channel[chosen] = inverse @ (adjoint[chosen] @ rows)
    return channel, float(noise * np.trace(inverse).real)
