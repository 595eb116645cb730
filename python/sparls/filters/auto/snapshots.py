# SPDX-License-Identifier: GPL-3.0-or-later
"""Collects snapshots of the channel, for the search for paths.

Over a stretch of samples, a snapshot keeps the mean h of the taps that made the output, and the
error's correlation with the input at every delay, ``z = X^H e``. With R the autocorrelation of x,
``R h + z / energy`` is the true channel as a matched filter sees it, plus noise.

After a change, snapshots are short and follow each other closely. Whenever all slots are full,
:func:`thin` frees half of them, and doubles their period.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...kernels import fft
from ...kernels.delay_line import Line, abs2
from ...kernels.jit import ZERO, rare_step, step
from ...kernels.lanes import Planes, get, planes
from ...kernels.vectors import TILE, energy
from ..base import record
from . import diffuse, regressors
from .constants import CONTIGUOUS, FEWEST_SNAPSHOTS, LONGEST_SPAN, SNAPSHOT_VALUES, SNAPSHOTS

SLOT = np.dtype(
    [(name, float) for name in ("count", "x_energy", "least_energy", "error_energy", "colour")]
)


class Snapshots(NamedTuple):
    scalars: NDArray[Any]
    slots: NDArray[Any]
    taps: NDArray[Any]  # (slot, tap): sums over the slot's samples
    correlations: NDArray[Any]
    spectra: Planes  # two
    shortest: int
    piece: int  # the most samples that one FFT takes


def new_snapshots(num_taps: int, num_inputs: int, piece: int, dtype: np.dtype) -> Snapshots:
    """Empty ones. The plan must hold ``num_taps + piece`` samples."""
    size = num_taps * num_inputs
    slots = max(min(SNAPSHOTS, SNAPSHOT_VALUES // fft.power_of_two(size)), FEWEST_SNAPSHOTS)
    scalars = record(
        age=np.int64,  # samples that have entered the delay line
        length=np.int64,
        period=np.int64,
        elapsed=np.int64,  # of this period
        pending=np.int64,  # samples that are not yet in the slot
        filled=np.int64,  # slots
        due=np.int64,  # how many the next search waits for
    )
    shortest = max(TILE, fft.power_of_two(num_taps) // 64)
    scalars["length"], scalars["period"], scalars["due"] = shortest, shortest, 2
    return Snapshots(
        scalars,
        np.zeros(slots, SLOT),
        np.zeros((slots, size), dtype),
        np.zeros((slots, size), dtype),
        planes(2 * fft.power_of_two(num_taps + piece), np.complex64),
        shortest,
        piece,
    )


@step
def restart(b: Snapshots) -> None:
    """Drop them all, as the channel has changed."""
    s = b.scalars[0]
    s.length = s.period = b.shortest
    s.elapsed = s.pending = s.filled = 0
    s.due = 2
    b.slots[0].count = 0


@step
def add_gains(b: Snapshots, g: regressors.Gains, count: int) -> None:
    """Note the gains that made the last ``count`` outputs."""
    for i in range(g.num_paths):
        g.paths[i].used += regressors.gain_at(g, i, g.scalars[0].time - (count + 1) / 2) * count


@step
def _energies(line: Line, at: int, count: int, reached: int) -> tuple[float, float]:
    """The least and the most that a tap has met of x. They differ at the edge of a burst."""
    lowest = highest = 0.0
    for start in range(at, line.num_inputs * line.span, line.span):
        least = most = running = energy(line.x, start, count)
        for i in range(line.num_taps - 1):
            running += abs2(get(line.x, start + i + count)) - abs2(get(line.x, start + i))
            least, most = min(least, running) if i < reached else least, max(most, running)
        lowest, highest = lowest + max(least, 0.0), highest + most
    return lowest / line.num_inputs, highest / line.num_inputs


@rare_step
def flush(
    b: Snapshots, g: regressors.Gains, w: diffuse.Diffuse, plan: fft.Plan, line: Line, at: int
) -> None:
    """Add the pending samples, of which the newest is at ``at``, to the slot."""
    s, length = b.scalars[0], line.num_taps
    if not s.pending:
        return
    slot, count, usable = b.slots[s.filled], s.pending, 0
    taps, correlations = b.taps[s.filled], b.correlations[s.filled]
    if not slot.count:
        slot.x_energy = slot.least_energy = slot.error_energy = slot.colour = 0
        for i in range(len(taps)):
            taps[i] = correlations[i] = 0
    size = fft.size_for(length + count)
    fft.forward(plan, size, line.d, at, count, b.spectra, size)
    for k in range(line.num_inputs):
        fft.forward(plan, size, line.x, k * line.span + at, count + length - 1, b.spectra, ZERO)
        fft.correlate(plan, size, b.spectra, ZERO, b.spectra, size, length)
        for i in range(length):
            correlations[k * length + i] += get(plan.time, i).conjugate()
    diffuse.add_taps(w, line, np.float32(count), taps)
    for i in range(g.num_paths):
        regressors.add_pulse(g, i, g.paths[i].used, taps)
        g.paths[i].used = 0
    for i in range(count):
        usable += line.marks[np.uintp(at + i)] == 0
    slot.count += count
    least, most = _energies(line, at, count, s.age - count)
    slot.least_energy += least * usable / count
    slot.x_energy += most * usable / count
    slot.error_energy += energy(line.d, at, count) * count / max(usable, 1)
    s.pending = 0


def thin(b: Snapshots, longest: float) -> None:
    """Free half the slots: merge pairs that stay within ``longest`` samples, or drop some."""
    s, half = b.scalars[0], len(b.slots) // 2
    arrays = (b.taps, b.correlations, b.slots.view(float).reshape(len(b.slots), -1))
    spreading, merging = s["period"] * len(b.slots) < LONGEST_SPAN, 2 * s["period"] <= longest
    for array in arrays:
        array[:half] = array[1::2] + merging * array[::2] if spreading else array[half:]
    if spreading and merging:
        b.slots["colour"][:half] /= 2
    s["period"] *= 1 + spreading
    fitting = 1 << int(np.log2(max(min(longest, s["period"]), b.shortest)))
    s["length"] = min(fitting, max(CONTIGUOUS, s["period"] // 4))
    s["filled"] = half
