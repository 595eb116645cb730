# SPDX-License-Identifier: GPL-3.0-or-later
"""The speed workload: white input through a static channel of equal paths, at 20 dB SNR."""

from dataclasses import dataclass

import numpy as np

# (taps, paths)
SIZES = ((32, 4), (100, 5), (256, 8), (1024, 8), (4096, 16))
# A speed counts only if the residual is no further than this above the noise.
RESIDUAL_LIMIT_DB = 3.0


@dataclass(frozen=True)
class Workload:
    """``d = convolve(x, taps) + noise``, in complex64, with ``x ~ CN(0, 1 / num_taps)``."""

    x: np.ndarray
    d: np.ndarray
    taps: np.ndarray
    noise: np.ndarray
    noise_var: float

    @property
    def sparls_parameters(self) -> dict[str, float]:
        """The keyword arguments that ``Sparls`` takes on this workload."""
        return {
            "forgetting": 1 - 1 / len(self.taps),
            "gamma": 2.5 / self.noise_var**0.5,
            "noise_var": self.noise_var,
        }

    def residual_db(self, error: np.ndarray) -> float:
        """The power of the second half of ``error``, in dB above the noise."""
        tail = error[len(error) // 2 :].astype(np.complex128)
        return float(10 * np.log10(np.mean(np.abs(tail) ** 2) / self.noise_var))


def make_workload(
    num_taps: int, num_paths: int, num_samples: int, seed: int = 0, *, real: bool = False
) -> Workload:
    """Draw a workload. The convolution is circular, so the signals can be repeated seamlessly.

    ``real`` makes it float32, for filters that take nothing else.
    """
    rng = np.random.default_rng(seed)
    dtype = np.float32 if real else np.complex64

    def gaussian(power: float) -> np.ndarray:
        values = rng.standard_normal(2 * num_samples).view(np.complex128) * np.sqrt(power)
        return (values.real if real else values / np.sqrt(2)).astype(dtype)

    taps = np.zeros(num_taps, dtype)
    delays = rng.choice(num_taps, num_paths, replace=False)
    gains = np.exp(2j * np.pi * rng.random(num_paths))
    taps[delays] = (np.sign(gains.real) if real else gains) / np.sqrt(num_paths)
    noise_var = 0.01 / num_taps
    x, noise = gaussian(1 / num_taps), gaussian(noise_var)
    d = np.fft.ifft(np.fft.fft(x) * np.fft.fft(taps, num_samples)) + noise
    return Workload(x, (d.real if real else d).astype(dtype), taps, noise, noise_var)
