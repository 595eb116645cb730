# SPDX-License-Identifier: GPL-3.0-or-later
"""What the snapshots say of the channel, and when that is more than noise.

A statistic that is noise alone has a power of 1 in each of K snapshots. If their powers sum to T,
the generalised log-likelihood ratio of a signal against none is::

    evidence = T - K - K log(T / K)

Noise passes a level t with a chance below ``exp(-t)``, which is Chernoff's bound. A path that
holds still shows best if snapshots are first summed, so the test tries groups of several sizes.
"""

from functools import lru_cache
from statistics import median_low
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .constants import FALSE_ALARM, URGENT
from .reference import Autocorrelation
from .snapshots import Snapshots

Array = NDArray[Any]

_GROUP_RATIO = 4  # from one size of group to the next
_EVEN = 4  # the ratio of energies at two taps that is still chance
_EVEN_SHARE = 0.6  # of the energy; with less, the snapshots can miss much of the channel
_ROUNDING = 1e-6  # of energies in single precision
_USELESS = 0.01  # a snapshot with this little of the best one's weight only adds to K


def evidence(power: Array | float, count: Array | float, freedom: float) -> Array:
    """The log-likelihood ratio above, and 0 where the power is below that of noise."""
    ratio = np.maximum(power / count, 1)
    return np.asarray(freedom * count * (ratio - 1 - np.log(ratio)))


def threshold(candidates: float, false_alarm: float = FALSE_ALARM) -> float:
    """The evidence that noise reaches, in any of the candidates, with this chance at most."""
    return float(np.log(candidates / false_alarm))


class Groups(NamedTuple):
    """The snapshots in groups of 1, 4, 16, ..., counted from the newest."""

    sums: Array  # (group, snapshot): takes a group's weighted sum, scaled so that noise has power 1
    levels: Array  # (size of group, group): adds up the groups of each size
    counts: Array  # (size of group, 1): how many there are
    newest: Array  # for each size, its newest group


@lru_cache
def _membership(count: int) -> tuple[Array, Array]:
    sizes = [_GROUP_RATIO**k for k in range(count) if _GROUP_RATIO**k < _GROUP_RATIO * count]
    ages = np.arange(count)[::-1]
    members = [ages // size == np.arange(-(-count // size))[:, None] for size in sizes]
    levels = np.repeat(np.eye(len(sizes)), [len(member) for member in members], axis=1)
    return np.concatenate(members).astype(float), levels


class Evidence:
    """The snapshots. Row k of ``matched`` is ``R h`` plus noise of covariance ``R / w_k``."""

    def __init__(
        self, bank: Snapshots, source: Autocorrelation, freedom: float, colour: float
    ) -> None:
        slots = bank.slots[: bank.scalars["filled"][0]]
        slots["colour"][slots["colour"] == 0] = colour  # those that are new
        noise = slots["error_energy"] / np.maximum(slots["count"], 1) * slots["colour"]
        # While the error stays high, the channel may have changed since the quiet snapshots.
        noise = np.maximum(noise, median_low(noise[-3:]) / URGENT)
        # An even input fills each tap alike. At the edge of a burst, some taps have seen nothing.
        least = np.maximum(slots["least_energy"] - _ROUNDING * slots["x_energy"], 0)
        energies = np.minimum(slots["x_energy"], _EVEN * least)
        weights = np.divide(energies, noise, out=np.zeros(len(slots)), where=noise > 0)
        kept = np.flatnonzero(weights > _USELESS * weights.max())
        self.is_even = energies.sum() > _EVEN_SHARE * slots["x_energy"].sum()
        self.source, self.freedom, self.weights = source, freedom, weights[kept]
        self.weight, self.span = float(self.weights.sum()), float(slots["count"][kept].sum())
        if len(kept):
            self.errors = bank.correlations[kept] / slots["x_energy"][kept, None]
            self.matched = source.times(bank.taps[kept] / slots["count"][kept, None]) + self.errors
            members, levels = _membership(len(kept))
            sums = members * self.weights / np.sqrt(members @ self.weights)[:, None]
            self.groups = Groups(
                sums, levels, levels.sum(axis=1, keepdims=True), levels.argmax(axis=1)
            )

    def powers(self, values: Array) -> Array:
        """T of each column, from a row for each snapshot to a row for each size of group."""
        parts = self.groups.sums @ np.ascontiguousarray(values, complex).view(float)
        squares = self.groups.levels @ (parts * parts)
        return np.asarray(squares[:, ::2] + squares[:, 1::2])

    def of(self, powers: Array) -> Array:
        """The evidence in those."""
        return evidence(powers, self.groups.counts, self.freedom)
