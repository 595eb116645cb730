# SPDX-License-Identifier: GPL-3.0-or-later
"""Where a filter's window of delays should stand, and whether a path lies just outside it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .ambiguity import Ambiguity, threshold
from .spectra import power

# Of a window's spare taps, these shares go before the first path: the larger until its pulse fits,
# and the smaller beyond. Echoes mostly come after.
_EARLY_SHARES, _PULSE = (0.35, 0.1), 12
MARGIN = 256  # delays watched on either side of the window: reach against time
_STRETCH = 4096  # samples in one look: weak paths against time
_FIRST_LOOK, _GROWTH = 1 << 14, 8  # looks come at 16,384 samples, at 8 times that, and so on
_FALSE_ALARM = 1e-9  # of one look
_SETTLED = 2.0  # a path must outscore every delay inside by this, or the filter is still learning


def place(profile: np.ndarray, size: int, current: int | None = None) -> int:
    """The index at which ``size`` taps hold the strongest path, and most of a delay profile.

    ``profile`` is 0 where there is no path. A window that stands at ``current`` stays, unless a
    move would take in at least half of what it leaves out.
    """
    sums = np.cumsum(np.pad(profile.astype(float), size))
    held = sums[size:] - sums[:-size]  # by the window that ends at each index
    peak = int(profile.argmax())
    choices = held[peak : peak + size]
    if current is not None and 0 <= current + size - 1 < len(held):
        missed, least = sums[-1] - held[current + size - 1], sums[-1] - choices.max()
        if missed <= 2 * least + 1e-9 * sums[-1] and held[current + size - 1] > choices.max() / 2:
            return current
    ties = np.flatnonzero(choices >= choices.max() * (1 - 1e-9))
    ties = np.split(ties, np.flatnonzero(np.diff(ties) > 1) + 1)[-1]  # a looped code has several
    spare = len(ties) - 1
    early = min(_EARLY_SHARES[0] * spare, _PULSE + _EARLY_SHARES[1] * spare)
    return peak - size + 1 + int(ties[spare - round(early)])


@dataclass(frozen=True, eq=False)
class MissedPaths:
    """What a filter leaves in its error because its window ends too soon, or starts too late."""

    delay: int  # of the strongest, from tap 0
    share: float  # of the error's power that it explains
    profile: np.ndarray  # power gains at the delays from -MARGIN on; 0 inside, and where none is


def find_missed_paths(
    x: np.ndarray, error: np.ndarray, num_taps: int, offset: float = 0.0
) -> MissedPaths | None:
    """Test the error against x at the delays around the window. The two are equally long.

    A settled filter's error is orthogonal to x at the delays inside. Where it correlates with x at
    a delay outside, that delay holds a path. ``offset`` is the carrier offset of the error.
    """
    x, error = (np.nan_to_num(v, nan=0, posinf=0, neginf=0).astype(complex) for v in (x, error))
    x, probe = x - x.mean(), error[num_taps + MARGIN : -MARGIN] - error.mean()
    x_power, error_power = power(x).mean(), power(probe).mean()
    if not (x_power and error_power):
        return None
    x, probe = ((v / p**0.5).astype(np.complex64) for v, p in ((x, x_power), (probe, error_power)))
    scores = Ambiguity(probe, x, 1, num_taps + 2 * MARGIN).profile(-offset)[::-1]
    inside = slice(MARGIN, MARGIN + num_taps)
    scores[scores < max(threshold(_FALSE_ALARM, 2 * MARGIN), _SETTLED * scores[inside].max())] = 0
    if not scores.any():
        return None
    shares = -np.expm1(-scores / len(probe))
    return MissedPaths(int(scores.argmax()) - MARGIN, shares.max(), shares * error_power / x_power)


class WindowMonitor:
    """Runs `find_missed_paths` on a stream, ever less often, but once in ``longest`` samples."""

    def __init__(self, num_taps: int, longest: int = 1 << 23) -> None:
        self.num_taps = num_taps
        self._length = _STRETCH + num_taps + 2 * MARGIN
        self._count, self._due = 0, max(_FIRST_LOOK, 8 * num_taps)
        self._longest = max(longest, self._due)
        self._pieces: list[np.ndarray] = []

    def hurry(self) -> None:
        """Look as soon as enough samples have come."""
        self._due = min(self._due, self._count + self._length)

    def feed(
        self, inputs: Sequence[np.ndarray], error: np.ndarray, offset: float = 0.0
    ) -> MissedPaths | None:
        """Take the next samples of each of the filter's inputs, and its error."""
        wanted = slice(max(self._due - self._length - self._count, 0), self._due - self._count)
        self._count += len(error)
        if wanted.start < len(error):
            self._pieces.append(np.array([stream[wanted] for stream in (*inputs, error)]))
        if self._count < self._due:
            return None
        *rows, error = np.concatenate(self._pieces, axis=1)
        self._pieces = []
        self._due = self._count + min((_GROWTH - 1) * self._count, self._longest)
        looks = (find_missed_paths(x, error, self.num_taps, offset) for x in rows)
        return next(filter(None, looks), None)
