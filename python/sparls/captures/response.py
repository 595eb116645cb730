# SPDX-License-Identifier: GPL-3.0-or-later
"""A fixed least-squares response on excerpts of a recording, and the window that it needs.

The fit only serves to measure the corrections. What is reported comes from the adaptive filter.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.linalg import solve_toeplitz
from scipy.ndimage import uniform_filter1d
from scipy.special import gammainccinv

from .alignment import Alignment
from .signals import chunks, flattened, noise_level, power, regrid, spectrum

# The number and the length of the excerpts: precision against time.
_EXCERPTS, _EXCERPT = 32, 4096
# How far before and after the strongest path others are looked for.
_EARLY, _LATE = 4096, 16384
# Spare taps on each side of the outermost paths, for their skirts.
_SPARE = 12
# The share of the residual that a path must explain to widen the window.
_WORTH = 0.003
# What a path must explain, in units of the noise, for each tap by which it widens the window.
_FARE = 0.1
# Frequencies this far below REF's mean are fitted slowly: accuracy there against wild taps.
_RIDGE = 1e-5


@dataclass
class Excerpts:
    """Stretches of the corrected signals, one a row. Short rows are padded, and masked."""

    x: np.ndarray
    d: np.ndarray
    mask: np.ndarray
    taps: range  # The lags that x has the history for.
    places: list[tuple[int, int, int]]  # The index of the segment, the start and the stop.

    def input(self, taps: range) -> np.ndarray:
        """Return x with the history for these taps only."""
        return self.x[:, self.taps[-1] - taps[-1] :][:, : self.d.shape[1] + len(taps) - 1]


@dataclass
class Fit:
    """A response, and what it makes of the excerpts."""

    taps: range
    h: np.ndarray
    y: np.ndarray
    residual: np.ndarray
    noise_var: float


def take(alignment: Alignment, taps: range) -> Excerpts:
    """Read excerpts spread over the recording, where the signal is."""
    live = alignment.live
    size = int(np.clip(alignment.length // 8, 256, _EXCERPT))
    places = []
    for index, segment in enumerate(alignment.segments):
        count = segment.stop - segment.start
        if alignment.length <= _EXCERPTS * size:
            places += [(index, *piece) for piece in chunks(segment.start, segment.stop, size)]
            continue
        inside = live[(live >= segment.start) & (live < segment.stop)]
        inside = inside if len(inside) else np.array([segment.start])
        picks = np.linspace(0, len(inside) - 1, max(_EXCERPTS * count // alignment.length, 1))
        starts = segment.start + (inside[picks.astype(int)] - segment.start) // size * size
        places += [(index, int(at), min(int(at) + size, segment.stop)) for at in np.unique(starts)]
    x, d, mask = [], [], []
    for index, start, stop in places:
        where = alignment.segments[index], start, start + size
        mask.append(
            alignment.valid(*where, range(-_SPARE, _SPARE)) & (np.arange(size) < stop - start)
        )
        x.append(alignment.x(*where, taps))
        d.append(alignment.d(*where) * mask[-1])
    return Excerpts(np.array(x), np.array(d), np.array(mask), taps, places)


def fit(data: Excerpts, taps: range, start: Fit | None = None) -> Fit:
    """Solve for the response by preconditioned conjugate gradients, from `start` if it fits."""
    x, count, length = data.input(taps), len(taps), data.d.shape[1]
    size = fft.next_fast_len(x.shape[1])
    lines = fft.fft(x, size)
    samples = max(int(data.mask.sum()), 1)
    gram = fft.ifft(power(lines).sum(axis=0, dtype=float))[:count] * (samples / x.size)
    gram[0] = gram[0].real * (1 + _RIDGE) + 1e-20
    precondition = _toeplitz_inverse(gram)

    def output(h: np.ndarray) -> np.ndarray:
        y = fft.ifft(lines * fft.fft(h.astype(np.complex64), size))
        return y[:, count - 1 :][:, :length] * data.mask

    h = np.zeros(count, complex)
    if start is not None:
        shared = np.arange(max(taps.start, start.taps.start), min(taps.stop, start.taps.stop))
        h[shared - taps.start] = start.h[shared - start.taps.start]
    residual = data.d - output(h)
    direction, previous = np.zeros_like(h), 1.0
    for _ in range(40):
        cross = (fft.fft(residual, size) * lines.conj()).sum(axis=0)
        gradient = np.roll(fft.ifft(cross), count - 1)[:count]
        scaled = precondition(gradient)
        slope = np.vdot(gradient, scaled).real
        direction, previous = scaled + slope / previous * direction, slope
        change = output(direction)
        curvature = float(power(change).sum())
        if not slope > 0 or not curvature > 0:
            break
        h += slope / curvature * direction
        residual -= np.float32(slope / curvature) * change
        # Stopping early also keeps the response small where REF has no power.
        if slope**2 / curvature < 3e-4 * power(residual).sum() + 1e-12:
            break
    noise_var = float(power(residual).sum()) / max(samples - count, samples / 4)
    if not np.iscomplexobj(data.d):
        h, residual = h.real, residual.real
    return Fit(taps, h, data.d - residual, residual, max(noise_var, 1e-12))


def _toeplitz_inverse(column: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Return the product with the inverse of a Hermitian Toeplitz matrix (Gohberg and Semencul)."""
    count, size = len(column), fft.next_fast_len(2 * len(column))
    u = solve_toeplitz(column, np.eye(1, count)[0])
    factors = fft.fft([u, np.append(0, u[:0:-1].conj())], size)

    def product(values: np.ndarray) -> np.ndarray:
        inner = fft.ifft(factors.conj() * fft.fft(values.astype(complex), size))[:, :count]
        outer = fft.ifft(factors * fft.fft(inner, size))[:, :count]
        return (outer[0] - outer[1]) / u[0].real

    return product


