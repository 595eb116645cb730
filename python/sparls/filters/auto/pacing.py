# SPDX-License-Identifier: GPL-3.0-or-later
"""Decides when a search is worth its work.

The kernel asks whenever the snapshots have doubled, and starts them again at every alarm. Bursts of
noise would so keep the search running for ever. Unless the error stays far above its usual level,
searches are therefore rationed, by the count of samples.
"""

from statistics import median_low

import numpy as np

from . import snapshots
from .constants import ALL_CLEAR, COHERENCE, SEARCH_PERIOD, SPARE_SEARCHES, URGENT, YOUNG
from .fading import RATES
from .state import is_lost
from .stream import State

_EARLY = 16  # snapshots: up to here, a search that finds something is soon followed by another


class Pacer:
    """Call :meth:`allows_search` when the kernel asks, and :meth:`schedule` before it goes on."""

    def __init__(self) -> None:
        self._spare, self._clock = float(SPARE_SEARCHES[0]), 0
        self._usual = 0.0  # the error's power
        self._period = self._length = 0  # of the snapshots, before the last alarm
        self._is_urgent = self._waits = False

    def allows_search(self, t: State) -> bool:
        """Whether to search now."""
        bank, clock = t.snapshots.scalars[0], int(t.shared["clock"][0])
        slots, span = t.snapshots.slots[: bank["filled"]], bank["filled"] * bank["period"]
        level = float(median_low(slots["error_energy"] / slots["count"]))
        self._spare = min(self._spare + (clock - self._clock) / SEARCH_PERIOD, SPARE_SEARCHES[0])
        self._clock, self._waits = clock, True
        if not self._usual / URGENT < level < self._usual * URGENT:
            self._is_urgent, self._period = True, 0
            self._spare = max(self._spare, SPARE_SEARCHES[1])
        elif self._period and span < ALL_CLEAR:  # after an alarm, the error is much as it was
            return False
        elif bank["period"] < self._period and (
            level < self._usual * (1 + 3 / np.sqrt(span)) or self._spare < 1
        ):
            bank["period"], bank["length"] = self._period, self._length
            bank["filled"] = bank["elapsed"] = 0
            return False
        if span >= ALL_CLEAR:
            self._usual, self._period, self._length = level, bank["period"], bank["length"]
        self._waits = self._spare < 1
        self._spare -= not self._waits
        return not self._waits

    def schedule(self, t: State, changed: bool) -> None:
        """Make room for more snapshots, and say when to ask next. ``changed`` is of the paths."""
        bank, s = t.snapshots, t.snapshots.scalars[0]
        if changed and self._is_urgent:  # the alarm was real
            t.change.bar[0] = 1
        self._is_urgent &= s["filled"] < _EARLY
        if s["filled"] == len(bank.slots):
            fastest = RATES[t.gains.paths["model"].max(initial=0)]
            snapshots.thin(bank, COHERENCE / max(fastest, 1e-9))
            s["elapsed"] = s["length"] % s["period"]
        is_young = 0 < s["filled"] * s["period"] < YOUNG and (
            is_lost(t.shared[0]) or s["period"] > bank.shortest
        )
        is_young |= changed and s["filled"] < _EARLY
        step = max(s["filled"] // 2, 1) if is_young else s["filled"] or len(bank.slots) // 2
        step = max(step, len(bank.slots) // 2 - s["filled"]) if self._waits else step
        s["due"] = min(s["filled"] + step, len(bank.slots))
        bank.slots[s["filled"]]["count"] = 0
