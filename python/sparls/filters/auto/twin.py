# SPDX-License-Identifier: GPL-3.0-or-later
"""One interval of the paths' Kalman filter as its equations: the measure of the kernel.

The state s has the shape (3, paths): gains, slopes and curvatures at the interval's centre. P is
the covariance of ``s.ravel()``. The diffuse part's twin is RLS, in `filters.twins`.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm, solve_continuous_lyapunov

from .constants import DAMPING, REAL_POLE

Array = NDArray[Any]


def output(s: Array, regressors: Array) -> Array:
    """The paths' sum. ``regressors`` has a column for each: x at its delay."""
    t = np.arange(len(regressors))[:, None] - (len(regressors) - 1) / 2
    return np.asarray(np.sum((s[0] + s[1] * t + s[2] * t**2 / 2) * regressors, axis=1))


def update(
    s: Array, p: Array, regressors: Array, errors: Array, noise_var: float
) -> tuple[Array, Array]:
    """Learn from the interval's errors, as if the gains' errors held still through it."""
    count = s.shape[1]
    gram, correlations = regressors.conj().T @ regressors, regressors.conj().T @ errors
    gain = p[:, :count] @ np.linalg.inv(gram @ p[:count, :count] + noise_var * np.eye(count))
    return s + (gain @ correlations).reshape(s.shape), p - gain @ gram @ p[:count]


def fading_model(rate: float, samples: float) -> tuple[Array, Array]:
    """F and Q of one path of power 1, over some samples. A rate of 0 stands still."""
    if not rate:
        return np.diag([1.0, 0, 0]), np.zeros((3, 3))
    a = np.eye(3, k=1)
    a[-1] = -np.polymul([1, REAL_POLE], [1, 2 * DAMPING, 1])[:0:-1]
    steady = solve_continuous_lyapunov(a, -np.diag([0, 0, 1.0]))
    f, units = expm(a * rate * samples), rate ** np.arange(3)[:, None]
    return f * units / units.T, (steady - f @ steady @ f.T) / steady[0, 0] * units * units.T


def advance(s: Array, p: Array, rates: Array, powers: Array, samples: float) -> tuple[Array, Array]:
    """Carry the state to the centre of the next interval."""
    f, q, count = np.zeros(p.shape), np.zeros(p.shape), len(rates)
    for i, (rate, power) in enumerate(zip(rates, powers, strict=True)):
        own_f, own_q = fading_model(rate, samples)
        f[i::count, i::count], q[i::count, i::count] = own_f, power * own_q
    return (f @ s.ravel()).reshape(s.shape), f @ p @ f.T + q
