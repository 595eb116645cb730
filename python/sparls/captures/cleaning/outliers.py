# SPDX-License-Identifier: GPL-3.0-or-later
"""Samples far louder than the rest of their file: glitches, clicks and bursts of interference."""

import numpy as np

from ...sync.spectra import power
from .signal import Signal

_LOUDER = 50  # an outlier's power over that of the file's loud part; noise never gets there
# The most that can be outliers, as a share of the file and of the other: more may be the signal.
_OWN, _OTHER = 0.1, 0.25
_GAP = 32  # outliers closer than this many samples are one burst


def find_outliers(signal: Signal, other: Signal) -> np.ndarray:
    """Rows of start and stop, in samples of the file: what is too loud and too short to trust."""
    levels, size = signal.levels, signal.levels.size
    # Without its peak, so that clicks in many blocks do not set the level.
    powers = np.sort(np.maximum(levels.powers - levels.peaks / size, 0)[levels.powers > 0])[::-1]
    heard = np.inf if other.loop else np.count_nonzero(other.levels.powers) * other.levels.size
    rank = int(min(_OWN * len(powers), _OTHER * heard / size))
    limit = _LOUDER * max(powers[rank], np.sort(levels.peaks)[::-1][rank] / 8)
    loud = [np.zeros(0, int)]
    for start in np.flatnonzero(levels.peaks > limit) * size:
        values = signal.stored(start, start + size).astype(complex) - levels.centre
        loud.append(start + np.flatnonzero(power(values / levels.rms) > limit))
    places = np.concatenate(loud)
    firsts = np.diff(places, prepend=-2 * _GAP) > _GAP
    spans = np.stack([places[firsts], places[np.roll(firsts, -1)] + 1], axis=1)
    # A burst begins and ends with samples that happen to be below the limit.
    margins = np.minimum(np.diff(spans) // 4, _GAP // 2 - 1)
    return np.clip(spans + margins * [-1, 1], 0, len(signal.capture))
