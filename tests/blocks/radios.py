# SPDX-License-Identifier: GPL-3.0-or-later
"""A pair of free-running radios in closed form, with none of the product's own resampling."""

import numpy as np
from blocks.flowgraphs import noise, power_db
from scipy.signal import czt

PATHS = {0.3: 0.8, 11.7: 0.5j, 28.2: -0.3 + 0.1j}
NOISE = 1e-3


def band_limited(n, seed=0, share=0.6):
    """Unit-power noise in a share of the band."""
    spectrum = np.fft.fft(noise(n, seed)) * (np.abs(np.fft.fftfreq(n)) < share / 2)
    return np.fft.ifft(spectrum / share**0.5).astype(np.complex64)


def receive(x, delay=0, offset=0.0, ppm=0.0, paths=PATHS):
    """x, taken as periodic, through the paths. Its Fourier series is summed at drifted times."""
    n, f = len(x), np.fft.fftshift(np.fft.fftfreq(len(x)))
    response = sum(gain * np.exp(-2j * np.pi * f * (delay + at)) for at, gain in paths.items())
    step, k = 1 / (1 + ppm * 1e-6), np.arange(n)
    sums = czt(np.fft.fftshift(np.fft.fft(x)) * response, w=np.exp(2j * np.pi * step / n)) / n
    return sums * np.exp(2j * np.pi * (f[0] * step + offset) * k)


def noisy(d, dc=0.1 - 0.05j, power=NOISE):
    return (d + dc + power**0.5 * noise(len(d), 77)).astype(np.complex64)


def excess_db(error, power=NOISE):
    return power_db(error, power**0.5)
