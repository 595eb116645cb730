# SPDX-License-Identifier: GPL-3.0-or-later
"""The tracker's work on each sample as its equations, in float64: the measure of its kernel."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .models import DAMPING

Array = NDArray[Any]


def track_paths(
    u: Array, d: Array, gains: Array, p: Array, rates: Array, powers: Array, noise_var: float
) -> tuple[Array, Array]:
    """Return the a-priori errors and the last gains. Row n of u has the paths' inputs for d[n].

    The state is the gains and then their slopes, and ``p`` is its covariance.
    """
    keep, pull = np.diag(1 - 2 * DAMPING * rates), np.diag(rates**2)
    move = np.block([[np.eye(len(gains)) - pull, keep], [-pull, keep]])
    drive = np.diag(np.r_[0 * rates, 4 * DAMPING * rates**3 * powers])
    state, e = np.r_[gains, 0 * gains], np.zeros_like(d)
    for n, row in enumerate(np.c_[u, 0 * u]):
        e[n] = d[n] - row @ state
        k = p @ row.conj()
        spread = max(noise_var + (row @ k).real, abs(e[n]) ** 2 / 16)  # outliers count for less
        state = move @ (state + k * e[n] / spread)
        p = move @ (p - np.outer(k, k.conj()) / spread) @ move.T + drive
    return e, state[: len(gains)]
