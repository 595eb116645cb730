# SPDX-License-Identifier: GPL-3.0-or-later
"""Runs a dense filter beside the path tracker, and decides whose output the user gets.

The dense filter catches up on the samples that the delay line still holds, and then runs in terms.
After a term in which it has not done better than the tracker it is dropped, and costs nothing more.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ...kernels.delay_line import DelayLine
from ...kernels.lanes import padded
from .contest import DECISIVE, Contest, advantage, held_advantage
from .dense import LONGEST_BLOCK, Array, Block, Dense, energy
from .dense_long import LongDense
from .dense_short import ShortDense

_SHORT = 160  # the most taps for which RLS on every sample is the quicker dense filter at first
_TINY = 64  # and the most for which it stays so
_WORTHWHILE = 0.003  # the least share of the error power that a dense filter must save
_CLEAR = 0.15  # a share that is no luck, however narrow the noise; the tracker may lose this much
_NARROW = 16  # the dependence from which noise counts as narrow
_PLAIN = 4.0  # the log of an error ratio that no narrow noise explains
_DOMINANT = 0.5  # the log of the error ratio at which the tracker is plainly the wrong tool


class Rival(NamedTuple):
    """What the fallback needs to know of the path tracker."""

    taps: Array
    dependence: float  # how many samples of the error are worth one independent complex one
    coloured: bool  # whether the input is
    paused: bool  # whether a pause of the input has filled the taps


def dense_kinds(size: int) -> list[type[Dense]]:
    """The dense filter to start with, and then any that may take its place."""
    if size > _SHORT:
        return [LongDense]
    return [ShortDense, LongDense] if size > _TINY else [ShortDense]


def replay_length(size: int) -> int:
    """How many past samples a new dense filter can catch up on."""
    return max(4096, 8 * size)


def term_length(size: int) -> int:
    """How long a new dense filter has to prove itself."""
    return max(2048, 6 * size)


def _is_idle(error: Array, block: Block) -> bool:
    """Whether the taps neither fit nor harm, as in a pause. After a step down they do either."""
    received = energy(block.d, block.usable)
    return 0.1 * received < energy(error, block.usable) < 1.3 * received


class Fallback:
    """One spell of the dense filter. Call :meth:`run` for ``left`` samples, then :meth:`review`."""

    def __init__(
        self,
        line: DelayLine,
        dtype: np.dtype,
        forgetting: float | None,
        seed: Array | None = None,
    ) -> None:
        self._line, self._dtype, self.forgetting = line, dtype, forgetting
        self._shape = line.arrays.num_inputs, line.arrays.num_taps
        self._size = size = self._shape[0] * self._shape[1]
        new_filter = partial(dense_kinds(size)[0], self._shape, dtype)
        self.dense = new_filter(seed)
        self.leads = seed is not None
        self.has_led = False
        self._primed = False
        self._score = DECISIVE if self.leads else -DECISIVE / 2
        self._contest = Contest(new_filter, term_length(size))
        self._longest = padded(max(size, min(8 * size + 64, LONGEST_BLOCK)), 32)
        self._errors = np.zeros((3, self._longest), dtype)  # the tracker's, dense's, challenger's
        self._term, self._served, self._saved = term_length(size), 0.0, 0.0
        self._steady = 0  # samples learned from since the last trouble or hold
        self._luck = 0.0  # the variance that noise alone gives to what it has saved
        self._edge = 0.0  # a running mean of the dense filter's advantage
        self._rival_taps = np.zeros(self._shape, dtype)
        self._plan(1.0)

    @property
    def confines(self) -> bool:
        """Whether the tracker should save its effort. One term in eight, it may try its best."""
        trial = self.dense.age // term_length(self._size) % 8 == 0
        return self._edge > _DOMINANT and not (trial or self.dense.troubled)

    def catch_up(self, at: int, count: int, dependence: float, least: int = 0) -> None:
        """Learn from the ``count`` samples up to ``at``, in blocks of ``least`` or more."""
        self._prime(self._block(at, max(count, 32), dependence))
        count -= count % 32
        while count:
            length = min(count, max(self.left, least))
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
        if self._contest.challenger:
            self._contest.challenger.run(self._line.arrays, at, self._errors[2], first, last)
        if self.leads:
            own = self._errors[1, first:last]
            np.copyto(error[start:stop], own, where=np.isfinite(own))
        self.left -= stop - start

    def review(self, at: int, rival: Rival) -> bool:
        """End the block whose last sample is at ``at``. Return whether to go on."""
        block = self._block(at, self._length, rival.dependence)
        dependence = max(rival.dependence, self.dense.dependence)
        sparse, dense = self._errors[:2, : self._length].astype(self.dense.wide)
        count = np.count_nonzero(block.usable) if block.x.any() else 0
        if not np.isfinite(dense).all():
            return False
        ahead = advantage(dense, sparse, block)
        self._prime(block)
        idle = rival.paused and _is_idle(dense, block)
        self._teach(self.dense, block, 1, forget=not idle)
        deceptive = rival.coloured or self.dense.loudness < 0.1
        if ahead < 0 and deceptive and self.leads and self._edge > _DOMINANT:
            ahead = held_advantage(self.dense, dense, self._rival_taps, block)
        if rival.paused and self._edge < _DOMINANT and self.dense.memory < 4 * self._size:
            self._score, self.leads = -DECISIVE, False  # so short a memory lost the burst's taps
        if rival.paused and not self.leads:
            ahead = min(ahead, 0)
        self._rival_taps = rival.taps
        self._vote(ahead, count, dependence, rival.coloured)
        if self._contest.challenger:
            self._teach(self._contest.challenger, block, 2)
        if not idle:
            self.dense = self._contest.review(self.dense, dense, block, count)
        self._plan(rival.dependence)
        self._steady = self._steady + count if block.usable[-1] and not self.dense.troubled else 0
        if not rival.coloured:  # on a sweep, blocks do far worse than RLS
            self._economise(at, rival.dependence)
        if self.dense.troubled and self._score > -DECISIVE:
            return True
        heard = count * (self.dense.loudness if self.leads else 1)
        gap = energy(dense - sparse, block.usable) / (energy(sparse, block.usable) + 1e-300)
        self._edge += heard / (4 * self._longest) * (ahead - self._edge)
        self._served, self._saved = self._served + heard, self._saved + heard * ahead
        self._luck += 2 * heard * dependence * min(gap, 1)
        return self._served < self._term or self._renew(rival.coloured)

    def _vote(self, ahead: float, count: int, dependence: float, coloured: bool) -> None:
        """Add a block's evidence on who should lead.

        Spare taps can predict narrow noise for a while. So where the noise is narrow, or too little
        is known of it, a filter that has yet to show a clear edge loses every close block.
        """
        evidence = count * ahead / (min(dependence, _NARROW) if ahead < -_PLAIN else dependence)
        young = coloured and self.dense.age < 4 * self._size + 256
        if (young or dependence > _NARROW) and self._edge < _CLEAR and not self.dense.troubled:
            close = ahead < (_DOMINANT if young else _CLEAR)
            evidence = min(evidence, -count / 64) if close and not self.dense.seeded else evidence
        if self._edge > _DOMINANT and not self.dense.troubled:  # any taps can fit one vowel
            evidence = max(evidence, -DECISIVE / 3)
        self._score = min(max(self._score + evidence, -DECISIVE), DECISIVE)
        if abs(self._score) >= DECISIVE / 2:
            self.leads = self._score > 0

    def _renew(self, coloured: bool) -> bool:
        """End a term, and return whether the dense filter has earned another."""
        by_chance = min(2 * np.sqrt(self._luck), _CLEAR * self._served)
        worthwhile = self._saved > max(_WORTHWHILE * self._served, by_chance)
        promising = self.leads and not self.has_led and self._term < 4 * term_length(self._size)
        waiting = self._contest.veteran is not None and coloured
        self.has_led |= bool(worthwhile)
        self._term = min(2 * self._term, 16 * term_length(self._size))
        self._served = self._saved = self._luck = 0.0
        return bool(worthwhile or promising or waiting)

    def _economise(self, at: int, dependence: float) -> None:
        """Once the memory spans many blocks, RLS on every sample buys nothing: solve by blocks."""
        replay = replay_length(self._size)
        settled = min(self._steady, self.dense.memory) >= replay and not self._contest.challenger
        if isinstance(self.dense, ShortDense) and settled and self.leads and self._size > _TINY:
            self.dense, self._primed = LongDense(self._shape, self._dtype), False
            self.catch_up(at, replay, dependence, least=LONGEST_BLOCK // 2)

    def _teach(self, dense: Dense, block: Block, row: int, *, forget: bool = True) -> None:
        dense.forgetting = self.forgetting if forget else 1.0
        dense.review(block, self._errors[row, : len(block.d)].astype(dense.wide))

    def _prime(self, block: Block) -> None:
        if not self._primed and block.x.any():
            self.dense.prime(float(np.mean(np.abs(block.x[block.x != 0]) ** 2)))
            self._primed = True

    def _plan(self, dependence: float) -> None:
        wish = min(
            dense.block_length() for dense in (self.dense, self._contest.challenger) if dense
        )
        # Any shorter, and a block's noise would foretell the next one's.
        wish = max(wish, 16 * dependence, 4 * self.dense.dependence)
        if self.dense.troubled:  # the lead may have to change soon
            wish = min(wish, max(16 * dependence, 128, self._size / 4))
        self._length = self.left = min(padded(int(wish), 32), self._longest)

    def _block(self, at: int, length: int, dependence: float) -> Block:
        x, d, marks = self._line.recall(at, length + self._shape[1] - 1)
        wide = self.dense.wide
        return Block(x.astype(wide), d[-length:].astype(wide), marks[-length:] == 0, dependence)
