# SPDX-License-Identifier: GPL-3.0-or-later
"""What the equaliser needs to know of a constellation."""

import numpy as np

from .design import Complex, Real

# The output's error, over the squared distance between neighbouring points, below which nearly
# all decisions are right (all but 2 in 1,000 for QPSK). Stricter spends longer on acquisition.
_RELIABLE = 0.05
_SAME = 0.01  # points this close are one, whatever rounding they were typed with
_HIGHEST_SYMMETRY = 64


class Constellation:
    """The points at a mean power of 1. The user's are ``scale`` times as large."""

    def __init__(self, points: Complex) -> None:
        self.scale = float(np.sqrt(np.mean(np.abs(points) ** 2)))
        self.points = points / self.scale
        distances = np.abs(self.points[:, None] - self.points)
        #: An error variance at which the decisions can be trusted.
        self.reliable_error = (
            _RELIABLE * float(distances[distances > _SAME].min(initial=2**0.5)) ** 2
        )

    @property
    def symmetry(self) -> int:
        """The lowest power m at which the symbols have a mean: 2 for BPSK, 4 for QPSK and QAM."""
        powers = self.points ** np.arange(1, _HIGHEST_SYMMETRY + 1)[:, None]
        coherence = np.abs(powers.mean(axis=1)) / np.abs(powers).mean(axis=1)
        return 1 + int(np.argmax(coherence > coherence[:8].max() / 4 + _SAME))

    def slicer_error(self, values: Complex) -> float:
        """The mean squared distance to the nearest point."""
        return float(np.mean(np.abs(values[:, None] - self.points).min(axis=1) ** 2))

    def soft_decisions(self, values: Complex, error_var: float) -> tuple[Complex, Real]:
        """The mean and the variance of each symbol, given its value in Gaussian noise."""
        costs = np.abs(values[:, None] - self.points) ** 2 / error_var
        weights = np.exp(costs.min(axis=1, keepdims=True) - costs)
        weights /= weights.sum(axis=1, keepdims=True)
        means = weights @ self.points
        return means, np.maximum(weights @ np.abs(self.points) ** 2 - np.abs(means) ** 2, 0)

    def scalings(self, training: Complex) -> list[Complex]:
        """The sizes that a training sequence may have on the air, beside data of power 1.

        One that does not lie on the points was either typed at another scale, or is really sent
        louder or softer than the data. Only the signal can tell which.
        """
        given = training / self.scale
        if self.slicer_error(given) < _SAME**2:
            return [given]
        unit = given / np.sqrt(np.mean(np.abs(given) ** 2))
        gains = np.unique(np.abs(self.points).round(6)) / np.abs(unit).max()
        fitting = [gain for gain in gains if gain and self.slicer_error(gain * unit) < _SAME**2]
        rescaled = unit * min(fitting, key=lambda gain: abs(gain - 1), default=1.0)
        return [given] if np.allclose(rescaled, given, rtol=_SAME) else [rescaled, given]
