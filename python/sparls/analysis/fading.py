# SPDX-License-Identifier: GPL-3.0-or-later
"""Whether a channel fades, and where its Doppler spectrum is centred, from short pieces."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from ..sync.clock_fit import timing_errors
from ..sync.spectra import power
from .least_squares import Excerpts, Fit
from .window import delay_profile

PIECE = 512  # samples over which a delay or a gain is taken as constant: noise against smearing
_PATHS = 8  # the strongest lags, which stand for the channel
_BEYOND = 1024  # lags outside the window of a fixed response, which may miss a fading path
_SELECTIVE = 0.02  # the share of d that must lie in changes of the response's shape
_FLAT = 0.5  # or the variance of its power over the squared mean: 1 for Rayleigh, 0.36 for 6 dB
_RICE = 0.03  # or the median squared change of its power, likewise: that of a Rice factor of 17 dB,
_JITTER = 2  # beyond this many times the change from one piece to the next, which noise explains


class Doppler(NamedTuple):
    """In cycles a sample."""

    centre: float
    scatter: float  # of the centre, from one excerpt to the next
    spread: float  # roughly; noise makes it too high


def pieces(rows: np.ndarray, size: int = PIECE) -> np.ndarray:
    """Cut each row into equal pieces of at least about this size."""
    count = max(rows.shape[1] // size, 1)
    return rows[:, : rows.shape[1] // count * count].reshape(len(rows) * count, -1)


def timing(data: Excerpts, found: Fit) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """`timing_errors` of each piece against a fixed response."""
    x, count = data.input(found.lags), len(found.lags)
    size = fft.next_fast_len(x.shape[1] + 64)
    response = (fft.fft(found.h, size) * -2j * np.pi * fft.fftfreq(size)).astype(np.complex64)
    slope = fft.ifft(fft.fft(x, size) * response)[:, count - 1 : x.shape[1]] * data.mask
    slope = slope if np.iscomplexobj(x) else slope.real
    return timing_errors(pieces(data.d), pieces(data.d - found.residual), pieces(slope))


def strongest_lags(data: Excerpts, window: range) -> np.ndarray:
    """The lags in and around a window that have the most power, whether they fade or not."""
    low, high = window.start - _BEYOND, window.stop + _BEYOND
    lags = range(max(low, data.lags.start), min(high, data.lags.stop))
    profile = delay_profile(Excerpts(data.input(lags), data.d, data.mask, lags))
    return lags.start + np.argsort(profile)[-_PATHS:]


def is_fading(data: Excerpts, found: Fit, lags: np.ndarray) -> bool:
    """Whether the response changes beyond a common phase and delay, and a step of gain."""
    _, _, gains, left = timing(data, found)
    columns = _columns(data, lags, PIECE)
    # x backwards explains as much of a noise that has its colour, such as a second talker.
    explained, decoy = (_project(rows, left)[1] for rows in (columns, columns[..., ::-1]))
    chance = 2 * np.maximum(len(lags) / left.shape[1] * power(left).sum(axis=1), decoy)
    output, level = power(pieces(data.d - found.residual)).sum(axis=1), power(gains)
    # Most of the signal must show it. A few pieces may just hold a slip.
    total = level * output + explained
    if total @ (explained - chance > _SELECTIVE * total) > total.sum() / 3:
        return True
    heard = level[output > 0.1 * output.mean()]
    noise = power(left).sum(axis=1).mean() / (left.shape[1] * output.mean() + 1e-30)
    heard = heard[heard > 0.01 * heard.mean()]  # a transmitter that pauses does not fade
    if len(heard) <= 8:
        return False
    if heard.var() - 4 * noise * heard.mean() > _FLAT * heard.mean() ** 2:
        return True
    # Beside a line of sight the level swings less, but all the time: a step of gain happens once.
    far, near = (np.median((heard[lag:] - heard[:-lag]) ** 2) for lag in (len(heard) // 8, 1))
    return bool(np.iscomplexobj(gains) and far - _JITTER * near > _RICE * heard.mean() ** 2)


def doppler(data: Excerpts, lags: np.ndarray) -> Doppler:
    """The pulse-pair estimates: how the paths' gains turn, and decorrelate, from piece to piece.

    The pieces grow for as long as neighbours stay alike, and each size refines the one before.
    """
    result = Doppler(0.0, np.inf, 0.1)
    for size in (PIECE // 16, PIECE // 4, PIECE):
        d = pieces(data.d, size)
        each = len(d) // len(data.d)
        if each < 2:
            break
        columns = _columns(data, lags, size)
        gains = _project(columns, d)[0].reshape(len(data.d), each, -1)
        covariance = np.einsum("pkn,pln->kl", columns[::8].conj(), columns[::8])
        turns = np.einsum("rpk,rpk->r", gains[:, :-1].conj(), gains[:, 1:] @ covariance.T)
        energy = np.einsum("rpk,rpk->", gains.conj(), gains @ covariance.T).real * (1 - 1 / each)
        alike, scale = abs(turns.sum()) / (energy + 1e-30), 2 * np.pi * d.shape[1]
        if alike < 0.5 and size > PIECE // 16:
            break
        centre = result.centre + np.angle(turns.sum() * np.exp(-1j * scale * result.centre)) / scale
        strays = np.angle(turns * turns.sum().conj())
        scatter = np.sqrt(np.average(strays**2, weights=np.abs(turns) + 1e-30))
        result = Doppler(centre, scatter / scale, np.sqrt(2 * max(1 - alike, 1e-4)) / scale)
    return result


def _columns(data: Excerpts, lags: np.ndarray, size: int) -> np.ndarray:
    """x at each lag, in the shape (pieces, lags, samples)."""
    return np.stack([pieces(data.input(range(k, k + 1)) * data.mask, size) for k in lags], axis=1)


def _project(columns: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least-squares gains of the columns in each piece, and the energy that they explain."""
    adjoint = columns.conj()
    gram = (adjoint @ columns.transpose(0, 2, 1)).astype(complex)
    cross = adjoint @ rows[..., None]
    ridge = 1e-4 * np.einsum("pkk->", gram).real / gram[..., 0].size + 1e-20
    gains = np.linalg.solve(gram + ridge * np.eye(gram.shape[1]), cross)
    return gains[..., 0], (gains.conj() * cross).real.sum(axis=(1, 2))
