# SPDX-License-Identifier: GPL-3.0-or-later
"""A dense FIR filter on the delay line. Its taps are planes, one padded row for each input."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .delay_line import Line
from .jit import step
from .lanes import (
    PADDING,
    SINGLES,
    Planes,
    conj,
    first,
    join,
    load,
    muladd,
    padded,
    put,
    split,
    total,
    zeros,
)


@step
def row_length(line: Line) -> int:
    """The padded number of taps of one input."""
    return (line.num_taps + PADDING - 1) // PADDING * PADDING


@step
def output(taps: Planes, line: Line, at: int) -> Any:
    """The filter's output for the sample at ``at``."""
    row = row_length(line)
    even = odd = zeros(taps)  # two sums, so that each multiply-add need not wait for the last
    for k in range(line.num_inputs):
        for i in range(0, row, SINGLES):
            term = muladd(load(taps, k * row + i), load(line.x, k * line.span + at + i), even)
            even, odd = odd, term
    return total(even + odd)


@step
def descend(taps: Planes, line: Line, at: int, scaled_error: Any) -> None:
    """Add ``scaled_error * conj(u)`` to the taps, for the sample at ``at``."""
    row, whole = row_length(line), (line.num_taps - 1) // SINGLES * SINGLES
    for k in range(line.num_inputs):
        here, start = k * line.span + at, k * row
        for i in range(0, whole, SINGLES):
            u = conj(load(line.x, here + i))
            put(taps, start + i, muladd(u, scaled_error, load(taps, start + i)))
        u = first(conj(load(line.x, here + whole)), line.num_taps - whole)
        put(taps, start + whole, muladd(u, scaled_error, load(taps, start + whole)))


def read_rows(source: Planes, num_inputs: int, num_taps: int) -> NDArray[Any]:
    """Taps of shape (num_inputs, num_taps), from their padded rows."""
    rows = join(source[..., : num_inputs * padded(num_taps)])
    return rows.reshape(num_inputs, -1)[:, :num_taps]


def write_rows(taps: NDArray[Any], target: Planes) -> None:
    """Put taps of shape (num_inputs, num_taps) into padded rows."""
    rows = np.zeros((len(taps), padded(taps.shape[1])), taps.dtype)
    rows[:, : taps.shape[1]] = taps
    split(rows.ravel(), target)
