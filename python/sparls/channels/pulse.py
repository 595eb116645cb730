# SPDX-License-Identifier: GPL-3.0-or-later
"""The taps of a delay that falls between samples."""

import math

import numpy as np

REACH = 12  # taps on each side of a fractional delay: flat bandwidth against work
_KAISER_BETA = 5.0  # the window's shape: ripple in the band against the width of its edge
# Only for a pulse that the channel's ends cut short: the share of the band that it keeps right,
# and the weight of the rest, which trades accuracy in the band against gain outside it.
_BAND, _OUTSIDE_WEIGHT = 0.8, 0.02


def pulse(delay: float, num_taps: int) -> tuple[int, np.ndarray]:
    """The first tap that a delay touches, and the weights from there on: a windowed sinc.

    A whole delay is one tap. Within ``REACH`` of either end the sinc does not fit, and the taps
    that remain are those closest to it in the band, by weighted least squares.
    """
    if delay == int(delay):
        return int(delay), np.ones(1)
    taps = math.floor(delay) + np.arange(1 - REACH, REACH + 1)
    t = taps - delay
    weights = np.sinc(t) * np.i0(_KAISER_BETA * np.sqrt(1 - (t / REACH) ** 2)) / np.i0(_KAISER_BETA)
    kept = (taps >= 0) & (taps < num_taps)
    if not kept.all():
        gram = np.sinc(_BAND * (taps[kept, None] - taps)) + _OUTSIDE_WEIGHT * np.eye(len(t))[kept]
        weights = np.linalg.solve(gram[:, kept], gram @ weights)
    return int(taps[kept][0]), weights
