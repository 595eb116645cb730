# SPDX-License-Identifier: GPL-3.0-or-later
"""A multipath channel with Rayleigh fading: the SPARLS paper's, or any power delay profile."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..kernels.jit import kernel, step
from ..kernels.lanes import (
    DOUBLES,
    SINGLES,
    Planes,
    get,
    load,
    muladd,
    padded,
    planes,
    put,
    split,
    total,
    zeros,
)
from ..kernels.pulse import WIDTH, pulses

# Sinusoids a path. More bring the magnitudes closer to Rayleigh (0.4% off at 32), and cost time.
RAYS = 32
# Samples between rescalings of the rays, which stop rounding errors from changing their power.
RESCALE_INTERVAL = 1 << 16
# The longest channel: far beyond any filter's length, yet refused before it exhausts memory.
MAX_TAPS = 1 << 20
_WEAKEST_DB = -300  # a path further below the strongest is raised to this, to stay in range
_PULSE_ROW = padded(WIDTH)
_NEWTON_STEPS = 12  # enough for double precision from any start


class _Paths(NamedTuple):
    """The kernel's state. All but ``line`` go path after path."""

    rays: Planes
    turns: Planes  # what each ray is multiplied by, once a sample
    magnitudes: np.ndarray  # of each of a path's rays
    first_taps: np.ndarray
    lengths: np.ndarray  # of the pulses
    pulses: Planes  # one every _PULSE_ROW entries
    line: Planes  # a ring of recent inputs, newest first, and stored twice so that no pulse wraps
    ring: int


