# SPDX-License-Identifier: GPL-3.0-or-later
"""Runs a dense filter beside the path tracker, and decides whose output the user gets.

The dense filter catches up on the samples that the delay line still holds, and then runs in terms.
After a term in which it has not done better than the tracker it is dropped, and costs nothing more.
When its error leaps, that is either a second talker or a new channel. It then holds its taps, and a
new filter starts beside it, which takes its place only by doing better.
"""

from typing import Any

import numpy as np

from ..delay_line import DelayLine
from ..lanes import padded
from .dense import Array, Block, Dense, energy
from .dense_long import LongDense
from .dense_short import ShortDense

_SHORT = 160  # the most taps for which RLS on every sample is the quicker dense filter
_DECISIVE = 12.0  # the log-likelihood ratio at which the lead changes hands
_WORTHWHILE = 0.003  # the least share of the error power that a dense filter must save
_LONGEST_BLOCK = 512  # unless the filter is longer than this


def dense_kind(size: int) -> type[Dense]:
    return ShortDense if size <= _SHORT else LongDense


def replay_length(size: int) -> int:
    """How many past samples a new dense filter can catch up on."""
    return max(4096, 8 * size)


def term_length(size: int) -> int:
    """How long a new dense filter has to prove itself."""
    return max(2048, 6 * size)


def _advantage(error: Array, rival_error: Array, block: Block) -> float:
    """The log of how much less likely a block is with the rival's errors, for each usable sample."""
    own, rival = energy(error, block.usable), energy(rival_error, block.usable)
    floor = 1e-11 * energy(block.d, block.usable)  # below this, both are only rounding
    return float(np.log((rival + floor) / (own + floor))) if floor > 0 else 0.0


class Fallback:
    """One spell of the dense filter. Call :meth:`run` for ``left`` samples, then :meth:`review`."""

    def __init__(
        self,
        line: DelayLine,
        dtype: np.dtype[Any],
        forgetting: float | None,
        seed: Array | None = None,
    ) -> None:
        self._line, self._dtype, self.forgetting = line, dtype, forgetting
        self._shape = line.arrays.num_inputs, line.arrays.num_taps
        self._size = size = self._shape[0] * self._shape[1]
        self.dense = dense_kind(size)(self._shape, dtype, seed)
        self.leads = seed is not None
        self.has_led = False
        self._primed = False
        self._score = _DECISIVE if self.leads else -_DECISIVE / 2
        self._challenger: Dense | None = None
        self._challenge = 0.0
        self._patience = 0  # samples until the challenger goes, or until another may come
        self._longest = padded(max(size, _LONGEST_BLOCK), 32)
        self._errors = np.zeros((3, self._longest), dtype)  # the tracker's, dense's, challenger's
        self._term, self._served, self._saved = term_length(size), 0, 0.0
        self._plan(1.0)

    def catch_up(self, at: int, count: int, dependence: float) -> None:
        """Learn from the ``count`` samples up to the one at ``at``."""
        self._prime(self._block(at, max(count, 32), dependence))
        count -= count % 32
        while count:
            length = min(count, self.left)
            self.dense.run(self._line.arrays, at + count - 1, self._errors[1], 0, length)
            count -= length
            self._teach(self.dense, self._block(at + count, length, dependence), 1)
            self._plan(dependence)

    def run(self, at: int, error: Array, start: int, stop: int) -> None:
        """Take the tracker's ``error[start:stop]``, and put the leader's there."""
        first = self._length - self.left
        last = first + stop - start
        self._errors[0, first:last] = error[start:stop]
        self.dense.run(self._line.arrays, at, self._errors[1], first, last)
        if self._challenger:
            self._challenger.run(self._line.arrays, at, self._errors[2], first, last)
        if self.leads:
            error[start:stop] = self._errors[1, first:last]
        self.left -= stop - start

    def review(self, at: int, dependence: float) -> bool:
        """End the block whose last sample is at ``at``. Return whether to go on."""
        block = self._block(at, self._length, dependence)
        sparse, dense = self._errors[:2, : self._length].astype(self.dense.wide)
        count = np.count_nonzero(block.usable) if block.x.any() else 0
        saved = count * _advantage(dense, sparse, block)
        if not np.isfinite(saved):
            return False
        self._score = float(np.clip(self._score + saved / dependence, -_DECISIVE, _DECISIVE))
        if abs(self._score) >= _DECISIVE / 2:
            self.leads = self._score > 0
        self._prime(block)
        self._teach(self.dense, block, 1)
        self._review_challenge(at, block, count)
        self._plan(dependence)
        if self.dense.troubled and self._score > -_DECISIVE:
            return True
        self._served, self._saved = self._served + count, self._saved + saved
        if self._served < self._term:
            return True
        worthwhile = self._saved > _WORTHWHILE * self._served
        stays = worthwhile or (
            self.leads and not self.has_led and self._term < 4 * term_length(self._size)
        )
        self.has_led |= worthwhile
        self._term = min(2 * self._term, 16 * term_length(self._size))
        self._served, self._saved = 0, 0.0
        return stays

    def _review_challenge(self, at: int, block: Block, count: int) -> None:
        self._patience -= count
        if self._challenger is None:
            if self.dense.troubled and self._patience <= 0:
                self._challenger = dense_kind(self._size)(self._shape, self._dtype)
                self._challenger.prime(float(np.mean(np.abs(block.x) ** 2)))
                self._challenge, self._patience = 0.0, 2 * term_length(self._size)
                self._calm = 0
            return
        old, new = self._errors[1:, : self._length].astype(self.dense.wide)
        self._teach(self._challenger, block, 2)
        # It must halve the error, so that it cannot win by following a talker.
        saved = count * (_advantage(new, old, block) - np.log(2))
        self._challenge = max(self._challenge + saved / block.dependence, 0)
        self._calm = 0 if self.dense.troubled else self._calm + count
        if self._challenge > 2 * _DECISIVE:
            self.dense, self._challenger, self._patience = self._challenger, None, 0
        elif self._calm > self._size + 256:
            self._challenger, self._patience = None, 0
        elif self._patience <= 0:
            self._challenger, self._patience = None, term_length(self._size)

    def _teach(self, dense: Dense, block: Block, row: int) -> None:
        dense.forgetting = self.forgetting
        dense.review(block, self._errors[row, : len(block.d)].astype(dense.wide))

    def _prime(self, block: Block) -> None:
        if not self._primed and block.x.any():
            self.dense.prime(float(np.mean(np.abs(block.x[block.x != 0]) ** 2)))
            self._primed = True

    def _plan(self, dependence: float) -> None:
        wish = min(dense.block_length() for dense in (self.dense, self._challenger) if dense)
        wish = max(wish, 16 * dependence)  # or a block's noise would foretell the next one's
        self._length = self.left = min(padded(int(wish), 32), self._longest)

    def _block(self, at: int, length: int, dependence: float) -> Block:
        x, d, marks = self._line.recall(at, length + self._shape[1] - 1)
        wide = self.dense.wide
        return Block(x.astype(wide), d[-length:].astype(wide), marks[-length:] == 0, dependence)
