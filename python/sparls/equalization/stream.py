# SPDX-License-Identifier: GPL-3.0-or-later
"""The received samples around the next symbol."""

import numpy as np

from .design import Complex, longest_forward

# Samples this large count as lost, since their squares would overflow single precision.
_HUGE = 1e17


class Stream:
    """Keeps ``span`` symbols before symbol ``position``, and all that has come since."""

    def __init__(self, span: int, sps: int) -> None:
        self.span, self.sps = span, sps
        self.position = 0  # the symbol to put out next
        self.ended = False
        self._origin = -span * sps  # the index of the first sample in the buffer
        self._buffer: Complex = np.zeros(-self._origin, complex)
        self._lost = np.zeros(0, np.int64)
        self._context = longest_forward(span)

    @property
    def received(self) -> int:
        """How many samples have come."""
        return self._origin + len(self._buffer)

    def push(self, samples: Complex) -> int:
        """Take samples. Those that are not finite become zero: return how many."""
        first, keep = self.received, (self.position - self.span) * self.sps
        lost = np.flatnonzero(~(np.abs(samples) < _HUGE))
        self._buffer = np.concatenate([self._buffer[keep - self._origin :], samples])
        self._origin = keep
        self._buffer[lost + first - keep] = 0
        self._lost = np.concatenate([self._lost[self._lost >= keep], first + lost])
        return len(lost)

    def available(self, count: int) -> int:
        """``count`` once the samples of so many symbols are here, else 0. At the end, the rest."""
        left = self.received // self.sps - self.position
        if self.ended:
            return min(count, left)
        return count if left > count + self._context - self.span else 0

    def rows(self, count: int, timing: int) -> Complex:
        """The rows around the next ``count`` symbols, with zeros past the end of the stream.

        They start ``span`` rows early, and each starts at sample ``timing`` of its symbol.
        """
        start, size = self._first(timing) - self._origin, (count + self._context) * self.sps
        samples = self._buffer[start : start + size]
        if len(samples) < size:
            samples = np.pad(samples, (0, size - len(samples)))
        return samples.reshape(-1, self.sps)

    def has_lost(self, count: int, timing: int) -> bool:
        """Whether a sample of those rows was not finite."""
        first, size = self._first(timing), (count + self._context) * self.sps
        before, after = np.searchsorted(self._lost, [first, first + size])
        return bool(after > before)

    def _first(self, timing: int) -> int:
        return (self.position - self.span) * self.sps + timing
