# SPDX-License-Identifier: GPL-3.0-or-later
"""The least-squares impulse response of excerpts of a recording, for any number of taps.

    h = argmin |d - X h|^2,    X[n, k] = x[n - lag_k]

It is solved by conjugate gradients, with FFTs for X and T. Chan's circulant preconditioner.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from ..sync.spectra import power

Transform = Callable[..., np.ndarray]

_RIDGE = 1e-5  # bands this far below the mean of x are fitted slowly: accuracy against wild taps
_TINY = 1e-15  # energy below which a row is solved, as far as single precision can tell
_STEPS = 60
_SETTLED = 2e-4  # two steps that remove a smaller share of the residual are the last


@dataclass(frozen=True)
class Excerpts:
    """Aligned stretches of x and d, one a row. Where ``mask`` is false, d is zero and unused."""

    x: np.ndarray  # each row is len(lags) - 1 longer than d's
    d: np.ndarray
    mask: np.ndarray
    lags: range

    def input(self, lags: range) -> np.ndarray:
        """x with the history for these lags only."""
        return self.x[:, self.lags[-1] - lags[-1] :][:, : self.d.shape[1] + len(lags) - 1]

    def rows(self, which: slice | np.ndarray) -> "Excerpts":
        """Some of the rows."""
        return Excerpts(self.x[which], self.d[which], self.mask[which], self.lags)


@dataclass(frozen=True)
class Fit:
    """A response, and what it leaves of the excerpts."""

    lags: range
    h: np.ndarray  # one row, or one for each excerpt
    residual: np.ndarray
    noise_var: float  # the residual's power, allowing for the number of taps
    noise_in_band: float  # its density where x has power, if that is lower


def transforms(x: np.ndarray) -> tuple[Transform, Transform]:
    """The FFT and its inverse for signals like x. Real ones need only half of the lines."""
    return (fft.fft, fft.ifft) if np.iscomplexobj(x) else (fft.rfft, fft.irfft)


def convolve(x: np.ndarray, h: np.ndarray) -> np.ndarray:
    """The valid part of the convolution of each row, in single precision, by overlap-save."""
    taps, count = h.shape[-1], x.shape[-1] - h.shape[-1] + 1
    size = fft.next_fast_len(min(x.shape[-1], max(8 * taps, 2048)), real=True)
    hop = size - taps + 1
    padding = [(0, 0)] * (x.ndim - 1) + [(0, -count % hop)]
    frames = sliding_window_view(np.pad(x, padding), size, axis=-1)[..., ::hop, :]
    forward, back = transforms(x)
    y = back(forward(frames) * forward(h, size).astype(np.complex64)[..., None, :], size)
    return y[..., taps - 1 :].reshape(*x.shape[:-1], -1)[..., :count]


def fit(
    data: Excerpts,
    lags: range,
    start: Fit | None = None,
    *,
    each_row: bool = False,
    steps: int = _STEPS,
) -> Fit:
    """Solve for one response, or one in ``each_row``, in at most ``steps`` from ``start``."""
    x, count, length = data.input(lags), len(lags), data.d.shape[1]
    forward, back = transforms(x)
    size = fft.next_fast_len(x.shape[1], real=True)
    lines = forward(x, size)
    density = power(lines)

    def pooled(rows: np.ndarray) -> np.ndarray:
        return rows if each_row else rows.sum(axis=0, keepdims=True)

    def output(h: np.ndarray) -> np.ndarray:
        y = back(lines * forward(h.astype(x.dtype), size), size, overwrite_x=True)
        return y[:, count - 1 :][:, :length] * data.mask

    spectrum = _smoothed(back(pooled(density).astype(float), size), count)
    h = np.zeros((len(spectrum), count), np.result_type(x, float))
    if start is not None:
        shared = np.arange(max(lags.start, start.lags.start), min(lags.stop, start.lags.stop))
        h[:, shared - lags.start] = start.h[:, shared - start.lags.start]
    residual = data.d - output(h) if start is not None else data.d.copy()
    direction, previous, gains = np.zeros_like(h), 1.0, []
    for _ in range(steps):
        cross = forward(residual, size) * lines.conj()
        gradient = np.roll(back(pooled(cross), size), count - 1, axis=1)[:, :count].astype(h.dtype)
        scaled = fft.ifft(fft.fft(gradient, spectrum.shape[1]) / spectrum)[:, :count]
        scaled = scaled if np.iscomplexobj(x) else scaled.real
        slope = (gradient.conj() * scaled).real.sum(axis=1, keepdims=True)
        direction, previous = scaled + slope / previous * direction, slope + _TINY
        change = output(direction)
        step = slope / (pooled(_energies(change)) + _TINY)
        h += step * direction
        residual -= step.astype(np.float32) * change
        left = _energies(residual).sum()
        in_band = min(_energies(cross).sum() * len(x) / (density.sum(dtype=float) + 1e-30), left)
        # Stopping early also keeps the response small where x has no power.
        gains.append((step * slope).sum())
        if not sum(gains[-2:]) > _SETTLED * in_band + 1e-12:
            break
    samples = max(int(data.mask.sum()), 1)
    freedom = max(samples - h.size, samples / 4)
    weighted = (power(forward(residual, size)) * density).sum(dtype=float)
    in_band = min(weighted * len(x) / (density.sum(dtype=float) + 1e-30), left)
    return Fit(lags, h, residual, max(left / freedom, 1e-12), max(in_band / freedom, 1e-12))


def _energies(rows: np.ndarray) -> np.ndarray:
    parts = np.ascontiguousarray(rows).view(np.float32)
    return np.einsum("rn,rn->r", parts, parts).astype(float)[:, None]


def _smoothed(correlation: np.ndarray, count: int) -> np.ndarray:
    """The spectrum of x as ``count`` taps can see it, from its autocorrelation in each row."""
    half = correlation[:, :count] * (1 - np.arange(count) / count)
    spectrum = 2 * fft.fft(half, fft.next_fast_len(count)).real - half[:, :1].real
    return np.maximum(spectrum, 0) + _RIDGE * spectrum.mean() + 1e-20
