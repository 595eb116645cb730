# SPDX-License-Identifier: GPL-3.0-or-later
"""Chooses the model that the snapshots call for: which paths, and whether a diffuse part too.

Paths alone explain the channel if a few of them can. If it takes too many, the channel is
*crowded*: only peaks that stand out from their neighbours stay paths, and the rest is diffuse.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...kernels.delay_line import Line
from ...kernels.vectors import TILE
from . import delays, handover, uncertainty
from .adoption import adopt, without_paths
from .constants import (
    CEILING,
    CROWD,
    DIFFUSE_ALARM,
    FAINTEST,
    LEARNING,
    LONGEST_SPAN,
    PROFILE_FLOOR,
    RETRY,
    STEP_COLOUR,
    STEP_EVIDENCE,
    TANGLED,
)
from .evidence import Evidence, threshold
from .state import mean_powers
from .stream import State

Array = NDArray[Any]


class Selector:
    """Remembers whether the channel is crowded."""

    def __init__(self, line: Line) -> None:
        self._line, self._retry_at, self.is_crowded = line, 0, False

    def select(self, t: State, data: Evidence) -> State:
        """The state with the best model."""
        if _allow_gain_step(t, data):
            t = without_paths(t, self._line)
        t, found = self._search(t, data)
        t = adopt(t, self._line, data, found)
        _switch_diffuse(t, self._line, data, found.leftover)
        return t

    def _search(self, t: State, data: Evidence) -> tuple[State, delays.Found]:
        clock, ceiling = int(t.shared["clock"][0]), t.shared["ceiling"][0]
        held = t.gains.paths[: t.gains.num_paths]
        no_paths, most = held[:0], _most_paths(data)

        def pursue(start: Array, is_crowded: bool) -> delays.Found:
            pursuit = delays.Pursuit(data, ceiling, is_crowded)
            return pursuit.run(start["position"], start["needed"])

        found = pursue(held, self.is_crowded)
        is_tangled = found.fit is not None and found.fit.inflation().max() > TANGLED
        is_due = clock >= self._retry_at and 2 * len(data.weights) >= len(t.snapshots.slots)
        if is_due and (self.is_crowded or is_tangled):  # early errors may have misled the search
            fresh = pursue(no_paths, is_crowded=False)
            fewer = len(fresh.origins) <= (most if self.is_crowded else len(found.origins) - 1)
            if fresh.fit and fewer and diffuse_profile(data, fresh.leftover) is None:
                if self.is_crowded:
                    t, held, self.is_crowded = without_paths(t, self._line), no_paths, False
                origins = _nearest(fresh.fit.positions, held["position"], data.source.resolution)
                found = fresh._replace(origins=origins)
            self._wait(clock)
        if self.is_crowded or len(found.origins) <= most:
            return t, found
        self.is_crowded = True
        self._wait(clock)
        return without_paths(t, self._line, is_sound=True), pursue(no_paths, is_crowded=True)

    def _wait(self, clock: int) -> None:
        self._retry_at = clock + min(RETRY[self.is_crowded] * clock, 4 * LONGEST_SPAN)


def _most_paths(data: Evidence) -> float:
    """More than this are a dense channel, which paths would match only within the band of x."""
    return float(np.clip(data.source.size / data.source.resolution**2, *CROWD))


def _nearest(positions: Array, old: Array, reach: float) -> Array:
    """For each position, which old one is nearest, or -1 if none is within reach."""
    gaps = np.abs(positions[:, None] - old)
    return np.asarray(np.column_stack([np.full(len(gaps), reach), gaps]).argmin(axis=1) - 1)


def _allow_gain_step(t: State, data: Evidence) -> bool:
    """Lift the ceiling if the error clearly follows a weak x, and cannot be shared hum."""
    shared = t.shared[0]
    powers = data.powers(data.errors).max(axis=1, keepdims=True)
    gain = (powers - data.groups.counts).max() / data.weight
    sure = data.of(powers).max() > STEP_EVIDENCE and shared["colour"] < STEP_COLOUR
    if sure and gain > shared["ceiling"] / CEILING * 2:
        shared["x_level"] = shared["d_level"] / (CEILING * gain)
        shared["ceiling"] = CEILING**2 * gain
        return True
    return False


def diffuse_profile(data: Evidence, leftover: Array) -> Array | None:
    """The power of each tap, if some stretch of taps holds more than noise beside the paths."""
    source, best, profile = data.source, threshold(leftover.size, DIFFUSE_ALARM), None
    sums = np.cumsum(np.hstack([0 * data.groups.counts, leftover]), axis=1)
    width = source.size
    while width >= min(8 * source.resolution, source.size):
        means = (sums[:, width:] - sums[:, :-width]) / width
        scores = data.of(means.max(axis=1, keepdims=True))[:, 0] * max(width / source.resolution, 1)
        if scores.max() > best:
            level = scores.argmax()
            best, profile = scores[level], means[level] - data.groups.counts[level]
        width //= 4
    if profile is None:
        return None
    centres = np.arange(source.size) - (source.size - len(profile)) // 2
    return np.asarray(profile.take(centres, mode="clip").clip(0) / data.weight / source.resolution)


def _may_be_real(t: State, line: Line, data: Evidence) -> bool:
    """Whether a running diffuse part should go on, though the snapshots do not show it."""
    s, shared = t.diffuse.scalars[0], t.shared[0]
    if not s["audible"]:
        return bool(s["on"] and not data.is_even)
    taps = handover.diffuse_taps(t, line)[None]
    output = np.vdot(taps, data.source.times(taps)).real * mean_powers(shared)[0]
    is_early = t.snapshots.scalars["filled"][0] < len(t.snapshots.slots)
    is_early |= shared["clock"] < LEARNING * data.source.size
    # Taps that are only noise add to the error, so their output cannot be the louder of the two.
    return bool(is_early or not data.is_even or output > shared["noise_var"])


def _is_worth_starting(t: State, data: Evidence, profile: Array) -> bool:
    """Whether a diffuse part is above the error of the paths' gains, and its taps not too faint."""
    gains_error = t.gains.num_paths / max(t.gains.scalars["memory"][0], 1)
    snr = profile.sum() * data.weight / data.span
    return bool(snr > max(gains_error, FAINTEST[1] * data.source.size))


def _switch_diffuse(t: State, line: Line, data: Evidence, leftover: Array) -> None:
    """Switch the diffuse part off if the paths explain everything, and on if they do not."""
    s, profile = t.diffuse.scalars[0], diffuse_profile(data, leftover)
    if profile is not None and not s["on"] and not _is_worth_starting(t, data, profile):
        profile = None
    wanted = profile is not None or not t.gains.num_paths or _may_be_real(t, line, data)
    s["audible"] &= wanted
    is_learning = s["on"] and (s["audible"] or s["faint"])
    is_faint = profile is not None and t.gains.num_paths > 0 and not is_learning
    if is_faint or (wanted and not s["on"]):
        handover.set_diffuse_taps(t, line, np.zeros(data.source.size))
        s["trust"], s["misadjustment"], s["prior"], s["faint"] = 0, 1, 0, is_faint
        s["age"], s["block"] = 0, TILE
        if profile is not None:
            s["prior"] = CEILING * profile.mean()
            shape = (profile + PROFILE_FLOOR * profile.mean()).reshape(line.num_inputs, -1)
            uncertainty.set_profile(t.diffuse.covariance, shape)
    s["on"] = wanted