def reach(alignment: Alignment) -> range:
    """Return the lags in which paths can be told from noise and from REF's own repetitions."""
    most = int(min(alignment.length // 3, alignment.period))
    early = min(_EARLY, most // 2 if most <= 4 * _SPARE else most * 2 // 5)
    return range(-early, max(min(_LATE, most - early), 1))


def choose_window(data: Excerpts) -> Fit:
    """Grow a window from the strongest path until nothing outside it explains the residual."""
    limits = data.taps
    size = fft.next_fast_len(data.x.shape[1])
    x = flattened(data.x)
    lines = fft.fft(x, size).conj()
    energies = fft.rfft(power(x), size).conj()
    result = fit(data, range(max(-_SPARE - 4, limits.start), min(_SPARE + 4, limits.stop)))
    lags, samples = np.array(limits), int(data.mask.sum())
    for _ in range(12):
        outside = (lags < result.taps.start) | (lags >= result.taps.stop)
        if outside.sum() < 4 or result.noise_var < 1e-9:
            break
        residual = flattened(result.residual) * data.mask
        rows = fft.ifft(fft.fft(residual, size) * lines)[:, lags - limits[-1]]
        spread = fft.irfft(fft.rfft(power(residual), size) * energies, size)[:, lags - limits[-1]]
        spread = np.abs(spread) + 1e-4 * spread.max() + 1e-30
        marks, fades = _unexplained(rows, spread, outside, samples)
        found = lags[marks]
        if not len(found):
            break
        start = max(min(found[0] - _SPARE, result.taps.start), limits.start)
        stop = min(max(found[-1] + _SPARE + 1, result.taps.stop), limits.stop)
        wider = fit(data, range(start, stop), result)
        # A spur in RX correlates at every lag, but more taps do not remove it.
        least = max(_WORTH / 2, 3 * min(len(wider.taps) - len(result.taps), 100) / samples)
        if not fades and wider.noise_var > (1 - min(least, 0.05)) * result.noise_var:
            break
        result = wider
    return result


def _unexplained(
    rows: np.ndarray, spread: np.ndarray, outside: np.ndarray, samples: int
) -> tuple[np.ndarray, bool]:
    """Mark the lags at which the residual still correlates with REF, given each row's variance.

    Also say whether one of them fades.
    """
    steady = power(rows.sum(axis=0)) / spread.sum(axis=0)
    unit = noise_level(steady[outside])
    steady = steady * outside / unit
    # Each test gives an energy, in units of the noise of one lag, where it is significant.
    energy = np.where(steady > np.log(len(steady)) + 11, steady, 0)
    for width in (16, 128):  # A diffuse tail, with no path that stands out by itself.
        mean = uniform_filter1d(steady, width, mode="constant")
        excess = np.where((mean > 2 + 40 / width) & (steady > mean), (mean - 1) * width / 3, 0)
        energy = np.maximum(energy, excess)
    lasting = energy.copy()
    if len(rows) > 3:  # A fading path, whose sum over the recording vanishes.
        fading = (power(rows) / spread).sum(axis=0)
        fading *= len(rows) / np.median(fading[outside]) * outside
        limit = 1.5 * gammainccinv(len(rows), 1e-5 / len(fading))
        energy = np.maximum(energy, np.where(fading > limit, (fading - len(rows)) / 3, 0))
    inside = np.flatnonzero(~outside)
    distance = np.maximum(inside[0] - np.arange(len(energy)), np.arange(len(energy)) - inside[-1])
    energy[energy < _FARE * distance] = 0
    # The sidelobes of a strong path vanish once it is fitted, so weaker peaks wait their turn.
    marks = energy > max(0.2 * energy.max(), _WORTH * samples / max(unit, 1))
    return marks, bool((energy > lasting)[marks].any())


def in_band(found: Fit, data: Excerpts) -> np.ndarray:
    """Return a response weighted by REF's spectrum. Where REF has no power it is arbitrary."""
    size = fft.next_fast_len(2 * len(found.h))
    weight = np.sqrt(regrid(spectrum(data.input(found.taps), 64), size))
    return fft.ifft(fft.fft(found.h, size) * weight)[: len(found.h)]


def place_window(found: Fit, data: Excerpts, count: int) -> int:
    """Return the first tap of the window of a given length that holds the most of a response."""
    spare = count - len(found.taps)
    if spare >= 0:
        return found.taps.start - min(spare // 4, 4 * _SPARE)
    profile = power(in_band(found, data))
    missed = profile.sum() - np.convolve(profile, np.ones(count), "valid")
    good = np.flatnonzero(missed <= missed.min() + 0.01 * (abs(missed.min()) + found.noise_var))
    return found.taps.start + int(good[len(good) // 2])
