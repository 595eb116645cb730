# SPDX-License-Identifier: GPL-3.0-or-later
"""The ways in which a gain may move: stand still, or fade at a rate from a ladder.

A fading gain is white noise through three poles, which mimic the Jakes spectrum::

    (s + REAL_POLE rate) (s^2 + 2 DAMPING rate s + rate^2) g = noise

``rate`` is in radians a sample, and suits a maximum Doppler shift of about ``rate / 5``. The state
is the gain, its slope and its curvature. Over a time t it becomes ``F(t) state``, plus noise of
the covariance ``Q(t)`` times the path's power.
"""

from functools import cache
from math import factorial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...kernels.jit import step
from ...kernels.lanes import Planes, load, muladd, put
from .constants import DAMPING, FASTEST_RATE, RATE_RATIO, REAL_POLE

ORDER = 3
ENTRIES = ORDER * ORDER
STILL, MODELS = 0, 32
RATES = np.r_[0, FASTEST_RATE / RATE_RATIO ** np.arange(MODELS - 1)[::-1]]
DOUBLINGS = 26  # the table holds times of 1/2, 1, 2, 4, ... samples
STRIDE = 2 * ENTRIES * MODELS  # of the table, from one time to the next
_TERMS = 16  # of the Taylor series over half a sample


@cache
def _unit_model() -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.float64]]:
    """At unit rate and power: A in ``state' = A state + noise``, and both covariances."""
    a = np.eye(ORDER, k=1)
    a[-1] = -np.convolve([1, REAL_POLE], [1, 2 * DAMPING, 1])[:0:-1]
    noise = np.diag(np.eye(ORDER)[-1])
    lyapunov = np.kron(a, np.eye(ORDER)) + np.kron(np.eye(ORDER), a)
    covariance = np.linalg.solve(lyapunov, -noise.ravel()).reshape(ORDER, ORDER)
    return a, noise / covariance[0, 0], covariance / covariance[0, 0]


@cache
def stationary_variances() -> NDArray[np.float64]:
    """Of gain, slope and curvature at a power of 1: a row for each, and a column for each model."""
    return np.diag(_unit_model()[2])[:, None] * RATES ** (2 * np.arange(ORDER)[:, None])


@cache
def table() -> NDArray[np.float64]:
    """F and Q, flat from the shape (time, F or Q, row, column, model)."""
    a, term, _ = _unit_model()
    angle = RATES[1:, None, None] / 2
    f, q = np.zeros((2, MODELS - 1, ORDER, ORDER))
    for k in range(_TERMS):
        f += np.linalg.matrix_power(a, k) * angle**k / factorial(k)
        q += term * angle ** (k + 1) / factorial(k + 1)
        term = a @ term + term @ a.T
    units = RATES[1:, None, None] ** np.arange(ORDER)[:, None]
    result = np.zeros((DOUBLINGS, 2, ORDER, ORDER, MODELS))
    result[:, 0, 0, 0, STILL] = 1
    for entry in result:
        entry[0, ..., 1:] = np.moveaxis(f * units / units.swapaxes(1, 2), 0, -1)
        entry[1, ..., 1:] = np.moveaxis(q * units * units.swapaxes(1, 2), 0, -1)
        f, q = f @ f, f @ q @ f.swapaxes(1, 2) + q
    return result.ravel()


@step
def matrix_at(values: Planes, at: int, stride: int) -> Any:
    """A register of 3 by 3 matrices, as a tuple of rows."""
    return (
        vector_at(values, at, stride),
        vector_at(values, at + 3 * stride, stride),
        vector_at(values, at + 6 * stride, stride),
    )


@step
def vector_at(values: Planes, at: int, stride: int) -> Any:
    """A register of states."""
    return load(values, at), load(values, at + stride), load(values, at + 2 * stride)


@step
def put_vector(values: Planes, at: int, stride: int, v: Any) -> None:
    put(values, at, v[0])
    put(values, at + stride, v[1])
    put(values, at + 2 * stride, v[2])


@step
def dot(a: Any, b: Any) -> Any:
    return muladd(a[2], b[2], muladd(a[1], b[1], a[0] * b[0]))


@step
def times(f: Any, v: Any) -> Any:
    """``F v``."""
    return dot(f[0], v), dot(f[1], v), dot(f[2], v)
