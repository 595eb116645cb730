# SPDX-License-Identifier: GPL-3.0-or-later
"""The filters as their equations, in float64: slow, short, and the measure of the kernels.

Each takes x of shape (n,) or (num_inputs, n), and returns the a-priori error and the last taps,
one input's after another's. None has the kernels' care for bad samples, silence or steps in power.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def _delay_line(x: Array, num_taps: int) -> Iterator[Array]:
    """``u = x[n], x[n-1], ...`` of each input in turn, for every n."""
    x = np.pad(np.atleast_2d(x), ((0, 0), (num_taps - 1, 0))).astype(np.result_type(x, float))
    for n in range(x.shape[1] - num_taps + 1):
        yield x[:, n : n + num_taps][:, ::-1].ravel()


def _zeros(x: Array, d: Array, num_taps: int) -> tuple[Array, Array]:
    dtype = np.result_type(x, d, float)
    return np.zeros(len(d), dtype), np.zeros(len(np.atleast_2d(x)) * num_taps, dtype)


def sparls(
    x: Array,
    d: Array,
    num_taps: int,
    *,
    forgetting: float,
    gamma: float,
    noise_var: float,
    alpha: float,
    iterations: int = 1,
) -> tuple[Array, Array]:
    """The paper's recursion, corrected. Its ``w`` is ``conj(h)``."""
    e, h = _zeros(x, d, num_taps)
    phi, z = np.outer(h, h), h.copy()
    for n, u in enumerate(_delay_line(x, num_taps)):
        e[n] = d[n] - h @ u
        phi = forgetting * phi + np.outer(u.conj(), u)
        z = forgetting * z + u.conj() * d[n]
        for _ in range(iterations):
            r = h + alpha**2 / noise_var * (z - phi @ h)
            h = r * np.maximum(0, 1 - gamma * alpha**2 / np.maximum(np.abs(r), 1e-300))
    return e, h


def rls(x: Array, d: Array, num_taps: int, *, forgetting: float) -> tuple[Array, Array]:
    """Recursive least squares. ``P`` starts at 100 over the power of the first sample."""
    e, h = _zeros(x, d, num_taps)
    p = np.eye(len(h)) * 100 / np.mean(np.abs(x[..., 0]) ** 2)
    for n, u in enumerate(_delay_line(x, num_taps)):
        e[n] = d[n] - h @ u
        p = p / forgetting
        gain = p @ u.conj() / (1 + u @ p @ u.conj())
        h = h + gain * e[n]
        p = p - np.outer(gain, u @ p)
        p = (p + p.conj().T) / 2  # or rounding errors grow without bound
    return e, h


def lms(x: Array, d: Array, num_taps: int, *, step: float) -> tuple[Array, Array]:
    """Least mean squares."""
    e, h = _zeros(x, d, num_taps)
    for n, u in enumerate(_delay_line(x, num_taps)):
        e[n] = d[n] - h @ u
        h = h + step * e[n] * u.conj()
    return e, h


def nlms(x: Array, d: Array, num_taps: int, *, step: float) -> tuple[Array, Array]:
    """Normalised least mean squares, which divides by no less than 1% of the recent energy."""
    e, h = _zeros(x, d, num_taps)
    floor = 0.0
    for n, u in enumerate(_delay_line(x, num_taps)):
        e[n] = d[n] - h @ u
        energy = float(np.vdot(u, u).real)
        when_full = energy * num_taps / min(n + 1, num_taps)
        floor = max(floor * (1 - 1 / (4 * num_taps)), when_full / 100)
        if energy > 0:
            h = h + step * e[n] * u.conj() / max(energy, floor)
    return e, h
