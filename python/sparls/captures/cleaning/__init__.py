# SPDX-License-Identifier: GPL-3.0-or-later
"""Stage 1: make two captures fit for arithmetic, each by itself."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from ...sync.settling import Transient, fit_transient, sampling
from ...sync.spectra import power
from ..formats import Capture
from ..streaming import Progress
from .levels import measured
from .outliers import find_outliers
from .signal import Signal

_HIDING = 4  # times the signal's large values; a smaller decay may be part of the signal
_LOBE = 8  # spectral lines on each side of a tone that a Blackman window spreads it over
SHORTEST = 64  # fewer samples cannot show that two files are related


class Cleaned(NamedTuple):
    """REF and RX at unit power, without DC, and with outliers blanked.

    One file cannot tell an outlier from a loud moment of the signal. Once the two are aligned,
    those that are in both are let back in.
    """

    ref: Signal
    rx: Signal


def clean(ref: Capture, rx: Capture, loop: bool, progress: Progress, *, blank: bool) -> Cleaned:
    """Measure both files, remove a settling DC, and with ``blank`` their outliers."""
    for capture, least in ((ref, 8 if loop else SHORTEST), (rx, SHORTEST)):
        if len(capture) < least:
            raise ValueError(
                f"{capture.name} has {len(capture)} samples; at least {least} are needed"
            )
    is_complex = ref.is_complex or rx.is_complex
    signals = [Signal(ref, is_complex, loop), Signal(rx, is_complex)]
    transients = [() if signal.loop else _settling(signal) for signal in signals]
    if not all(transients):  # what is in both was sent
        signals = [replace(s, transients=t) for s, t in zip(signals, transients, strict=True)]
    x = measured(signals[0], progress, "reading REF")
    d = measured(signals[1], progress, "reading RX")
    if blank:
        x, d = _blanked(x, d, progress), _blanked(d, x, progress)
    if _is_tone(x):
        raise ValueError(
            f"{ref.name} is a single tone, which shows neither delay nor paths; "
            "send noise, a code or data"
        )
    return Cleaned(x, d)


def _settling(signal: Signal) -> tuple[Transient, ...]:
    """A transient so large that it would hide the signal. Smaller ones are found after aligning."""
    spans = sampling(0, len(signal.capture))
    samples = np.concatenate([np.arange(*span) for span in spans])
    values = np.concatenate([signal.stored(*span) for span in spans]).astype(complex)
    finite = np.isfinite(values)
    samples, values = samples[finite], values[finite]
    found = fit_transient(samples, values)
    if found is None:
        return ()
    rest = values - found.curve(samples)
    return (found,) * bool(found.peak > _HIDING * np.quantile(np.abs(rest - np.median(rest)), 0.95))


def _blanked(signal: Signal, other: Signal, progress: Progress) -> Signal:
    spans = find_outliers(signal, other)
    if not len(spans):
        return signal
    try:
        return measured(replace(signal, outliers=spans), progress, "cleaning")
    except ValueError:  # nothing else is in the file
        return signal


def _is_tone(signal: Signal) -> bool:
    count = int(min(signal.length, 1 << 14))
    first, last = signal.active
    for start in {signal.loud(count), first, max(last - count, 0)}:
        lines = power(fft.fft(signal.read(start, count) * np.blackman(count)))
        lines = lines if signal.capture.is_complex else lines[: count // 2 + 1]
        beside = np.roll(lines, _LOBE - int(lines.argmax()))[2 * _LOBE + 1 :]
        if count < 256 or beside.sum() > 1e-4 * lines.sum():
            return False
    return True
