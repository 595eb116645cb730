# SPDX-License-Identifier: GPL-3.0-or-later
"""Nonlinear functions of the inputs, which the kernel writes into spare rows of the delay line.

With ``u = scale x[n - lag]`` and ``v = scale x[n - envelope_lag]``, each is::

    (u^direct conj(u)^mirrored |v|^envelope - linear u) / scale - mean

``linear`` and ``mean`` make it uncorrelated with x and a constant, so the taps stay the
linear part.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...kernels.delay_line import Line
from ...kernels.jit import rare_step
from ...kernels.lanes import SINGLES, conj, like, load, muladd, power, put, root, splice, zeros

Array = NDArray[Any]

EXPONENTS = ("direct", "mirrored", "envelope", "lag", "envelope_lag")
BASIS = np.dtype(
    [(name, np.int64) for name in (*EXPONENTS, "input", "row")]
    + [("scale", float), ("linear", complex), ("mean", complex)],
    align=True,
)


@rare_step
def fill(bases: Array, line: Line, at: int, count: int) -> None:
    """Compute them all for the ``count`` samples of which the newest is at ``at``."""
    for i in range(len(bases)):
        b = bases[i]
        for j in range(0, count, SINGLES):
            source, target = b.input * line.span + at + j, b.row * line.span + at + j
            u, value = load(line.x, source + b.lag) * b.scale, zeros(line.x) + 1.0
            envelope = root(power(load(line.x, source + b.envelope_lag) * b.scale))
            for k in range(b.direct + b.mirrored):
                value = value * (u if k < b.direct else conj(u))
            for _ in range(b.envelope):
                value = value * envelope
            value = like(line.x, muladd(u, -b.linear, value) * (1 / b.scale) - b.mean)
            put(line.x, target, splice(value, load(line.x, target), count - j))


def evaluate(b: Any, x: Array) -> tuple[Array, Array]:
    """The plain twin of :func:`fill`, on one input: the function, and x at its lag."""
    u, v = (np.roll(x, b[lag]) * np.float32(b["scale"]) for lag in ("lag", "envelope_lag"))
    value = u ** int(b["direct"]) * u.conj() ** int(b["mirrored"]) * np.abs(v) ** int(b["envelope"])
    value = (value - b["linear"] * u) / b["scale"] - b["mean"]
    return (value if np.iscomplexobj(x) else value.real).astype(x.dtype), np.roll(x, b["lag"])
