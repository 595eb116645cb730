# SPDX-License-Identifier: GPL-3.0-or-later
"""The sparse Rayleigh-fading channel of the SPARLS paper."""

import math
from collections.abc import Sequence
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from ..kernels.jit import kernel
from ..kernels.lanes import DOUBLES, get, load, muladd, planes, put, split, total, zeros

# Sinusoids a path. More bring the magnitudes closer to Rayleigh (0.4% off at 32), and cost time.
RAYS = 32
# Samples between rescalings of the rays, which stop rounding errors from changing their power.
RESCALE_INTERVAL = 1 << 16
# The longest channel: far beyond any filter's length, yet refused before it exhausts memory.
MAX_TAPS = 1 << 20


class JakesChannel:
    """A few fading paths at random delays, plus white Gaussian noise.

    ``d[n] = sum_p g_p[n] x[n - delays[p]] + noise[n]``. Each gain ``g_p`` is an independent Jakes
    process of power ``1 / num_paths``: a sum of equal rays with random phases and angles of
    arrival, so its magnitude is Rayleigh and its autocorrelation is ``J0(2 pi doppler k)``.

    Parameters
    ----------
    num_taps
        The delays are distinct, and lie in ``range(num_taps)``.
    num_paths
        The number of paths.
    doppler
        The largest Doppler shift, in cycles a sample. With 0 the gains stay as they were drawn.
    noise_var
        The power of the complex noise.
    seed
        Fixes the delays, the fading and the noise. None draws new ones.
    """

    _doppler: float
    _noise_var: float
    _turns: np.ndarray

    def __init__(
        self,
        num_taps: int,
        num_paths: int,
        doppler: float,
        noise_var: float,
        seed: int | Sequence[int] | None = None,
    ) -> None:
        self.num_taps = _count("num_taps", num_taps, MAX_TAPS)
        self.num_paths = _count("num_paths", num_paths, self.num_taps)
        try:
            self._rng = np.random.default_rng(seed)
        except (TypeError, ValueError):
            raise ValueError(f"seed must be a whole number, 0 or more, got {seed!r}") from None
        shape = (self.num_paths, RAYS)
        self._delays = np.sort(self._rng.choice(self.num_taps, self.num_paths, replace=False))
        # One ray in each equal sector, so that every realisation has the whole Doppler spectrum.
        self._shifts = np.cos(np.pi * (np.arange(RAYS) + self._rng.random(shape)) / RAYS)
        self._rays = _phasors(self._rng.random(shape), self._shifts.size**-0.5)
        self._line = np.zeros(1 << self.num_taps.bit_length(), np.complex64)
        self._elapsed = 0
        self.doppler = doppler
        self.noise_var = noise_var
        self.process(np.zeros(0, np.complex64))  # compiles now, before any stream starts

    @property
    def doppler(self) -> float:
        """The largest Doppler shift. Setting it changes the speed of the gains, with no jump."""
        return self._doppler

    @doppler.setter
    def doppler(self, value: float) -> None:
        if not (isinstance(value, Real) and 0 <= float(value) <= 0.5):
            raise ValueError(f"doppler must be in [0, 0.5] cycles a sample, got {value!r}")
        self._doppler = float(value)
        self._turns = _phasors(self._doppler * self._shifts, 1.0)

    @property
    def noise_var(self) -> float:
        """The power of the noise."""
        return self._noise_var

    @noise_var.setter
    def noise_var(self, value: float) -> None:
        if not (isinstance(value, Real) and 0 <= float(value) < math.inf):
            raise ValueError(f"noise_var must be finite, and 0 or more, got {value!r}")
        self._noise_var = float(value)

    @property
    def delays(self) -> np.ndarray:
        """The delays of the paths in samples, in rising order."""
        return self._delays.copy()

    @property
    def taps(self) -> np.ndarray:
        """The true taps that the next sample will meet."""
        taps = np.zeros(self.num_taps, np.complex64)
        real, imag = self._rays[:, : self._shifts.size].reshape(2, -1, RAYS).sum(axis=2)
        taps[self._delays] = real + 1j * imag
        return taps

    def process(self, x: ArrayLike) -> np.ndarray:
        """Return the complex64 output for ``x``. How the input is cut up changes no bit of it."""
        return self._run(x, keep_gains=False)[0]

    def process_with_gains(self, x: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Return the output, and the gains that each sample met, of shape (len(x), num_paths)."""
        return self._run(x, keep_gains=True)

    def _run(self, x: ArrayLike, keep_gains: bool) -> tuple[np.ndarray, np.ndarray]:
        if np.ndim(x) != 1:
            raise ValueError(f"x must be one-dimensional, got shape {np.shape(x)}")
        x = np.require(x, np.complex64, ["C", "A", "W"])  # one array type, so one compiled kernel
        # Drawn even at zero power, so that the noise at a sample depends on the seed alone.
        noise = self._rng.standard_normal(2 * len(x))
        noise *= math.sqrt(self._noise_var / 2)
        d = noise.astype(np.float32).view(np.complex64)
        gains = np.empty((len(x) if keep_gains else 0, self.num_paths), np.complex64)
        jakes(x, d, gains, self._rays, self._turns, self._delays, self._line, self._elapsed)
        self._elapsed += len(x)
        return d, gains


def _count(name: str, value: int, most: int) -> int:
    if not (isinstance(value, Integral) and 1 <= value <= most):
        raise ValueError(f"{name} must be a whole number from 1 to {most}, got {value!r}")
    return int(value)


def _phasors(cycles: np.ndarray, magnitude: float) -> np.ndarray:
    """Planes of phasors, path after path."""
    result = planes(cycles.size, np.complex128)
    split(magnitude * np.exp(2j * np.pi * cycles.ravel()), result)
    return result


@kernel
def jakes(
    x: np.ndarray,
    d: np.ndarray,
    gains: np.ndarray,
    rays: np.ndarray,
    turns: np.ndarray,
    delays: np.ndarray,
    line: np.ndarray,
    elapsed: int,
) -> None:
    """Add the paths to ``d``, turning every ray once a sample. Fill ``gains`` unless empty."""
    mask, num_rays = len(line) - 1, len(delays) * RAYS
    for n in range(len(x)):
        now = elapsed + n
        line[now & mask] = x[n]
        output = zeros(rays)
        for p in range(len(delays)):
            gain = zeros(rays)
            for k in range(0, RAYS, DOUBLES):
                i = p * RAYS + k
                ray = load(rays, i)
                gain = gain + ray
                put(rays, i, ray * load(turns, i))
            output = muladd(gain, np.complex128(line[(now - delays[p]) & mask]), output)
            if len(gains):
                gains[n, p] = total(gain)
        d[n] += total(output)
        if (now + 1) % RESCALE_INTERVAL == 0:
            for i in range(num_rays):
                put(rays, i, get(rays, i) * (num_rays**-0.5 / abs(get(rays, i))))
