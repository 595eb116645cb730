# SPDX-License-Identifier: GPL-3.0-or-later
"""Checks of the two files against each other, once there is a first response."""

from dataclasses import replace

import numpy as np

from ...analysis.least_squares import Fit, convolve, fit
from ...sync.spectra import colour, in_band, power, welch
from ..cleaning import Signal
from .alignment import Alignment, Sample
from .following import Followed

_PLAIN = 0.5  # a response that leaves less than this share of RX is no chance,
_EVIDENCE = 60  # if its log-likelihood ratio, -ln(share) for each independent sample, passes this
_PREDICTS = 40  # by how much a prediction must beat chance; the search picked the luckiest match
_BLOCKS = 6  # that must match at one delay, if no fixed response predicts anything
_FEWEST = 32  # a REF whose power is in fewer samples than this matches any click
_ECHOED = 0.1  # the share of an outlier's power that the other file must account for
_JUDGED, _LONGEST = 256, 4096  # outliers judged one by one, and the samples of each


def is_related(followed: Followed, data: Sample, found: Fit) -> bool:
    """Whether a match is more than the best of very many chances.

    Speech, symbols and frames resemble themselves more than noise does, so the search's own test
    is not enough. A true match holds beyond the place where it was found.
    """
    alignment, locked, lost = followed.alignment, followed.locked, followed.lost
    left, x = found.noise_var / (power(data.d[data.mask]).mean() + 1e-30), data.input(range(1))
    if not len(locked):  # a word may lie beside other traffic
        left = min(left, _left_in_band(data, found))
    independent = data.mask.sum() / np.mean(colour(x) ** 2)
    if left < min(_PLAIN, np.exp(-_EVIDENCE / independent)):
        return True
    missed = np.count_nonzero((lost > locked.min(initial=1 << 62)) & (lost < locked.max(initial=0)))
    if len(locked) >= max(_BLOCKS * len(alignment.segments), 2 * missed):
        return True
    if len(data.d) < 2 or len(lost) > 4 * len(locked):
        return False
    own, other = data.rows(np.s_[::2]), data.rows(np.s_[1::2])
    y = convolve(other.input(found.lags), fit(own, found.lags).h) * other.mask
    chance = np.mean(welch(y, 256) * welch(other.d, 256)) * y.size
    return bool(abs(np.vdot(y, other.d)) ** 2 > _PREDICTS * chance)


def _left_in_band(data: Sample, found: Fit) -> float:
    """The share of RX that a response leaves where REF has power, allowing for its taps."""
    x, samples = data.input(range(1)), data.mask.sum()
    left, heard = (in_band(rows[data.mask], x) for rows in (found.residual, data.d))
    return float(left / (heard + 1e-30) * samples / max(samples - len(found.lags), 1))


def unrelated(ref: Signal, rx: Signal) -> ValueError:
    """The error for two recordings that do not match."""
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


def format_warnings(alignment: Alignment, data: Sample, found: Fit) -> list[str]:
    """Even and odd samples with responses of their own are I and Q, read as real."""
    kind = alignment.rx.capture.format
    even = data.mask & ((data.starts[:, None] + np.arange(data.d.shape[1])) % 2 == 0)
    if kind not in ("f32", "f64") or alignment.rx.is_complex or even.sum() < 4 * len(found.lags):
        return []
    own = fit(replace(data, d=data.d * even, mask=even), found.lags)
    if fit(data, found.lags).noise_var < max(2 * own.noise_var, 1e-4):
        return []
    return [
        "even and odd samples see different channels, as I and Q do when they are read as real; "
        f"try --format c{kind}"
    ]


def restore_outliers(alignment: Alignment, found: Fit) -> Alignment:
    """Let the loud moments back in that are in both files."""
    ref, rx = alignment.ref, alignment.rx
    whole = replace(
        alignment,
        ref=replace(ref, outliers=ref.outliers[:0]),
        rx=replace(rx, outliers=rx.outliers[:0]),
    )

    def checked(signal: Signal) -> Signal:
        spans = signal.outliers
        if not len(spans):
            return signal
        picks = np.unique(np.linspace(0, len(spans) - 1, _JUDGED).astype(int))
        with np.errstate(all="ignore"):  # an outlier may overflow
            verdicts = [_is_echoed(whole, found, *spans[k], in_ref=signal is ref) for k in picks]
        echoed = np.full(len(spans), np.mean(verdicts) >= 0.5)  # the others follow the majority
        echoed[picks] = verdicts
        return replace(signal, outliers=spans[~echoed])

    return replace(alignment, ref=checked(ref), rx=checked(rx))


def _is_echoed(whole: Alignment, found: Fit, start: int, stop: int, *, in_ref: bool) -> bool:
    """Compare the power of RX with that of REF through the channel, where an outlier falls."""
    places = np.full(len(whole.segments), start)
    for index, part in enumerate(whole.segments if in_ref else []):
        sent = start / whole.ref.step
        if whole.ref.loop:
            earliest = part.start - whole.delay(part, part.start)
            sent += np.ceil((earliest - sent) / whole.period) * whole.period
        places[index] = round(sent + whole.delay(part, sent + part.delay))
    outside = [max(p.start - at, at - p.stop) for p, at in zip(whole.segments, places, strict=True)]
    index = int(np.argmin(outside))
    at = int(places[index])
    where = whole.segments[index], at, at + int(min(stop - start, _LONGEST))
    x = whole.x(*where, found.lags)
    scale = max(float(np.abs(x).max()), 1.0)
    sent = power(convolve(x / np.float32(scale), found.h[0]).astype(complex)).sum() * scale**2
    heard = power(whole.d(*where).astype(complex)).sum()
    return bool(heard > _ECHOED * sent if in_ref else sent > _ECHOED * heard)
