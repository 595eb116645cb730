# SPDX-License-Identifier: GPL-3.0-or-later
"""Notices when the error's power rises above its usual level, or that of d falls far below.

The mean power of n samples of noise has the relative deviation ``sqrt(colour / (freedom n))``.
Each alarm doubles the bar, until it proves to be a change of the channel, or time has passed.
So a talker, or bursts of noise, cost few searches.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...kernels.jit import step
from ...kernels.vectors import TILE
from .constants import CHANGE_SIGMAS, CHANGE_WINDOWS, COLLAPSE, PATIENCE_MEMORY

_PAST_WINDOWS = 16  # behind the usual level

WINDOW = np.dtype(
    [(name, float) for name in ("length", "count", "past", "error", "d", "usual_error", "usual_d")]
)


class Change(NamedTuple):
    windows: NDArray[Any]
    bar: NDArray[np.float64]  # one number: the factor on the threshold


def new_change() -> Change:
    """One that knows no level yet."""
    windows = np.zeros(len(CHANGE_WINDOWS), WINDOW)
    windows["length"] = CHANGE_WINDOWS
    return Change(windows, np.ones(1))


@step
def detected(
    c: Change, error_energy: float, d_energy: float, count: int, dependence: float
) -> bool:
    """Take a tile, whose noise has one degree of freedom in ``dependence`` samples."""
    alarm = False
    c.bar[0] += (1 - c.bar[0]) * (TILE / PATIENCE_MEMORY)
    for i in range(len(c.windows)):
        w = c.windows[i]
        w.error, w.d, w.count = w.error + error_energy, w.d + d_energy, w.count + count
        if w.count >= w.length:
            error, d = w.error / w.count, w.d / w.count
            if w.past:
                deviation = np.sqrt(dependence * (1 + 1 / w.past) / w.count)
                alarm |= error > (1 + c.bar[0] * CHANGE_SIGMAS * deviation) * w.usual_error
                alarm |= d * c.bar[0] * COLLAPSE < w.usual_d and i == 0
            w.past = min(w.past + 1, _PAST_WINDOWS)
            w.usual_error += (error - w.usual_error) / w.past
            w.usual_d += (d - w.usual_d) / w.past
            w.error = w.d = w.count = 0
    if alarm:
        c.bar[0] *= 2
        for i in range(len(c.windows)):
            c.windows[i].error = c.windows[i].d = c.windows[i].count = c.windows[i].past = 0
    return alarm
