# SPDX-License-Identifier: GPL-3.0-or-later
"""The carrier's phase over a whole recording: constant, a line, or a line that wanders."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solveh_banded

from .line_fit import parallel_lines
from .spectra import moving_mean, power

_CLOSEST = 4  # cells between knots at the least: fast wander against fitting the noise
# The share of the residual that an offset, and then its wander, must remove to count as real.
_OFFSET_GAIN, _WANDER_GAIN = 0.002, 0.02
_CHANCE = 8  # noise variances that one more parameter removes with a probability of 1e-4


class Phase(NamedTuple):
    """``frequency * n`` plus straight pieces between knots, in cycles. Beyond them it is a line."""

    frequency: float = 0.0
    knots: np.ndarray = np.zeros(1)
    cycles: np.ndarray = np.zeros(1)

    def at(self, samples: np.ndarray | float) -> np.ndarray:
        """The phase at these samples."""
        return self.frequency * samples + np.interp(samples, self.knots, self.cycles)

    def plus(self, cycles: float) -> "Phase":
        """The same, turned by a constant."""
        return self._replace(cycles=self.cycles + cycles)


class Measured(NamedTuple):
    """The phase in each cell of one stretch without a slip."""

    times: np.ndarray
    cycles: np.ndarray
    weights: np.ndarray  # the energy of the signal


def measure(times: np.ndarray, sums: np.ndarray, energy: np.ndarray, noise_var: float) -> Measured:
    """The unwrapped phase of d against y, from each cell's sums of ``d conj(y)`` and ``|y|^2``.

    Unwrap where enough cells together stand clear of the noise, and linearise about that.
    """
    energy = energy + 1e-9 * energy.mean() + 1e-30
    width = int(np.clip(30 * noise_var / np.average(energy, weights=energy), 0, len(sums))) | 1
    smooth = moving_mean(sums, width)
    clear = power(smooth) * width > _CHANCE * noise_var * moving_mean(energy, width)
    clear &= np.abs(smooth) > 1e-3 * np.abs(smooth).max()
    base = np.zeros(len(times))
    if clear.any():
        base = np.interp(times, times[clear], np.unwrap(np.angle(smooth[clear])))
    angle = base + (sums * np.exp(-1j * base)).imag / energy
    weights = np.minimum(energy, 2 * np.abs(smooth)) + 1e-9 * energy.mean()
    return Measured(times, angle / (2 * np.pi), weights)


def fit_phase(parts: list[Measured], noise_var: float, count: int) -> list[list[Phase]]:
    """The models that each improve on the one before, simplest first, with a phase for each part.

    The cells hold ``count`` samples in all. The wander's knots are spaced by cross-validation.
    """
    times, cycles, weights = map(np.concatenate, zip(*parts, strict=True))
    groups = np.repeat(np.arange(len(parts)), [len(part.times) for part in parts])
    slope, intercepts, *_ = parallel_lines(times, cycles, weights, groups)
    means = np.bincount(groups, weights * cycles) / np.bincount(groups, weights)
    flat = _cost(cycles - means[groups], weights)
    line = _cost(cycles - intercepts[groups] - slope * times, weights)
    residual = np.clip(noise_var * count, 1e-9 * weights.sum(), weights.sum())
    chance = _CHANCE * noise_var

    models = [[Phase().plus(mean) for mean in means]]
    if flat - line > _OFFSET_GAIN * residual + chance:
        models.append([Phase(slope).plus(start) for start in intercepts])
    rests = [part._replace(cycles=part.cycles - slope * part.times) for part in parts]
    octaves = np.arange(np.log2(_CLOSEST), np.log2(max(len(times), 2 * _CLOSEST)))
    spacings = count / len(times) * 2.0**octaves
    costs = np.array([sum(_validate(rest, spacing) for rest in rests) for spacing in spacings])
    if line - costs.min() > _WANDER_GAIN * residual + chance:
        spacing = spacings[costs <= costs.min() + _WANDER_GAIN * residual / 4].max()
        models.append([Phase(slope, *_spline(rest, spacing)) for rest in rests])
    return models


def _cost(misfit: np.ndarray, weights: np.ndarray) -> float:
    """The energy that an error of phase leaves in the residual."""
    return float(weights @ (2 * np.sin(np.pi * np.minimum(np.abs(misfit), 0.5))) ** 2)


def _validate(part: Measured, spacing: float) -> float:
    """The cost of a spline through every other cell, on the cells between."""
    if len(part.times) < 2:
        return 0.0
    even, odd = (Measured(*(values[first::2] for values in part)) for first in (0, 1))
    return sum(
        _cost(other.cycles - np.interp(other.times, *_spline(own, spacing)), other.weights)
        for own, other in ((even, odd), (odd, even))
    )


def _spline(part: Measured, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """Fit straight pieces by least squares, and return their knots and their values there."""
    times, values, weights = part
    span = max(times[-1] - times[0], 1)
    count = max(round(span / spacing), 1)
    position = (times - times[0]) * (count / span)
    left = np.minimum(position.astype(int), count - 1)
    right = position - left

    def gather(terms: np.ndarray, shift: int) -> np.ndarray:
        return np.bincount(left + shift, weights * terms, count + 1)

    spring = 1e-5 * weights.sum() / count  # between neighbours, to carry the line across a silence
    diagonal = gather((1 - right) ** 2, 0) + gather(right**2, 1) + 2 * spring
    diagonal[[0, -1]] -= spring
    bands = np.array([gather(right * (1 - right), 1) - spring, diagonal])
    target = gather((1 - right) * values, 0) + gather(right * values, 1)
    return times[0] + np.linspace(0, span, count + 1), solveh_banded(bands, target)
