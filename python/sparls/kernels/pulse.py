# SPDX-License-Identifier: GPL-3.0-or-later
"""The taps of a delay that falls between samples: a sinc under a Kaiser window."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

REACH = 12  # taps on each side of a fractional delay: flat bandwidth against work
WIDTH = 2 * REACH
_KAISER_BETA = 5.0  # the window's shape: ripple in the band against the width of its edge
_PHASES = 1024  # fractions in the table, between which a line is right to -130 dB
# Only for a pulse that the filter's ends cut short: the share of the band that it keeps right,
# and the weight of the rest, which trades accuracy in the band against gain outside it.
_BAND, _OUTSIDE_WEIGHT = 0.8, 0.02


@lru_cache
def _table() -> NDArray[np.float64]:
    t = np.arange(1 - REACH, REACH + 1) - np.arange(_PHASES + 1)[:, None] / _PHASES
    window = np.i0(_KAISER_BETA * np.sqrt(1 - (t / REACH) ** 2)) / np.i0(_KAISER_BETA)
    return np.where(t == np.rint(t), t == 0, np.sinc(t) * window)


@lru_cache
def _truncation(start: int, stop: int) -> NDArray[np.float64]:
    """The matrix that gives, of all pulses on taps ``start:stop``, the closest in the band."""
    taps = np.arange(WIDTH)
    gram = np.sinc(_BAND * (taps[start:stop, None] - taps))
    gram += _OUTSIDE_WEIGHT * np.eye(WIDTH)[start:stop]
    result = np.zeros((WIDTH, WIDTH))
    result[start:stop] = np.linalg.solve(gram[:, start:stop], gram)
    return result


def pulses(delays: NDArray[Any], num_taps: int) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """For each delay, the first of ``WIDTH`` taps; and their weights, then those of the derivative.

    The second result has the shape (2, delays, WIDTH), and is zero outside the filter.
    """
    whole = np.floor(delays)
    phase = (delays - whole) * _PHASES
    row = phase.astype(np.intp)
    below = _table()[row]
    rise = _table()[row + 1] - below
    weights = np.array([below + (phase - row)[:, None] * rise, _PHASES * rise])
    firsts = whole.astype(np.intp) + 1 - REACH
    for i, first in enumerate(firsts.tolist()):
        if first < 0 or first + WIDTH > num_taps:
            weights[:, i] = (
                weights[:, i] @ _truncation(max(-first, 0), min(num_taps - first, WIDTH)).T
            )
            if not phase[i]:  # exactly one tap, whatever the rounding
                weights[0, i] = below[i]
    return firsts, weights
