# SPDX-License-Identifier: GPL-3.0-or-later
"""A long FIR filter with no latency, whose cost grows with the logarithm of its length.

The first ``HEAD`` taps run directly. For the rest, time is cut into frames. When a frame starts,
an FFT gives what all the past adds to its outputs. At sample t of the frame, with s the largest
power of two that divides t, another gives what the last s samples add to the next s outputs.
So each pair of an input and a later output meets exactly once.
"""

from typing import NamedTuple

import numpy as np

from . import fft
from .delay_line import Line
from .jit import ZERO, rare_step, step
from .lanes import PADDING, SINGLES, Planes, conj, load, padded, planes, put, zeros
from .vectors import TILE, clear, copy, filter_tile

HEAD = 128  # about where an FFT starts to pay


class Convolver(NamedTuple):
    taps: Planes  # a row for each input
    pending: Planes  # what the taps past the head add to the frame; time runs backwards
    tile: Planes
    spectra: Planes  # two
    row: int
    frame: int  # the longest frame


def new_convolver(num_taps: int, num_inputs: int, frame: int, dtype: np.dtype) -> Convolver:
    """One with zero taps. Its plan must hold ``num_taps + frame`` samples."""
    row, size = padded(num_taps) + PADDING, fft.power_of_two(num_taps + frame)
    return Convolver(
        planes(num_inputs * row, dtype),
        planes(frame + 2 * TILE, dtype),
        planes(TILE, dtype),
        planes(2 * size, np.complex64),
        row,
        frame,
    )


@rare_step
def _add_past(
    c: Convolver, plan: fft.Plan, line: Line, at: int, past: int, ahead: int, into: int
) -> None:
    """Add what the ``past`` samples from index ``at`` give to the next ``ahead`` outputs."""
    size, used = fft.size_for(past + ahead), min(past + ahead, line.num_taps)
    for k in range(line.num_inputs):
        clear(plan.time, ahead)
        copy(line.x, k * line.span + at, past, plan.time, ahead)
        fft.forward(plan, size, plan.time, ZERO, past + ahead, c.spectra, ZERO)
        for i in range(0, used, SINGLES):
            put(plan.time, i, conj(load(c.taps, k * c.row + i)) if i >= HEAD else zeros(c.taps))
        fft.forward(plan, size, plan.time, ZERO, used, c.spectra, size)
        fft.correlate(plan, size, c.spectra, ZERO, c.spectra, size, ahead)
        for i in range(0, ahead, SINGLES):
            put(c.pending, into + i, load(c.pending, into + i) + load(plan.time, i))


@step
def prepare(c: Convolver, plan: fft.Plan, line: Line, at: int, t: int, length: int) -> None:
    """Call before each tile, with ``t`` of the frame's ``length`` samples in, up to ``at``."""
    if line.num_taps <= HEAD or t % HEAD:
        return
    past, ahead = line.num_taps, length
    if t:
        past, ahead = min(t & -t, past), min(t & -t, length - t)
    else:
        clear(c.pending, c.frame)
    reach = min(ahead, c.row // TILE * TILE + TILE)
    _add_past(c, plan, line, at, past, reach, c.frame - t - reach)


@step
def output(c: Convolver, line: Line, at: int, t: int, out: Planes) -> None:
    """Add a tile of outputs to ``out``. The newest is for index ``at``, and is number ``t``."""
    for j in range(0, TILE, SINGLES):
        put(out, j, load(out, j) + load(c.pending, c.frame - t + j))
    for k in range(line.num_inputs):
        filter_tile(
            c.taps, k * c.row, min(line.num_taps, HEAD), line.x, k * line.span + at, c.tile, 0
        )
        for j in range(0, TILE, SINGLES):
            put(out, j, load(out, j) + load(c.tile, j))
