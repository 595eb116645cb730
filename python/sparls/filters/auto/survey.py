# SPDX-License-Identifier: GPL-3.0-or-later
"""Finds a carrier offset with no knowledge of the channel.

Correlate d with x at every delay, in short pieces. Whatever the channel, all those correlations
turn at the offset from piece to piece, so their spectra over the pieces share one peak.
"""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

SURVEY_LENGTH = 4096  # the most samples of d that a survey takes
_PIECE = 16  # samples; the range is one half over this, in cycles a sample
_STANDS_OUT = 8.0  # standard deviations of the peak above the rest of the spectrum


def survey(x: NDArray[Any], d: NDArray[Any]) -> float | None:
    """The offset in radians a sample, if one stands out. x starts ``num_taps - 1`` before d."""
    num_taps, pieces = x.shape[1] - len(d) + 1, len(d) // _PIECE
    d = d.reshape(pieces, 1, _PIECE).astype(complex)
    spectrum = np.zeros(4 * pieces)
    for row in x:
        delayed = sliding_window_view(row.conj(), pieces * _PIECE)
        for first in range(0, num_taps, 256):  # in parts, to bound the memory
            part = delayed[first : first + 256].reshape(-1, pieces, _PIECE)
            correlations = np.einsum("kpn,pn->kp", part, d[:, 0])
            spectrum += np.sum(np.abs(np.fft.fft(correlations, len(spectrum))) ** 2, axis=0)
    peak = int(spectrum.argmax())
    around = np.roll(spectrum, -peak)
    rest = around[6:-5]  # without the main lobe
    height = around[0] - rest.mean()
    if not height > max(_STANDS_OUT * rest.std(), 2 * (rest.max() - rest.mean())):
        return None
    peak_at = peak + (around[1] - around[-1]) / (2 * (2 * around[0] - around[1] - around[-1]))
    return float(2 * np.pi * ((peak_at / len(spectrum) + 0.5) % 1 - 0.5) / _PIECE)
