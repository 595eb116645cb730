# SPDX-License-Identifier: GPL-3.0-or-later
"""The ways in which a path may behave: be absent, stand still, or fade at one of 14 rates.

A fading gain g is a damped oscillator driven by white noise, with the slope s::

    s = (1 - 2 DAMPING rate) s - rate^2 g + noise;  g += s

``rate`` is the RMS Doppler in radians a sample. The noise has the variance ``4 DAMPING rate^3``
times the path's power, which keeps that power steady.
"""

import numpy as np
from numpy.typing import NDArray

ABSENT, STATIC, SLOWEST, MODELS = 0, 1, 2, 16
DAMPING = 0.25  # low suits Jakes's spectrum; high is safer on others
STRIDES = 5  # a tick lasts 16 samples, or 2, 4, 8 or 16 times that
# The ladder is finest at its fast end, where the data can tell neighbours apart.
RATES = np.r_[0, 0, (0.09 / np.cumprod(np.r_[1, np.linspace(1.6, 3, MODELS - 3)]))[::-1]]


def _table() -> NDArray[np.float64]:
    """For each stride, seven rows over the models: a tick's transition, then its noise."""
    keep, pull = 1 - 2 * DAMPING * RATES, RATES**2
    move = np.array([[1 - pull, keep], [-pull, keep]]).transpose(2, 0, 1)
    move[ABSENT] = 0
    noise = np.zeros_like(move)
    noise[:, 1, 1] = 4 * DAMPING * RATES**3
    rows = []
    for _ in range(3 + STRIDES):
        move, noise = move @ move, move @ noise @ move.transpose(0, 2, 1) + noise
        rows.append([*move.reshape(-1, 4).T, noise[:, 0, 0], noise[:, 0, 1], noise[:, 1, 1]])
    return np.array(rows[3:])


TABLE = _table()
