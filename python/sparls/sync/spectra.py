# SPDX-License-Identifier: GPL-3.0-or-later
"""Power spectra and whitening, which every correlation here starts from."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

FLOOR = 0.03  # whitening lifts no band below this share of the mean: sharp peaks against noise
_RIPPLE = 4.0  # the power that multipath may add to a band; more is interference
_BANDS = 256  # the finest resolution of a whitening filter: narrow notches against ringing
_RAMP = 32  # samples over which the end of a stretch fades: leakage against lost signal


def power(values: np.ndarray) -> np.ndarray:
    """The squared magnitudes."""
    return values.real**2 + values.imag**2 if np.iscomplexobj(values) else values**2


def normalised(values: np.ndarray) -> np.ndarray:
    """Without DC and at unit power, as complex64. What is not finite becomes zero."""
    finite = np.isfinite(values)
    values = np.where(finite, values, 0).astype(complex)
    values = (values - values.sum() / max(finite.sum(), 1)) * finite
    return (values / (np.sqrt(power(values).mean()) or 1)).astype(np.complex64)


def welch(values: np.ndarray, bins: int) -> np.ndarray:
    """Welch's power spectrum of every row together, in FFT order. Its mean is the power."""
    width = min(bins, values.shape[-1])
    frames = sliding_window_view(values, width, axis=-1)[..., :: max(width // 2, 1), :]
    window = np.hanning(width + 2)[1:-1].astype(np.float32)
    spectra = power(fft.fft(frames * window, bins))
    return spectra.reshape(-1, bins).mean(axis=0, dtype=np.float64) / np.sum(window**2)


def colour(values: np.ndarray, bins: int | None = None) -> np.ndarray:
    """The shape of the spectrum, with a mean of 1, as finely as these samples can show it."""
    density = welch(values, bins or bands(values.shape[-1]))
    return density / density.mean() if density.any() else density + 1


def in_band(rows: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The density of each row where x has power: its spectrum, weighted by that of x."""
    count = rows.shape[-1]
    return power(fft.fft(rows)) @ regrid(colour(x, min(count, _BANDS)), count) / count**2


def bands(count: int) -> int:
    """How many bands ``count`` samples can measure, with 32 averages in each."""
    return min(max(count // 16, 8), _BANDS)


def regrid(density: np.ndarray, bins: int) -> np.ndarray:
    """Interpolate a spectrum to another number of bins."""
    grid = np.arange(len(density) + 1) / len(density)
    return np.interp(np.arange(bins) / bins, grid, np.append(density, density[0]))


def whiten(values: np.ndarray, density: np.ndarray) -> np.ndarray:
    """Divide the spectrum of each row by the root of ``density``, without delaying it."""
    length = values.shape[-1]
    size = fft.next_fast_len(length + len(density))
    gains = regrid(density**-0.5, size).astype(np.float32)
    return fft.ifft(fft.fft(values, size) * gains, overwrite_x=True)[..., :length]


def flattened(values: np.ndarray, x_colour: np.ndarray, max_offset: float = 0.0) -> np.ndarray:
    """Whiten a signal in the band of x, moved by up to an offset, and suppress the rest of it."""
    bins, own = len(x_colour), colour(values, len(x_colour))
    reach = round(max_offset * bins)
    band = np.max([np.roll(x_colour, k) for k in range(-reach, reach + 1)], axis=0) + 1e-9
    skirt = FLOOR * np.mean(x_colour**2)  # under the level at which the power of x lies
    return whiten(values, (own + FLOOR * np.mean(own * x_colour) + 1e-9) * (1 + skirt / band))


def tapered(values: np.ndarray) -> np.ndarray:
    """Fade the ends of each row, whose clicks would fill the empty part of the band."""
    length = values.shape[-1]
    count = min(_RAMP, length // 16)
    ramp = np.hanning(2 * count + 2)[1 : count + 1].astype(np.float32)
    return values * np.concatenate([ramp, np.ones(length - 2 * count, np.float32), ramp[::-1]])


def stretch(values: np.ndarray, start: int, count: int) -> np.ndarray:
    """A copy of ``values[..., start : start + count]``, with zeros outside the array."""
    result = np.zeros((*values.shape[:-1], count), values.dtype)
    inside = values[..., max(start, 0) : max(start + count, 0)]
    result[..., max(-start, 0) :][..., : inside.shape[-1]] = inside
    return result


def vertex(values: np.ndarray, index: int) -> float:
    """Where the parabola through a peak and its two neighbours, taken circularly, is highest."""
    before, top, after = (float(values[(index + k) % len(values)]) for k in (-1, 0, 1))
    curvature = 2 * top - before - after
    return index + (min(max((after - before) / (2 * curvature), -1), 1) if curvature > 0 else 0)


def band_powers(lines: np.ndarray, count: int) -> np.ndarray:
    """The mean power in each of ``count`` equal bands of each row of spectral lines."""
    edges = np.arange(count + 1) * lines.shape[-1] // count
    return np.add.reduceat(power(lines), edges[:-1], axis=-1) / np.diff(edges).astype(np.float32)


def occupancy(density: np.ndarray) -> float:
    """The share of the band in which a spectrum is within about 15 dB of its mean."""
    return float(np.mean(density / (density + FLOOR * density.mean() + 1e-30)))


def whitening_floor(d_colour: np.ndarray) -> float:
    """Below what share of its mean x is not whitened. In strong noise, matching it is best."""
    return max(FLOOR, 2 * float(d_colour.min()))


def shared_colour(x_colour: np.ndarray, d_colour: np.ndarray) -> np.ndarray:
    """What to whiten d by: the colour of x, and its own only where it has much more power.

    That notches interference. Whitening the ripple of multipath too would give each path ghosts.
    """
    return np.maximum(x_colour, d_colour / _RIPPLE) + whitening_floor(d_colour)


def moving_mean(values: np.ndarray, width: int) -> np.ndarray:
    """The mean of an odd number of values around each, with zeros beyond the ends."""
    sums = np.cumsum(
        np.pad(values, (width // 2 + 1, width // 2)), dtype=np.result_type(values.dtype, float)
    )
    return (sums[width:] - sums[:-width]) / width
