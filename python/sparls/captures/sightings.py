# SPDX-License-Identifier: GPL-3.0-or-later
"""The paths at one place in a recording, from blocks short enough to hold through fading."""

import numpy as np
from scipy import fft

from . import response
from .alignment import Alignment, Segment
from .pursuit import pursue
from .signals import regrid, spectrum

# The blocks fitted on each side, and the nearest blocks that they are spread over.
_ROWS, _NEAREST = 5, 24
# The most paths that are compared, and the weakest relative to the strongest.
_MOST, _DEPTH = 8, 1e-4
# How far a path must stand above the noise of one block; several blocks need less.
_CLEAR = 12
# Bins of REF's spectrum: a sharp edge of the band against noise.
_BINS = 256
# By how much two sightings of one path may differ, in units of the resolution.
SAME = 0.3


def paths_near(
    alignment: Alignment, segment: Segment, lags: range, block: int, *, at_end: bool
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the lags of the paths near one end of a segment, however they fade.

    Their heights in the block at that end come with them, and the resolution in samples.
    """
    nothing = np.zeros(0), np.zeros(0), 1.0
    size = min(max(block // 2, 4 * len(lags)), segment.stop - segment.start)
    if size < 2 * len(lags):
        return nothing
    room = min(segment.stop - segment.start - size, _NEAREST * block)
    steps = np.linspace(0, room, min(room // size + 1, _ROWS)).astype(int)
    fits, density = [], np.zeros(int(min(_BINS, alignment.period / 2)))
    for start in segment.stop - size - steps if at_end else segment.start + steps:
        where = segment, int(start), int(start) + size
        x, mask = alignment.x(*where, lags), alignment.valid(*where, lags)
        data = response.Excerpts(x[None], (alignment.d(*where) * mask)[None], mask[None], lags, [])
        fits.append(response.fit(data, lags))
        density += spectrum(x, len(density))
    if not density.any():
        return nothing
    bins = fft.next_fast_len(2 * len(lags))
    # At the edge of the band the fit falls off, which would split each path in two.
    weight = regrid(np.clip(density / density.mean() - 0.3, 0, 0.5) * 2, bins)
    lines = fft.fft(np.array([fit.h for fit in fits], complex), bins)
    noise = np.mean([fit.noise_var for fit in fits]) / (size * density.mean() / len(fits))
    floor = float(noise / weight.mean()) * (3 + _CLEAR / len(fits))
    delays, gains, _ = pursue(
        lines,
        weight,
        len(lags),
        floor=floor,
        depth=_DEPTH,
        spacing=0.8 / weight.mean(),
        limit=_MOST,
    )
    return lags.start + delays, np.abs(gains[0]), float(1 / weight.mean())
