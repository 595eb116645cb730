# SPDX-License-Identifier: GPL-3.0-or-later
"""Whitens a block of a stationary signal, and solves with its Toeplitz covariance T.

Schur's recursion gives the reflection coefficients of the autocorrelation. A lattice filter with
those, whose order grows along the block, is L in ``T^-1 = L^H diag(weights) L``. That is exact at
the block's edges, where dividing by a spectrum is not.
"""

from typing import Any, NamedTuple

import numpy as np

from .delay_line import abs2
from .jit import rare_step, step
from .lanes import PADDING, SINGLES, Planes, get, load, muladd, planes, put, zeros
from .vectors import copy

_NEGLIGIBLE = 0.02  # the last coefficients are left out while their powers sum to less than this


class Lattice(NamedTuple):
    reflection: Planes
    weights: Planes  # for each sample, one over the power of its prediction error
    forward: Planes
    backward: Planes


def new_lattice(length: int, dtype: np.dtype) -> Lattice:
    """For blocks of up to ``length`` samples."""
    kinds = (dtype, np.float32, dtype, dtype)
    return Lattice(*(planes(length + 2 * PADDING, kind) for kind in kinds))


@rare_step
def _stage(forward: Planes, backward: Planes, k: Any, order: int, count: int) -> None:
    """One stage. It is its own adjoint."""
    for i in range(0, count - order, SINGLES):
        f, b = load(forward, order + i), load(backward, i)
        put(forward, order + i, muladd(b, k, f))
        put(backward, i, muladd(f, k.conjugate(), b))


@rare_step
def factor(lattice: Lattice, autocorrelation: Planes, lags: int, count: int) -> int:
    """Prepare for blocks of ``count`` samples, and return the order that the lattice needs."""
    copy(autocorrelation, 0, lags, lattice.forward, 0)
    copy(autocorrelation, 0, lags, lattice.backward, 0)
    order, variance = 0, get(autocorrelation, 0).real
    lattice.weights[0] = 1 / variance
    while order + 1 < lags:
        k = get(lattice.forward, order + 1) * np.float32(-1 / variance)
        if not abs2(k) < 1:  # rounding has made T indefinite
            break
        order += 1
        put(lattice.reflection, order, k)
        _stage(lattice.forward, lattice.backward, k, order, lags)
        variance *= np.float32(1 - abs2(k))
        lattice.weights[order] = 1 / variance
    while order and lattice.weights[order - 1] > (1 - _NEGLIGIBLE) / variance:
        order -= 1
    for i in range(order + 1, count, SINGLES):
        put(lattice.weights, i, zeros(lattice.weights) + lattice.weights[order])
    return order


@rare_step
def whiten(lattice: Lattice, order: int, signal: Planes, count: int, out: Planes) -> None:
    """``out = L signal``: the errors of linear prediction."""
    copy(signal, 0, count, lattice.backward, 0)
    copy(signal, 0, count, out, 0)
    for m in range(1, order + 1):
        _stage(out, lattice.backward, get(lattice.reflection, m), m, count)
    copy(out, 0, count, out, 0)


@step
def _weigh(lattice: Lattice, white: Planes, count: int) -> None:
    for i in range(0, count + SINGLES, SINGLES):
        put(lattice.backward, i, zeros(white))
        put(lattice.forward, i, load(white, i) * load(lattice.weights, i))
    copy(lattice.forward, 0, count, lattice.forward, 0)


@rare_step
def solve_whitened(lattice: Lattice, order: int, white: Planes, count: int, out: Planes) -> None:
    """``out = T^-1 signal``, from the signal as :func:`whiten` left it."""
    _weigh(lattice, white, count)
    for m in range(order, 0, -1):
        _stage(lattice.forward, lattice.backward, get(lattice.reflection, m), m, count)
    for i in range(0, count + SINGLES, SINGLES):
        put(out, i, load(lattice.forward, i) + load(lattice.backward, i))
