# SPDX-License-Identifier: GPL-3.0-or-later
"""Decides whether a dense filter's taps are still right when its error leaps.

That leap is either a second talker or a new channel. The filter then all but holds its taps, and a
challenger starts beside it, which takes its place only by doing much better. The filter that lost
is kept for a while, and returns if the challenger had only followed the talker.
"""

from collections.abc import Callable

import numpy as np

from .dense import LONGEST_BURST, Array, Block, Dense, energy

DECISIVE = 12.0  # the log-likelihood ratio at which one filter takes over from another
_QUIET_MARGIN = np.log(30)  # by how much a rival must win while the input is all but silent


def advantage(error: Array, rival_error: Array, block: Block) -> float:
    """The log of how much less likely each usable sample is with the rival's errors."""
    own, rival = energy(error, block.usable), energy(rival_error, block.usable)
    floor = 1e-11 * energy(block.d, block.usable)  # below this, both are only rounding
    return float(np.log(rival + floor) - np.log(own + floor)) if floor > 0 else 0.0


def held_advantage(dense: Dense, error: Array, rival_taps: Array, block: Block) -> float:
    """The advantage of a filter over a rival's earlier taps, which cannot follow the noise.

    In a pause of the input, huge taps can cancel hum with hum. So a win counts for less there,
    unless the filter still does harm when the last loud input has left its taps.
    """
    held = block.d - dense.outputs(block.x, rival_taps[None].astype(dense.wide))[0]
    ahead = advantage(error, held, block)
    if ahead > 0 or dense.harm > dense.size:
        return ahead
    return min(ahead + min(-np.log(dense.loudness + 1e-30), _QUIET_MARGIN), 0.0)


class Contest:
    """Keeps the challenger, and the filter that lost to one."""

    def __init__(self, new_filter: Callable[[], Dense], term: int) -> None:
        self._new_filter, self._term = new_filter, term
        self.challenger: Dense | None = None
        self.veteran: Dense | None = None
        self._challenge = self._return = 0.0  # the evidence for each of the two
        self._patience = 0  # samples until the challenger goes, or until another may come
        self._calm = self._retired = 0  # samples since the last trouble, and since the veteran lost
        self._earlier: list[Array] = []  # the challenger's taps after each of the last reviews

    def review(self, dense: Dense, error: Array, block: Block, count: int) -> Dense:
        """Given the filter in use and its errors on a block, return the filter to use."""
        weight = count / max(block.dependence, dense.dependence)
        self._patience -= count
        self._retired += count
        self._calm = 0 if dense.troubled else self._calm + count
        if self.veteran:
            held = block.d - dense.outputs(block.x, self.veteran.taps()[None])[0]
            self._return = max(self._return + weight * advantage(held, error, block), 0)
            if self._return > DECISIVE:
                dense, self.veteran, self.challenger = self.veteran, None, None
                return dense
            if self._retired > LONGEST_BURST:
                self.veteran = None
        if self.challenger:
            return self._judge(self.challenger, dense, error, block, weight)
        if dense.troubled and self._patience <= 0:
            self.challenger = self._new_filter()
            self.challenger.prime(float(np.mean(np.abs(block.x) ** 2)))
            self._challenge, self._patience = 0.0, 2 * self._term
            self._earlier = [self.challenger.taps()]
        return dense

    def _judge(self, new: Dense, old: Dense, error: Array, block: Block, weight: float) -> Dense:
        ahead = -held_advantage(old, error, self._earlier[0], block) - np.log(2)
        self._earlier = [*self._earlier, new.taps()][-4 if old.dependence > 8 else -1 :]
        self._challenge = max(self._challenge + weight * ahead, 0)
        if self._challenge > 2 * DECISIVE:
            self.veteran, self._retired, self._return = self.veteran or old, 0, 0.0
            self.challenger, self._patience = None, 0
            return new
        if self._calm > old.size + 256:
            self.challenger, self._patience = None, 0
        elif self._patience <= 0:
            self.challenger, self._patience = None, self._term
        return old
