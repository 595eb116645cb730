# SPDX-License-Identifier: GPL-3.0-or-later
"""After acquisition: detect block by block, and let `AutoSparls` follow the channel."""

from typing import NamedTuple

import numpy as np

from ..filters import AutoSparls
from .acquisition import IMPULSE, Acquisition, peakiness
from .design import Complex, design, noise_floor
from .detector import Detection, detect
from .stream import Stream

# Symbols between updates of the channel. Fewer follow fading better; more are faster.
BLOCK = 64
# Weight of a block in the running noise and error levels: speed against steadiness.
LEVEL_WEIGHT = 0.2
# A block whose error is this many times the usual is not learned from: its decisions are suspect.
# Lower guards the taps better against impulses, and follows a sudden change later.
_SUSPECT = 4.0
# The filters are designed again once the channel has moved by this share of the noise, or the
# noise by this factor. Smaller is nearer the optimum, and slower.
_MOVED, _NOISE_MOVED = 0.1, 2.0
# Symbols with a higher `peakiness` are not learned from: a run or a short pattern shows the channel
# at a few tones only. Lower also skips random blocks.
_FLAT = 3.5


class Block(NamedTuple):
    """Symbols that have been detected, and not yet learned from."""

    found: Detection
    rows: Complex
    damaged: bool  # by an impulse, or by samples that were not finite


class Tracker:
    """One burst's equaliser. Its rows start at sample ``timing`` of each symbol."""

    def __init__(self, start: Acquisition, timing: int, points: Complex, adapt: bool) -> None:
        self.filters, self.loop, self._past = start.filters, start.loop, start.past
        self._timing, self._points = timing, points
        self._span = len(self.filters.channel) // 2
        self._phases = self.loop.phase + self.loop.frequency * np.arange(-self._span, 0)
        self._usual_error = self.filters.error_var
        self._doubtful = 2 * self._span  # how many more rows hold echoes of unknown symbols
        # The running residuals of the channel that the filters are for, and of the estimator's.
        self._design_residual = self._residual = self.filters.noise_var
        self._estimator = AutoSparls(self.filters.channel.size) if adapt else None
        if self._estimator is not None:
            self._estimator.taps = self.filters.channel.ravel()

    def detect(self, stream: Stream, count: int, known: Complex) -> Block:
        """The next ``count`` symbols. Nothing changes until they are given to `accept`."""
        rows = stream.rows(count, self._timing)
        expected = self.filters.profile.sum() + self.filters.noise_var
        impulses = np.abs(rows) > np.sqrt(IMPULSE * expected)
        rows = np.where(impulses, 0, rows)
        found = detect(rows, count, self.filters, self._points, known, self._past, self.loop)
        return Block(found, rows, impulses.any() or stream.has_lost(count, self._timing))

    def accept(self, block: Block) -> Complex:
        """Move on past a block, and return its output."""
        symbols = np.concatenate([self._past, block.found.means])
        self._past, self.loop = block.found.past, block.found.loop
        if self._estimator is not None:
            self._learn(self._estimator, block, symbols)
        return block.found.output

    def _is_reliable(self, block: Block) -> bool:
        """Whether every symbol that reaches the block's rows was decided with the usual error."""
        count, error_var = len(block.found.output), block.found.error_var
        if block.damaged or error_var > _SUSPECT * self._usual_error:
            self._doubtful = count + 2 * self._span
        if not block.damaged:
            self._usual_error += LEVEL_WEIGHT * (error_var - self._usual_error)
        reliable = self._doubtful <= 0 and block.found.loop.silence < 0.5
        self._doubtful = max(self._doubtful - count, 0)
        return reliable

    def _learn(self, estimator: AutoSparls, block: Block, symbols: Complex) -> None:
        # The estimator runs `span` rows behind the detector: by then every symbol that reaches a
        # row, even by a path earlier than the tag, has been decided.
        count, phases = len(block.found.means), np.concatenate([self._phases, block.found.phases])
        self._phases = phases[count:]
        steady = block.rows[:count] * np.exp(-1j * phases[:count, None])
        impulse_train = np.zeros_like(steady)
        impulse_train[:, 0] = block.found.means
        estimator.adapt = self._is_reliable(block) and 0 < peakiness(symbols) < _FLAT
        error = estimator.process(impulse_train.ravel(), steady.ravel())
        if not estimator.adapt:
            return
        predicted = [np.convolve(symbols, taps, "valid") for taps in self.filters.channel.T]
        self._design_residual += LEVEL_WEIGHT * (
            _power(steady.T - predicted) - self._design_residual
        )
        self._residual += LEVEL_WEIGHT * (_power(error) - self._residual)
        self._redesign(estimator)

    def _redesign(self, estimator: AutoSparls) -> None:
        """Take the estimator's channel if it predicts better, and follow the noise."""
        old, channel = self.filters, self.filters.channel
        if self._residual < self._design_residual:
            taps = estimator.taps.astype(complex).reshape(channel.shape)
            if taps.any() and _power(taps - channel) * len(channel) > _MOVED * old.noise_var:
                channel, self._design_residual = taps, self._residual
        noise_ratio = max(self._design_residual, noise_floor(channel)) / old.noise_var
        if channel is not old.channel or not 1 / _NOISE_MOVED < noise_ratio < _NOISE_MOVED:
            self.filters = design(channel, self._design_residual)


def _power(values: np.ndarray) -> float:
    return float(np.vdot(values, values.astype(complex)).real / values.size)
