# SPDX-License-Identifier: GPL-3.0-or-later
"""Revises the model between the kernel's runs, and measures the inputs for that."""

from ...kernels.delay_line import DelayLine
from . import distortion, handover
from .adoption import without_paths
from .constants import CROWDED_WAIT, LONGEST_SPAN, PAUSE, SPECTRUM_SAMPLES
from .evidence import Evidence
from .pacing import Pacer
from .reference import Reference, colour
from .selection import Selector
from .state import mean_powers
from .stream import State

_FEWEST_FOR_COLOUR = 128  # samples


class Reviser:
    """Call :meth:`revise` whenever the kernel asks."""

    def __init__(self, line: DelayLine, distorted: bool) -> None:
        self._line, self._distorted = line, distorted
        self._reference, self._selector = Reference(line.arrays.num_taps), Selector(line.arrays)
        self._measure_at = self._revise_at = self._coloured_at = 0
        self._started = 0  # when the inputs took their present spectrum
        self._pacer = Pacer()

    def revise(self, t: State, at: int) -> State:
        """The state to go on with. The newest sample is at ``at`` in the delay line."""
        clock, bank, revised = int(t.shared["clock"][0]), t.snapshots.scalars[0], t
        if clock >= self._revise_at and self._pacer.allows_search(t) and self._measure(t, at):
            revised = self._revise_linear(t, clock)
            if self._distorted and revised.gains.num_paths <= t.gains.num_paths:
                available = int(min(clock, bank["filled"] * bank["period"]))
                taps = handover.linear_taps(revised, self._line.arrays)
                revised = distortion.revise(revised, self._line, at, taps, available)
        self._pacer.schedule(revised, len(revised.gains.paths) != len(t.gains.paths))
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
