# SPDX-License-Identifier: GPL-3.0-or-later
"""Signals, channels and measures that the filter tests share."""

import numpy as np
from gnuradio.sparls.filters import ALGORITHMS, Filter, make_filter
from scipy import signal

DTYPES = (np.complex64, np.float32)
NOISE_VAR = 1e-3


class PlainLms(Filter):
    """A user's filter, which must pass the tests of the interface as the package's own do."""

    step = 0.004

    @classmethod
    def suggest(cls, num_taps, input_power, noise_var):
        return {"step": 0.1 / (num_taps * input_power)}

    def update(self, taps, window, error):
        return taps + self.step * error * window.conj()


KINDS = ALGORITHMS | {"plain lms": PlainLms}


def white(shape, seed, dtype=np.complex64):
    """Gaussian noise of power 1."""
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *np.atleast_1d(shape)))
    values = (real + 1j * imaginary) / np.sqrt(2) if np.dtype(dtype).kind == "c" else real
    return values.astype(dtype)


def source(kind, n, seed, dtype=np.complex64):
    """An input of power 1: white, ar1, band (a fifth of the spectrum), tone or dc."""
    x = white(n + 500, seed, dtype)
    if kind == "ar1":
        x = signal.lfilter([1], [1, -0.9], x)
    elif kind == "band":
        x = signal.sosfilt(signal.ellip(10, 0.1, 100, 0.2, output="sos"), x)
    elif kind in ("tone", "dc"):
        x = np.exp((kind == "tone") * 0.77j * np.arange(len(x)))
        x = x if np.dtype(dtype).kind == "c" else x.real
    return (x[500:] / np.sqrt(power(x[500:]))).astype(dtype)


def channel(shape, num_paths, seed, dtype=np.complex64):
    """Equal paths of total power 1, at random delays and phases."""
    taps = np.zeros(shape, dtype)
    num_paths = min(num_paths, taps.size)
    gains = white(num_paths, [seed, 1], dtype)
    delays = np.random.default_rng([seed, 2]).choice(taps.size, num_paths, replace=False)
    taps.ravel()[delays] = gains / np.abs(gains) / np.sqrt(num_paths)
    return taps


def through(x, taps):
    """The noiseless output of a channel with one input or several."""
    pairs = zip(np.atleast_2d(x), np.atleast_2d(taps), strict=True)
    return sum(np.convolve(row, h)[: len(row)] for row, h in pairs).astype(x.dtype)


def received(x, taps, seed=0, noise_var=NOISE_VAR):
    return through(x, taps) + noise_var**0.5 * white(x.shape[-1], [seed, 3], x.dtype)


def scene(n, num_taps=24, dtype=np.complex64, *, num_inputs=1, num_paths=3, seed=0):
    """x, d and the taps, for white input at 30 dB SNR."""
    inputs = () if num_inputs == 1 else (num_inputs,)
    x = white((*inputs, n), seed, dtype)
    taps = channel((*inputs, num_taps), num_paths, seed, dtype)
    return x, received(x, taps, seed), taps


def build(name, num_taps=24, dtype=np.complex64, *, level=1.0, **arguments):
    """A filter with the suggested settings for a :func:`scene`, ``level`` times as strong."""
    powers = {"input_power": level**2, "noise_var": NOISE_VAR * level**2}
    return make_filter(KINDS.get(name, name), num_taps, dtype=dtype, **powers | arguments)


def power(values):
    return np.mean(np.abs(np.asarray(values, complex)) ** 2)


def db(values, reference=1.0):
    """The power of ``values`` over that of ``reference``."""
    return 10 * np.log10(power(values) / power(reference) + 1e-300)


def nmse_db(estimate, taps):
    return db(estimate - taps, taps)


def above_noise_db(error):
    return db(error, NOISE_VAR**0.5)


def settling_time(error, d):
    """The samples until the error stays 20 dB below d, in steps of 50."""
    blocks = np.abs(error.astype(complex).reshape(-1, 50)) ** 2
    loud = np.flatnonzero(~(blocks.mean(axis=1) < 0.01 * power(d)))
    return 50 * (loud[-1] + 1) if len(loud) else 0
