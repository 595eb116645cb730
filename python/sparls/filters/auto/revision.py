# SPDX-License-Identifier: GPL-3.0-or-later
"""Decides when the model is revised, and measures the inputs for that."""

import numpy as np

from ...kernels.delay_line import DelayLine
from . import distortion, handover, snapshots
from .adoption import without_paths
from .constants import (
    ALL_CLEAR,
    COHERENCE,
    CROWDED_WAIT,
    LONGEST_SPAN,
    PAUSE,
    SPECTRUM_SAMPLES,
    URGENT,
    YOUNG,
)
from .evidence import Evidence
from .fading import RATES
from .reference import Reference, colour
from .selection import Selector
from .state import is_lost, mean_powers
from .stream import State

_EARLY = 16  # snapshots: up to here, a search that finds something is soon followed by another
_FEWEST_FOR_COLOUR = 128  # samples


class Reviser:
    """Call :meth:`revise` whenever the kernel asks."""

    def __init__(self, line: DelayLine, distorted: bool) -> None:
        self._line, self._distorted = line, distorted
        self._reference, self._selector = Reference(line.arrays.num_taps), Selector(line.arrays)
        self._measure_at = self._revise_at = self._coloured_at = 0
        self._started = 0  # when the inputs took their present spectrum
        self._before = 0.0, 0, 0  # the error's level, and the snapshots' period and length
        self._is_urgent = False

    def revise(self, t: State, at: int) -> State:
        """The state to go on with. The newest sample is at ``at`` in the delay line."""
        clock, bank, revised = int(t.shared["clock"][0]), t.snapshots.scalars[0], t
        if clock >= self._revise_at and self._measure(t, at) and not self._is_false_alarm(t):
            revised = self._revise_linear(t, clock)
            if self._distorted and revised.gains.num_paths <= t.gains.num_paths:
                available = int(min(clock, bank["filled"] * bank["period"]))
                taps = handover.linear_taps(revised, self._line.arrays)
                revised = distortion.revise(revised, self._line, at, taps, available)
        changed = len(revised.gains.paths) != len(t.gains.paths)
        if changed and self._is_urgent:  # the alarm was real
            revised.change.bar[0] = 1
        if self._is_urgent and revised.change.bar[0] < URGENT:
            self._before = self._before[0], 0, 0
        self._is_urgent &= bank["filled"] < _EARLY
        _schedule(revised, changed)
        return revised

    def _revise_linear(self, t: State, clock: int) -> State:
        shared, source, age = t.shared[0], self._reference.autocorrelation, clock - self._started
        t.diffuse.scalars["steady"] = self._reference.is_steady
        if source and not self._reference.shows_paths(age):
            self._revise_at = clock + min(age // 2, LONGEST_SPAN)
            return without_paths(t, self._line.arrays)
        if source and shared["ceiling"] > 0:
            data = Evidence(t.snapshots, source, shared["freedom"], shared["colour"])
            t = self._selector.select(t, data) if data.weight else t
        if self._selector.is_crowded and t.diffuse.scalars["on"][0]:
            self._revise_at = clock + min(age // 4, CROWDED_WAIT)
        return t

    def _is_false_alarm(self, t: State) -> bool:
        """Whether the snapshots started again for a burst of noise, and the error is as it was."""
        bank = t.snapshots.scalars[0]
        slots, span = t.snapshots.slots[: bank["filled"]], bank["filled"] * bank["period"]
        level = np.sort(slots["error_energy"] / slots["count"])[(len(slots) - 1) // 2]
        usual, period, length = self._before
        self._is_urgent |= level > usual * URGENT > 0
        if bank["period"] >= period:
            self._before = level, int(bank["period"]), int(bank["length"])
            return False
        if not usual / URGENT < level < usual * URGENT:
            self._is_urgent = True
            return False
        if span < ALL_CLEAR:
            return True
        if level > usual * (1 + 3 / np.sqrt(span)):
            self._before = level, int(bank["period"]), int(bank["length"])
            return False
        bank["period"], bank["length"], bank["filled"], bank["elapsed"] = period, length, 0, 0
        return True

    def _measure(self, t: State, at: int) -> bool:
        """Follow the spectra of x and the noise. Return whether R fits the snapshots."""
        shared, bank = t.shared[0], t.snapshots.scalars[0]
        clock, longest = int(shared["clock"]), max(SPECTRUM_SAMPLES, 2 * self._line.arrays.num_taps)
        recent = int(min(clock, SPECTRUM_SAMPLES // 2, bank["filled"] * bank["period"]))
        is_due = clock >= self._measure_at or not self._reference.autocorrelation
        x, errors, _ = self._line.recall(at, min(clock, longest) if is_due else recent)
        fresh = min(recent, max(clock - self._coloured_at, _FEWEST_FOR_COLOUR))
        shared["colour"] = colour(x[:, -fresh:], errors[-fresh:]) or shared["colour"]
        self._coloured_at = clock
        mismatch = self._reference.compare(x[:, -recent:])
        if mismatch.throughout and mismatch.power < mean_powers(shared)[0] / PAUSE:
            return False
        if mismatch.throughout:
            self._reference, self._started = Reference(self._line.arrays.num_taps), clock - recent
            self._selector, is_due = Selector(self._line.arrays), True
        if is_due:
            age = clock - self._started
            self._reference.measure(x[:, -age:])
            self._measure_at = clock + min(age, longest)
        return mismatch.throughout or not mismatch.anywhere


def _schedule(t: State, changed: bool) -> None:
    """Make room for more snapshots, and say when the next revision is due."""
    bank, s = t.snapshots, t.snapshots.scalars[0]
    if s["filled"] == len(bank.slots):
        fastest = RATES[t.gains.paths["model"].max(initial=0)]
        snapshots.thin(bank, COHERENCE / max(fastest, 1e-9))
        s["elapsed"] = s["length"] % s["period"]
    is_young = 0 < s["filled"] * s["period"] < YOUNG and (
        is_lost(t.shared[0]) or s["period"] > bank.shortest
    )
    is_young |= changed and s["filled"] < _EARLY
    step = max(s["filled"] // 2, 1) if is_young else s["filled"] or len(bank.slots) // 2
    s["due"] = min(s["filled"] + step, len(bank.slots))
    bank.slots[s["filled"]]["count"] = 0
