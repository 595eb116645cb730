# SPDX-License-Identifier: GPL-3.0-or-later
"""A numerically controlled oscillator and mixer. Phases are in cycles."""

import math

import numpy as np

from ..kernels.jit import kernel

_RUN = 256  # samples between exact evaluations of the phase: the table's size against their cost


def phasor(cycles: np.ndarray) -> np.ndarray:
    """``exp(2j pi cycles)`` as complex64, accurate however many cycles have passed."""
    angle = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
    result = np.empty(angle.shape, np.complex64)
    result.real, result.imag = np.cos(angle), np.sin(angle)
    return result


def mix(
    samples: np.ndarray, frequency: float, phase: float = 0.0, out: np.ndarray | None = None
) -> np.ndarray:
    """``samples[n] * exp(2j pi (phase + frequency n))`` as complex64. ``out`` may be ``samples``.

    To go on with a stream, add ``frequency * len(samples)`` to the phase.
    """
    samples = np.ascontiguousarray(samples, np.complex64)
    if out is None:
        out = np.empty_like(samples)
    elif out.shape != samples.shape or out.dtype != np.complex64 or not out.flags.c_contiguous:
        raise ValueError("out must be a contiguous complex64 array of the samples' length")
    arguments = (samples, float(frequency), float(phase), np.empty(_RUN, np.complex64), out)
    mixer.known(samples.flags.writeable, *arguments)(*arguments)
    return out


@kernel
def mixer(x: np.ndarray, frequency: float, phase: float, table: np.ndarray, y: np.ndarray) -> None:
    turn = complex(math.cos(2 * math.pi * frequency), math.sin(2 * math.pi * frequency))
    value = 1 + 0j
    for k in range(min(_RUN, len(x))):
        table[k] = value
        value *= turn
    for start in range(0, len(x), _RUN):
        angle = 2 * math.pi * ((phase + frequency * start) % 1.0)
        first = np.complex64(complex(math.cos(angle), math.sin(angle)))
        for k in range(min(_RUN, len(x) - start)):
            n = np.uint64(start + k)
            y[n] = x[n] * (first * table[np.uint64(k)])