class JakesChannel:
    """A few fading paths of total power 1, plus white Gaussian noise.

    ``d[n] = sum_p g_p[n] x(n - delays[p]) + noise[n]``. Each gain ``g_p`` is an independent Jakes
    process: a sum of equal rays with random phases and angles of arrival, so its magnitude is
    Rayleigh and its autocorrelation is ``J0(2 pi doppler k)``.

    Parameters
    ----------
    num_taps
        The length of the impulse response.
    num_paths
        The number of paths. It may be None if ``delays`` or ``powers_db`` gives it.
    doppler
        The largest Doppler shift, in cycles a sample. With 0 the gains stay as they were drawn.
    noise_var
        The power of the complex noise.
    seed
        Fixes the delays, the fading and the noise. None draws new ones.
    delays
        In samples, from 0 to ``num_taps - 1``. None draws distinct whole ones. A fractional delay
        is a windowed sinc over 12 taps on each side. Nearer than that to either end it is less
        exact, and holds for the central 80% of the band only.
    powers_db
        The paths' relative mean powers. None makes them equal. With ``doppler=0``, the paths have
        exactly these powers, and random phases.
    """

    def __init__(
        self,
        num_taps: int,
        num_paths: int | None,
        doppler: float,
        noise_var: float,
        seed: int | Sequence[int] | None = None,
        *,
        delays: ArrayLike | None = None,
        powers_db: ArrayLike | None = None,
    ) -> None:
        self.num_taps: int = checks.whole(1, MAX_TAPS)("num_taps", num_taps)
        self._rng = np.random.default_rng(checks.seed("seed", seed))
        self._delays, powers = self._profile(num_paths, delays, powers_db)
        self.num_paths = len(powers)
        shape = (self.num_paths, RAYS)
        # One ray in each equal sector, so that every realisation has the whole Doppler spectrum.
        self._shifts = np.cos(np.pi * (np.arange(RAYS) + self._rng.random(shape)) / RAYS)
        phases = 2 * np.pi * self._rng.random(shape)
        if powers_db is not None and doppler == 0:
            phases = _at_mean_power(phases)
        self._paths = _new_paths(self._delays, powers, phases, self.num_taps)
        self._elapsed = 0
        self.doppler = doppler
        self.noise_var = noise_var
        nothing = np.zeros(0, np.complex64)  # compiles now, before any stream starts
        jakes.known("any", nothing, nothing, nothing.reshape(0, 1), self._paths, 0)

    @property
    def doppler(self) -> float:
        """The largest Doppler shift. Setting it changes the speed of the gains, with no jump."""
        return self._doppler

    @doppler.setter
    def doppler(self, value: float) -> None:
        self._doppler: float = checks.doppler("doppler", value)
        turns = _planes(np.exp(2j * np.pi * (self._doppler * self._shifts)))
        self._paths = self._paths._replace(turns=turns)

    @property
    def noise_var(self) -> float:
        """The power of the noise."""
        return self._noise_var

    @noise_var.setter
    def noise_var(self, value: float) -> None:
        self._noise_var: float = checks.not_negative("noise_var", value)

    @property
    def delays(self) -> np.ndarray:
        """The delays of the paths in samples, in rising order."""
        return self._delays.copy()

    @property
    def gains(self) -> np.ndarray:
        """The gains of the paths that the next sample will meet, in the order of ``delays``."""
        real, imag = self._paths.rays[:, : self._shifts.size].reshape(2, -1, RAYS).sum(axis=2)
        return (real + 1j * imag).astype(np.complex64)

    @property
    def taps(self) -> np.ndarray:
        """The true taps that the next sample will meet."""
        paths, taps = self._paths, np.zeros(self.num_taps + _PULSE_ROW, np.complex64)
        width = paths.lengths.max()
        shapes = paths.pulses[: self.num_paths * _PULSE_ROW].reshape(-1, _PULSE_ROW)[:, :width]
        np.add.at(taps, paths.first_taps[:, None] + np.arange(width), self.gains[:, None] * shapes)
        return taps[: self.num_taps]

    def process(self, x: ArrayLike) -> np.ndarray:
        """Return the complex64 output for ``x``. How the input is cut up changes no bit of it."""
        return self._run(x, keep_gains=False)[0]

    def process_with_gains(self, x: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Return the output, and the gains that each sample met, of shape (len(x), num_paths)."""
        return self._run(x, keep_gains=True)

    def _profile(
        self, num_paths: int | None, delays: ArrayLike | None, powers_db: ArrayLike | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The delays in rising order, and the paths' shares of the power."""
        given = {"delays": delays, "powers_db": powers_db}
        lists = {name: _numbers(name, value) for name, value in given.items() if value is not None}
        if num_paths is None and lists:
            num_paths = len(next(iter(lists.values())))
        most = MAX_TAPS if "delays" in lists else self.num_taps
        count = checks.whole(1, most)("num_paths", num_paths)
        for name, values in lists.items():
            if len(values) != count:
                raise ValueError(
                    f"{name} needs a value for each of {count} paths, got {len(values)}"
                )
        places = lists.get("delays")
        if places is None:
            places = np.sort(self._rng.choice(self.num_taps, count, replace=False))
        if places.min() < 0 or places.max() > self.num_taps - 1:
            raise ValueError(
                f"delays must be from 0 to num_taps - 1 = {self.num_taps - 1} samples, got "
                f"{places.min():g} to {places.max():g}: shift them, or raise num_taps"
            )
        levels = lists.get("powers_db", np.zeros(count))
        powers = 10 ** (np.maximum(levels - levels.max(), _WEAKEST_DB) / 10)
        order = np.argsort(places, kind="stable")
        return places[order], powers[order] / powers.sum()

    def _run(self, x: ArrayLike, keep_gains: bool) -> tuple[np.ndarray, np.ndarray]:
        if np.ndim(x) != 1:
            raise ValueError(f"x must be one-dimensional, got shape {np.shape(x)}")
        x = np.require(x, np.complex64, ["C", "A", "W"])  # one array type, so one compiled kernel
        # Drawn even at zero power, so that the noise at a sample depends on the seed alone.
        noise = self._rng.standard_normal(2 * len(x))
        noise *= math.sqrt(self._noise_var / 2)
        d = noise.astype(np.float32).view(np.complex64)
        gains = np.empty((len(x) if keep_gains else 0, self.num_paths), np.complex64)
        arguments = (x, d, gains, self._paths, self._elapsed)
        jakes.known("any", *arguments)(*arguments)
        self._elapsed += len(x)
        return d, gains


def _numbers(name: str, values: ArrayLike) -> np.ndarray:
    array = np.atleast_1d(np.asarray(values, object))
    return np.array([checks.finite(f"each of {name}", value) for value in array])


def _at_mean_power(phases: np.ndarray) -> np.ndarray:
    """The nearest phases at which each row of unit rays sums to its RMS, by Newton's method."""
    for _ in range(_NEWTON_STEPS):
        sums = np.exp(1j * phases).sum(axis=1, keepdims=True)
        slopes = np.sin(np.angle(sums) - phases)  # of |sum| against each phase
        phases = phases + slopes * (RAYS**0.5 - np.abs(sums)) / (slopes**2).sum(1, keepdims=True)
    return phases


def _planes(values: np.ndarray) -> Planes:
    result = planes(values.size, values.dtype)
    split(values.ravel(), result)
    return result


def _new_paths(delays: np.ndarray, powers: np.ndarray, phases: np.ndarray, num_taps: int) -> _Paths:
    firsts, (weights, _) = pulses(delays, num_taps)
    first_taps, lengths = np.zeros((2, len(delays)), np.int64)
    shapes = np.zeros((len(delays), _PULSE_ROW), np.float32)
    for p, row in enumerate(weights):  # without the zeros at its ends, a whole delay is one tap
        first_taps[p], row = firsts[p] + np.flatnonzero(row)[0], np.trim_zeros(row)
        lengths[p], shapes[p, : len(row)] = len(row), row
    magnitudes = np.sqrt(powers / RAYS)
    rays = _planes(magnitudes[:, None] * np.exp(1j * phases))
    ring = 1 << (num_taps + _PULSE_ROW).bit_length()
    line = planes(2 * ring, np.complex64)
    return _Paths(rays, rays, magnitudes, first_taps, lengths, _planes(shapes), line, ring)


@step
def _delayed(paths: _Paths, p: int, at: int) -> complex:
    """``x(n - delays[p])``, where ``x[n]`` is at ``at`` in the line."""
    first = at + paths.first_taps[p]
    if paths.lengths[p] == 1:
        return get(paths.line, first)
    sums = zeros(paths.line)
    for k in range(0, WIDTH, SINGLES):
        sums = sums + load(paths.line, first + k) * load(paths.pulses, p * _PULSE_ROW + k)
    return total(sums)


@kernel
def jakes(x: np.ndarray, d: np.ndarray, gains: np.ndarray, paths: _Paths, elapsed: int) -> None:
    """Add the paths to ``d``, turning every ray once a sample. Fill ``gains`` unless empty."""
    rays, count = paths.rays, len(paths.lengths)
    for n in range(len(x)):
        at = -(elapsed + n) & (paths.ring - 1)
        put(paths.line, at, x[n])
        put(paths.line, at + paths.ring, x[n])
        output = zeros(rays)
        for p in range(count):
            gain = zeros(rays)
            for i in range(p * RAYS, (p + 1) * RAYS, DOUBLES):
                ray = load(rays, i)
                gain = gain + ray
                put(rays, i, ray * load(paths.turns, i))
            output = muladd(gain, np.complex128(_delayed(paths, p, at)), output)
            if len(gains):
                gains[n, p] = total(gain)
        d[n] += total(output)
        if (elapsed + n + 1) % RESCALE_INTERVAL == 0:
            for i in range(count * RAYS):
                put(rays, i, get(rays, i) * (paths.magnitudes[i // RAYS] / abs(get(rays, i))))
