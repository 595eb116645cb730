# SPDX-License-Identifier: GPL-3.0-or-later
"""The signal that the tests of formats write and read."""

import numpy as np
from capture_writers import pairs, quantised


def noise(length, smoothing=1):
    white = np.random.default_rng(0).standard_normal(2 * length).view(complex)
    return np.convolve(white, np.ones(smoothing), "same") / np.sqrt(2 * smoothing)


SIGNAL = (0.2 * noise(3001)).astype(np.complex64)
SHORTS = quantised(pairs(SIGNAL), "<i2").tobytes()


def assert_signal(capture, bits=16, signal=SIGNAL):
    assert capture.samples.dtype == signal.dtype
    np.testing.assert_allclose(capture.samples, signal, rtol=0, atol=3 * 2.0**-bits)
