# SPDX-License-Identifier: GPL-3.0-or-later
"""After acquisition: detect block by block, and let `AutoSparls` follow the channel."""

import numpy as np

from ..filters import AutoSparls
from .acquisition import LOUD, Acquisition
from .design import Complex, design, noise_floor
from .detector import Detection, detect

# Weight of a block in the running noise and error levels: speed against steadiness.
_LEVEL_WEIGHT = 0.2
# A block whose error is this many times the usual is not learned from: its decisions are suspect.
# Lower guards the taps better against impulses, and follows a sudden change later.
_SUSPECT = 4.0
# The filters are designed again once the channel has moved by this share of the noise, or the
# noise by this factor. Smaller is nearer the optimum, and slower.
_MOVED, _NOISE_MOVED = 0.1, 2.0
# Symbols that the tracker sees before its taps replace those of the acquisition.
_WARM_UP = 256


class Tracker:
    """One burst's equaliser. ``rows`` always starts ``span`` rows before the next symbol."""

    def __init__(self, start: Acquisition, points: Complex, adapt: bool) -> None:
        self.filters, self.loop = filters, loop = start.filters, start.loop
        self._points, self._adapt = points, adapt
        self._span = len(filters.channel) // 2
        self._past = start.past
        self._phases = loop.phase + loop.frequency * np.arange(-self._span, 0)
        self._noise_var, self._usual_error = filters.noise_var, filters.error_var
        self._doubtful = 2 * self._span  # how many more rows hold echoes of unknown symbols
        self._learned = 0
        self._estimators = [AutoSparls(len(filters.channel)) for _ in filters.channel.T]
        for estimator, taps in zip(self._estimators, filters.channel.T, strict=True):
            estimator.taps = taps

    def preview(self, rows: Complex, count: int, known: Complex) -> Detection:
        """What `advance` would detect, with no change of state."""
        return detect(rows, count, self.filters, self._points, known, self._past, self.loop)

    def advance(self, rows: Complex, count: int, known: Complex, damaged: bool) -> Complex:
        """Equalise ``count`` symbols, and learn from them unless ``rows`` is ``damaged``."""
        expected = np.sum(np.abs(self.filters.channel) ** 2) + self.filters.noise_var
        loud = np.abs(rows) > np.sqrt(LOUD * expected)
        if loud.any():
            rows, damaged = np.where(loud, 0, rows), True
        found = self.preview(rows, count, known)
        self._past, self.loop = found.past, found.loop
        if self._adapt:
            self._learn(rows, found, damaged)
        return found.output

    def _learn(self, rows: Complex, found: Detection, damaged: bool) -> None:
        # The estimators run `span` rows behind the detector: by then every symbol that reaches a
        # row, even by a path earlier than the tag, has been decided.
        count, error_var = len(found.output), found.error_var
        phases = np.concatenate([self._phases, found.phases])
        self._phases = phases[count:]
        steady = rows[:count] * np.exp(-1j * phases[:count, None])

        if damaged or error_var > _SUSPECT * self._usual_error:
            self._doubtful = count + 2 * self._span
        if not damaged:
            self._usual_error += _LEVEL_WEIGHT * (error_var - self._usual_error)
        trusted = self._doubtful <= 0 and found.loop.silence < 0.5
        self._doubtful = max(self._doubtful - count, 0)

        left = 0.0
        for estimator, d in zip(self._estimators, steady.T, strict=True):
            estimator.adapt = trusted
            error = estimator.process(found.means, d if trusted else np.zeros(count))
            left += float(np.mean(np.abs(error) ** 2, dtype=float)) / len(self._estimators)
        if not trusted:
            return
        self._noise_var += _LEVEL_WEIGHT * (left - self._noise_var)
        self._learned += count
        if self._learned >= _WARM_UP:
            self._redesign(np.stack([estimator.taps for estimator in self._estimators], axis=1))

    def _redesign(self, channel: np.ndarray) -> None:
        old = self.filters
        moved = np.sum(np.abs(channel - old.channel) ** 2) / len(self._estimators)
        noisier = self._noise_var > _NOISE_MOVED * old.noise_var
        quieter = max(self._noise_var, noise_floor(channel)) * _NOISE_MOVED < old.noise_var
        if channel.any() and (moved > _MOVED * old.noise_var or noisier or quieter):
            self.filters = design(channel.astype(complex), self._noise_var)
