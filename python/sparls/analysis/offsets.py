# SPDX-License-Identifier: GPL-3.0-or-later
"""The carrier offset and the response of short bursts, fitted together.

    d[n] = exp(2j pi f n) (X h)[n]

Least squares for h alternates with a Newton step for f.
"""

from dataclasses import replace

import numpy as np

from ..sync.oscillator import phasor
from ..sync.spectra import power
from .least_squares import Excerpts, Fit, fit

_STEPS = 4  # enough from a third of a cycle over the burst


def fit_offsets(data: Excerpts, offsets: np.ndarray) -> tuple[np.ndarray, Excerpts, Fit]:
    """Refine each row's offset. Return those, the rows without them, and a response for each."""
    if not np.iscomplexobj(data.d):
        return offsets, data, fit(data, data.lags, each_row=True)
    found, times = None, np.arange(data.d.shape[1]) - data.d.shape[1] / 2
    for _ in range(_STEPS):
        turned = replace(data, d=data.d * phasor(-np.outer(offsets, times)))
        found = fit(turned, data.lags, found, each_row=True)
        y = turned.d - found.residual
        energy = power(y) + 1e-30
        arms = times - (energy @ times / energy.sum(axis=1))[:, None]
        gradient = (arms * (found.residual * y.conj()).imag).sum(axis=1)
        offsets = offsets + gradient / (2 * np.pi * (arms**2 * energy).sum(axis=1))
    assert found is not None
    return offsets, turned, found
