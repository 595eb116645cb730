# SPDX-License-Identifier: GPL-3.0-or-later
"""What the two dense filters share: least squares on every tap, with a memory that tunes itself.

A dense filter runs in compiled code for one block of samples, and is then reviewed in NumPy.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...kernels.delay_line import Line

Array = NDArray[Any]

_BURST = 4.0  # an error this many times the usual is somebody else's signal, and counts for less
LONGEST_BURST = 1 << 17  # samples; an error that stays high for longer is the new noise level
_SURE = 2.5  # standard deviations by which the filter must be behind before it forgets faster
_ROUNDING = 1e-10  # of the power of d: an error below this is never a burst
_FASTEST = 5.0  # the most memories in one length: more follow faster fading, and coloured noise
LONGEST_BLOCK = 512  # unless the filter is longer; more is faster, and notices a change later


class Block(NamedTuple):
    """The samples since the last review. x starts ``num_taps - 1`` samples before d."""

    x: Array
    d: Array
    usable: Array
    dependence: float  # how many samples of the error are worth one independent complex one


def energy(values: Array, weights: Array) -> float:
    """The weighted sum of squared magnitudes."""
    return float(((values.real**2 + values.imag**2) * weights).sum())


def overlap(a: Array, b: Array) -> float:
    """How many samples of the product of two signals are worth one independent one."""
    first, second = np.abs(np.fft.fft([a, b], 2 * len(a))) ** 2
    norm = first.mean() * second.mean()
    return float(np.mean(first * second) / norm) if norm > 0 else 1.0


class Dense(ABC):
    """A dense filter. ``troubled`` says that its error is far above what it is used to.

    ``harm`` is for how many samples its error has been above d itself.
    """

    def __init__(self, shape: tuple[int, int], dtype: np.dtype, seed: Array | None = None) -> None:
        self.size = shape[0] * shape[1]
        self.wide = np.promote_types(dtype, np.float64)
        self.seeded = seed is not None
        self.origin = np.zeros(shape, self.wide) if seed is None else seed.astype(self.wide)
        self.forgetting: float | None = None
        self.age = 0
        self.memory = 0.0  # the weight of all that it remembers, in samples
        self.noise_var = 0.0
        self.input_power = 0.0
        self._desired_power = 0.0
        self.troubled = False
        self.harm = 0
        self.loudness = 1.0  # the last block's input power over the usual one, 1 at most
        self._floor = 0.0  # the noise alone, without bursts and without the taps' own error
        self.dependence = 1.0  # as in `Block`, between its error and the changes of its taps
        self._recent: list[Array] = []  # of those two, since `dependence` was measured
        self._harming = 0  # the last block's length, if it harmed; it may have only just begun to
        self._trouble = 0  # for how many samples it has been troubled
        self._burst = 0.0  # the error power at the end of the last block
        self._ratio = 0.0  # the usual error power over the input power
        self._rate = 0.0  # how fast it forgets, unless `forgetting` says
        self._lagging = self.origin
        self._behind = np.zeros(4)  # sums of: e conj(lead), |lead|^2, |e|^2, weight

    @property
    def rate(self) -> float:
        """Minus the log of the forgetting factor. A memory far below the length is no use."""
        rate = self._rate if self.forgetting is None else -np.log(self.forgetting)
        return float(min(rate, _FASTEST / (self.size + 32)))

    @property
    def noise_share(self) -> float:
        """The noise's share of the power of d."""
        return min(max(self._floor / self._desired_power, 1e-9), 1) if self._desired_power else 1.0

    def error_limit(self, input_power: float) -> float:
        """The error power above which a sample's weight falls."""
        if self.age < 4 * self.size + 256 or not self._ratio > 0:
            return np.inf
        return _BURST * self._ratio * max(input_power, self.input_power)

    def review(self, block: Block, error: Array) -> None:
        """Learn from a block, given the errors that :meth:`run` made on it."""
        count = np.count_nonzero(block.usable)
        power = float(np.mean(block.x.real**2 + block.x.imag**2))
        if not (count and power):
            self._learn(block, np.zeros(len(error)), 1.0)
            return
        weights = self._weigh(block, error, power)
        total, error_power = weights.sum(), energy(error, block.usable) / count
        received = energy(block.d, block.usable) / count
        harms = error_power > 1.25 * received
        self.harm, self._harming = (self.harm + self._harming, count) if harms else (0, 0)
        worse = self.age > 4 * self.size + 256 and error_power > _BURST * self._ratio * power
        self.troubled = total < count / 2 or (harms and worse)
        keep = self._tune_memory(block, weights)
        self.age += count
        self.memory = self.memory * keep * np.exp(-self.rate * total) + total
        self.noise_var += min(count / (self.size + 256), 1) * (error_power - self.noise_var)
        self._trouble = max(self._trouble + (count if self.troubled else -count), 0)
        if self._trouble > LONGEST_BURST:
            self._ratio, self._trouble = self.noise_var / max(power, self.input_power), 0
        desired = energy(block.d, weights) / total
        self._desired_power += total / self.memory * (desired - self._desired_power)
        self._follow_levels(energy(error, weights) / total + _ROUNDING * received, power, total)
        self._learn(block, weights, keep)

    def _weigh(self, block: Block, error: Array, power: float) -> Array:
        """Each sample's weight: 1, or less in a burst of interference."""
        limit = self.error_limit(power)
        if limit == np.inf:
            return block.usable.astype(float)
        local = ((error.real**2 + error.imag**2) * block.usable).reshape(-1, 32).mean(axis=1)
        # A burst's onset and its dips hide in the noise, so a piece goes by its neighbours too.
        around = np.concatenate([[self._burst], local, [0]]) / 4
        local, self._burst = np.maximum(local, np.maximum(around[:-2], around[2:])), local[-1]
        return np.repeat((limit / np.maximum(local, limit)) ** 2, 32) * block.usable

    def _follow_levels(self, error_power: float, power: float, total: float) -> None:
        slow = total / max(self.memory, min(self.age, 16 * self.size))
        self.input_power += slow * (power - self.input_power)
        self.loudness = min(power / self.input_power, 1)
        ratio = error_power / power
        quick = max(slow, min(total / (self.size / 2 + 32), 0.7))
        young = self.age < 4 * self.size + 256
        rate = quick if young or ratio < self._ratio / 2 else slow
        self._ratio += self.loudness * rate * (ratio - self._ratio)
        self._floor = self._ratio * self.input_power / (1 + self.size / self.memory) ** 2

    def _measure_dependence(self, pair: Array) -> None:
        self._recent.append(pair)
        if sum(part.shape[1] for part in self._recent) >= 2 * self.size + 256:
            measured = overlap(*np.concatenate(self._recent, axis=1))
            # It rises at once, and falls slowly unless the signals have plainly changed.
            eased = self.dependence + (measured - self.dependence) / 4
            self.dependence = min(max(eased, measured), 8 * measured)
            self._recent.clear()

    def _tune_memory(self, block: Block, weights: Array) -> float:
        """Adjust the rate of forgetting, and return the share of the past to keep right now.

        The taps lead a lagging copy of themselves. If the error of the held taps goes on in the
        direction of that lead, they are behind the channel; if against it, they follow noise.
        """
        taps, total = self.reviewed_taps(), weights.sum()
        output, lead = self.outputs(block.x, np.array([taps, taps - self._lagging]))
        error = block.d - output
        along = np.sum((error * lead.conj()).real * weights)
        self._behind += along, energy(lead, weights), energy(error, weights), total
        self._measure_dependence(np.array([error, lead]) * weights)
        lag = min(1, 3 * total / max(self.memory, 1)) if self.age > 2 * self.size else 1
        self._lagging = self._lagging + lag * (taps - self._lagging)

        along, lead_energy, error_energy, weight = self._behind
        if self.forgetting is not None or not (lead_energy > 0 and error_energy > 0):
            self._behind[:] = 0
            return 1.0
        behind = along / lead_energy
        doubt = np.sqrt(
            max(block.dependence, self.dependence) * error_energy / (2 * weight * lead_energy)
        )
        if doubt**-2 < max(24, self.size / 5) and behind < 4 * doubt:
            return 1.0
        self._behind[:] = 0
        if self.age < 3 * self.size:
            return 1.0
        self._rate = self.rate * np.exp(np.clip(behind, -1, 1) * min(1, 2 * weight / self.memory))
        if self._rate * self.age < 0.25:
            self._rate = 0.0
        if behind < _SURE * doubt:
            return 1.0
        keep = max(1 / (1 + behind - 1.5 * doubt), 0.25, min(1, self.size / 2 / self.memory))
        self._rate = max(self._rate, (1 - keep) / (keep * self.memory))
        return float(keep)

    @abstractmethod
    def block_length(self) -> float:
        """How many samples it would like to go before the next review."""

    @abstractmethod
    def prime(self, input_power: float) -> None:
        """Say how strong the input is, before the first sample."""

    @abstractmethod
    def run(self, line: Line, at: int, error: Array, start: int, stop: int) -> None:
        """Fill ``error[start:stop]`` from the samples at ``at, at - 1, ...``."""

    @abstractmethod
    def taps(self) -> Array:
        """The taps that the next sample will meet, one row for each input."""

    @abstractmethod
    def reviewed_taps(self) -> Array:
        """The taps as the last review left them."""

    @abstractmethod
    def outputs(self, x: Array, taps: Array) -> Array:
        """The outputs on a block of several sets of taps."""

    @abstractmethod
    def _learn(self, block: Block, weights: Array, keep: float) -> None:
        """Scale the weight of the past by ``keep``, and take in the block if `run` has not."""
