# SPDX-License-Identifier: GPL-3.0-or-later
"""A polyphase resampler for any ratio and fractional delay."""

import math
from functools import lru_cache

import numpy as np

from ..kernels.jit import kernel
from ..kernels.lanes import PADDING, SINGLES, load, muladd, padded, total, zeros

_PHASES = 128  # rows of the filter bank; blending neighbours leaves an error of -90 dB
_KAISER = 7.0  # the window's shape: an error of -70 dB, against the width of the band's edge


def resample(
    samples: np.ndarray,
    start: float,
    step: float,
    count: int,
    taps: int = 32,
    *,
    antialias: bool = True,
) -> np.ndarray:
    """The band-limited signal at the instants ``start + step * arange(count)``.

    It is exact to -65 dB up to ``0.5 - 2.3 / taps`` cycles a sample. With ``antialias``, a step
    above 1.01 also removes what would alias. Samples outside the array count as zero.

    There is no state: for a stream, keep ``taps / 2`` samples on either side of the instants, and
    add ``step * count`` to the start.
    """
    if not (step > 0 and math.isfinite(start + step)):
        raise ValueError(f"start must be finite and step above 0, got {start} and {step}")
    stretch = step if antialias and step > 1.01 else 1.0
    bank, slopes = _filter_bank(padded(math.ceil(taps * stretch), PADDING), stretch)
    taps = len(bank) // _PHASES
    first = math.floor(start) - taps // 2 + 1
    length = math.ceil(step * count) + taps + 2
    inside = samples[max(first, 0) : max(first + length, 0)]
    is_complex = np.iscomplexobj(samples)
    planes = np.zeros((2, length) if is_complex else length, np.float32)
    target = planes[..., max(-first, 0) :][..., : len(inside)]
    if is_complex:
        target[0], target[1] = inside.real, inside.imag
    else:
        target[:] = inside
    out = np.empty(count, np.complex64 if is_complex else np.float32)
    arguments = (planes, float(start - math.floor(start)), float(step), bank, slopes, out)
    polyphase.known(is_complex, *arguments)(*arguments)
    return out


@lru_cache(maxsize=8)
def _filter_bank(taps: int, stretch: float) -> tuple[np.ndarray, np.ndarray]:
    """A windowed sinc at each fractional delay, and its change to the next."""
    t = np.arange(taps) - (taps // 2 - 1) - np.arange(_PHASES + 1)[:, None] / _PHASES
    window = np.i0(_KAISER * np.sqrt(1 - (2 * t / taps) ** 2)) / np.i0(_KAISER)
    bank = (np.sinc(t / stretch) / stretch * window).astype(np.float32)
    return bank[:-1].ravel(), np.diff(bank, axis=0).ravel()


@kernel
def polyphase(
    x: np.ndarray, start: float, step: float, bank: np.ndarray, slopes: np.ndarray, y: np.ndarray
) -> None:
    taps = len(bank) // _PHASES
    for n in range(len(y)):
        position = (start + step * n) * _PHASES
        whole = int(position)
        blend, at, row = position - whole, whole // _PHASES, whole % _PHASES * taps
        sums = zeros(x)
        for k in range(0, taps, SINGLES):
            weights = muladd(load(slopes, row + k), blend, load(bank, row + k))
            sums = muladd(load(x, at + k), weights, sums)
        y[n] = total(sums)
