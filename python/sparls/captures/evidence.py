# SPDX-License-Identifier: GPL-3.0-or-later
"""Tell a true match from the best of very many chances.

Speech, symbols and frames resemble themselves, so no formula gives the level of chance. It is
measured on decoys: REF backwards, which has the same spectrum and rhythm, and REF at another
delay, which has the same pilots and framing.
"""

from dataclasses import replace

import numpy as np
from scipy import fft
from scipy.signal import oaconvolve

from . import response
from .alignment import Alignment
from .signals import Signal, coherence, power, spectrum

# Lags on each side on which the level of chance is measured, and on which the match may lie.
_REACH, _NEAR = 512, 16
# How much later the second decoy is.
_ELSEWHERE = 4096
# By how much a steady path must beat a decoy's best lag.
_STEADY = 2.5
# Pieces in which a fading path is taken as constant.
_PIECE = 512
# By how much a prediction must beat chance. The search has picked the luckiest of many matches.
_PREDICTS = 40
# A REF whose power is in fewer samples than this matches any click.
_FEWEST = 32


def unrelated(ref: Signal, rx: Signal) -> ValueError:
    """Return the error for two recordings that do not match."""
    count = int(min(ref.length, 1 << 16))
    powers = power(ref.read(ref.loud(count), count)).astype(float)
    pulses = bool(powers.sum() ** 2 < _FEWEST * (powers**2).sum()) and count > 4 * _FEWEST
    return ValueError(
        f"{ref.capture.name} and {rx.capture.name} look unrelated: no delay and carrier offset "
        "make them match. Check that these are the right files, their types (--format), their "
        "sample rates (--rate), and that the carriers are within 5% of that rate of each other"
        + ". REF's power is in a few samples, too few to recognise; send noise or a code"
        * pulses
    )


def is_related(alignment: Alignment) -> bool:
    """Say whether RX holds REF at the alignment's delay, steadily or fading, beyond chance."""
    lags = range(-_REACH, _REACH + 1)
    data = response.take(alignment, lags)
    length, period = data.d.shape[1], alignment.period
    for size in dict.fromkeys((length, min(_PIECE, length))):
        near = _correlate(data.x, data.d, size, period)[:, _REACH - _NEAR : _REACH + _NEAR + 1]
        typical = np.median(power(near).max(axis=1))
        if size >= _PIECE and typical > 0.5:  # Beyond chance, even if REF is its own decoy.
            return True
        decoys = [data.x[:, ::-1].conj()]
        if typical < 0.05 and np.isinf(period):
            later = range(lags.start + _ELSEWHERE, lags.stop + _ELSEWHERE)
            decoys.append(response.take(alignment, later).x)
        steady, fading = np.max(
            [_peaks(_correlate(x, data.d, size, period)) for x in decoys], axis=0
        )
        margin = 1.2 + (_STEADY - 1.2) / np.sqrt(len(near))
        if np.any(_peaks(near) > [_STEADY * steady, margin * fading]):
            return True
    return False


def predicts(data: response.Excerpts, taps: range) -> bool:
    """Say whether a response fitted to every other excerpt explains the rest beyond chance."""
    own = replace(data, x=data.x[::2], d=data.d[::2], mask=data.mask[::2])
    h, d = response.fit(own, taps).h, data.d[1::2]
    if not len(d):
        return True
    y = oaconvolve(data.input(taps)[1::2], h[None], "valid", axes=1) * data.mask[1::2]
    chance = np.mean(spectrum(y, 256) * spectrum(d, 256)) * d.size
    return bool(abs(np.vdot(y, d)) ** 2 > _PREDICTS * chance)


def is_interleaved(data: response.Excerpts, fit: response.Fit) -> bool:
    """Say whether even and odd samples have responses of their own, as I and Q read as real do."""
    starts = np.array([start for _, start, _ in data.places])
    even = data.mask & ((starts[:, None] + np.arange(data.d.shape[1])) % 2 == 0)
    if even.sum() < 4 * len(fit.taps):
        return False
    own = response.fit(replace(data, d=data.d * even, mask=even), fit.taps, fit)
    return fit.noise_var > max(2 * own.noise_var, 1e-4)


def _correlate(x: np.ndarray, d: np.ndarray, size: int, period: float) -> np.ndarray:
    """Return a row of correlation coefficients for each piece of each excerpt."""
    return np.array(
        [
            coherence(own[at : at + size + 2 * _REACH], heard[at : at + size], period)
            for own, heard in zip(x, d, strict=True)
            for at in range(0, len(heard) - size + 1, size)
        ]
    )


def _peaks(rows: np.ndarray) -> np.ndarray:
    """Return the best lag's power when the rows add in phase, and when their powers add."""
    return np.array([power(rows.sum(axis=0)).max(), power(rows).sum(axis=0).max()])


def is_tone(signal: Signal) -> bool:
    """Say whether a signal is one frequency, which has no delay to measure."""
    count = int(min(signal.length, 1 << 16))
    for start in {signal.loud(count), signal.active[0], max(signal.active[1] - count, 0)}:
        lines = np.sort(power(fft.fft(signal.read(start, count) * np.blackman(count))))
        if count < 256 or lines[:-16].sum() > 1e-4 * lines.sum():
            return False
    return True
