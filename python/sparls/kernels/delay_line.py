# SPDX-License-Identifier: GPL-3.0-or-later
"""The recent samples of x and d, laid out for the kernels, with the non-finite ones taken out.

Time runs backwards in memory: if ``x[k][n]`` is at index ``k * span + at``, then ``x[k][n - j]``
is ``j`` further on. So a register of the line meets a register of taps with no shuffling.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .jit import kernel, step
from .lanes import (
    PADDING,
    SINGLES,
    Planes,
    first,
    get,
    join,
    load,
    padded,
    planes,
    power,
    put,
    total,
    zeros,
)

# A sample's marks. Its error is zero if it is LOST; a filter learns only from unmarked samples.
LOST_X, LOST_D, TAINTED = 1, 2, 4  # TAINTED: a lost x is still under the taps
HELD = 8  # set by a filter that may come back to a sample, on those that it must not learn from
LOST = LOST_X | LOST_D
_LARGEST_POWER = 1e28  # above this, float32 sums of squares overflow: as good as infinite
_RUN = 512  # samples that are checked together
_LEAST_ROOM = 1 << 15  # samples between two returns to Python: memory against waits for the GIL


class Line(NamedTuple):
    """What a kernel sees of the delay line."""

    x: Planes
    d: Planes
    marks: NDArray[np.uint8]
    tainted: NDArray[np.int64]  # one number: how many more samples will be TAINTED
    span: int
    num_taps: int
    num_inputs: int


@step
def abs2(value: Any) -> float:
    """The squared magnitude of a real or complex scalar, in double precision."""
    return float(np.float64(value.real) ** 2 + np.float64(value.imag) ** 2)


@step
def _copy_in(source: NDArray[Any], start: int, stop: int, target: Planes, at: int) -> bool:
    """Return whether all the samples are surely finite."""
    for n in range(start, stop):
        put(target, at + start - n, source[np.uintp(n)])
    sums, count = power(zeros(target)), stop - start
    for i in range(0, count, SINGLES):
        sums = sums + first(power(load(target, at + 1 - count + i)), count - i)
    return bool(total(sums) < _LARGEST_POWER / 2)


@step
def _mark(line: Line, at: int) -> bool:
    """Mark one sample, and zero what is not finite in it. Return whether it is lost."""
    mark = 0
    for here in range(at, line.num_inputs * line.span, line.span):
        if not abs2(get(line.x, here)) < _LARGEST_POWER:
            put(line.x, here, 0.0)
            mark, line.tainted[0] = LOST_X, line.num_taps
    if not abs2(get(line.d, at)) < _LARGEST_POWER:
        put(line.d, at, 0.0)
        mark |= LOST_D
    line.marks[at] = mark | TAINTED * (line.tainted[0] > 0)
    line.tainted[0] = max(line.tainted[0] - 1, 0)
    return mark != 0


@kernel
def fill_delay_line(
    line: Line, at: int, x: NDArray[Any], d: NDArray[Any], start: int, stop: int
) -> int:
    """Copy samples ``start:stop`` in, the first at index ``at``. Return how many were lost."""
    lost = 0
    for n in range(start, stop, _RUN):
        end, here = min(n + _RUN, stop), at + start - n
        clean = _copy_in(d, n, end, line.d, here) and not line.tainted[0]
        for k in range(line.num_inputs):
            clean &= _copy_in(x[k], n, end, line.x, k * line.span + here)
        for i in range(here + n + 1 - end, here + 1):
            line.marks[np.uintp(i)] = 0
        for i in range(here, here if clean else here + n - end, -1):
            lost += _mark(line, i)
    return lost


class DelayLine:
    """A :class:`Line` that always holds ``history`` samples before the newest batch.

    After the inputs, x has ``spare_rows`` for signals that a filter derives from them.
    """

    def __init__(
        self, num_taps: int, num_inputs: int, history: int, dtype: np.dtype, spare_rows: int = 0
    ) -> None:
        self._rows = num_inputs + spare_rows
        self.history = padded(history) + 2 * PADDING
        self.room = max(self.history, _LEAST_ROOM)
        span = self.room + self.history
        x, d = planes(self._rows * span, dtype), planes(span, dtype)
        marks, tainted = np.zeros(span, np.uint8), np.zeros(1, np.int64)
        self.arrays = Line(x, d, marks, tainted, span, num_taps, num_inputs)
        self.newest = self.room

    def make_room(self) -> int:
        """Return how many samples fit, moving the history back if none does."""
        if not self.newest:
            line = self.arrays
            rows = [line.x[..., k * line.span :] for k in range(self._rows)]
            for row in (*rows, line.d, line.marks):
                row[..., self.room : line.span] = row[..., : self.history]
            self.newest = self.room
        return self.newest

    def recall(self, at: int, count: int) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        """x, d and the marks of the ``count`` samples up to index ``at``, oldest first."""
        line = self.arrays
        starts = range(at, line.num_inputs * line.span, line.span)
        x = np.array([join(line.x[..., start : start + count]) for start in starts])
        return x[:, ::-1], join(line.d[..., at : at + count])[::-1], line.marks[at:][:count][::-1]
