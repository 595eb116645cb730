# SPDX-License-Identifier: GPL-3.0-or-later
"""The window of delays that the filter covers, and the samples of RX that it is run on."""

from dataclasses import replace

import numpy as np

from ...analysis.least_squares import Fit
from ...analysis.window import SPARE, place_window
from ...sync.spectra import colour
from .alignment import Alignment, Sample, overlap

_ROOMY = 256  # a search for paths over fewer lags, if the window fills it, gets a warning
_LOOKED_AT = 256  # samples of RX beyond each end of REF that show whether anything else is sent
_QUIET = 0.01  # the share of the signal's power below which nothing is
_RINGING = 1024  # samples that are left out at each end of a few tones, at the most
_LEAST = 32  # samples that a segment keeps when its end is moved
_ASSUMED = range(-SPARE - 4, 256)  # the window, until it is known


def limits(alignment: Alignment, lags: range = _ASSUMED) -> tuple[int, int]:
    """The samples of RX that REF alone explains through these lags.

    Where RX is quiet beyond REF, the channel's whole response counts. Elsewhere the samples are
    left out that also hear what was sent before or after. So they are if REF has a large
    mean, as on-off keying does: that is taken for DC, which has no start and no end.
    """
    ref, rx = alignment.ref, alignment.rx
    first, last = alignment.segments[0], alignment.segments[-1]
    head, tail = alignment.delay(first, first.start), alignment.delay(last, last.stop)
    blocks = rx.levels.powers[first.start // rx.levels.size : last.stop // rx.levels.size + 1]

    def is_quiet(start: int) -> bool:
        if abs(ref.levels.mean / ref.rms) ** 2 > _QUIET:
            return False
        values = rx.read(start, _LOOKED_AT)[max(-start, 0) : max(int(rx.length) - start, 0)]
        return len(values) >= 16 and values.var() < _QUIET * blocks.mean()

    early, late = overlap(ref, rx, head + lags[0])[0], overlap(ref, rx, tail + lags[-1])[1]
    most = (ref.active[1] - ref.active[0]) // 6
    if not is_quiet(early - _LOOKED_AT):
        early = overlap(ref, rx, head + np.clip(lags[-1], 0, most))[0]
    if not is_quiet(late):
        late = overlap(ref, rx, tail + np.clip(lags[0], -most, 0))[1]
    if alignment.period < len(_ASSUMED) and not ref.loop:
        # Tones show their delay only up to a period, and ring for longer than its taps can hold.
        margin = min(most // 4, _RINGING)
        return early + margin, late - margin
    return early, late


def _set_extent(alignment: Alignment) -> None:
    """Move each end of the match that reaches its limit to the limit for the true window."""
    first, last = alignment.segments[0], alignment.segments[-1]
    assumed, (low, high) = limits(alignment), limits(alignment, alignment.window)
    if first.start <= assumed[0] + SPARE:
        first.start = min(low, first.stop - min(first.length // 2, _LEAST))
    if last.stop >= assumed[1] - SPARE:
        last.stop = max(high, last.start + min(last.length // 2, _LEAST))


def set_window(
    alignment: Alignment, data: Sample, found: Fit, taps: int | None, delay: int | None
) -> None:
    """Take the fit's window, or place the one that the user asked for."""
    cramped = found.lags.stop == data.lags.stop and len(data.lags) < alignment.period - 1
    if cramped and taps is None and len(data.lags) < _ROOMY:
        alignment.warnings.append(
            f"only {alignment.length} samples match, so paths more than {data.lags[-1]} samples "
            "after the strongest were not looked for; record more, or give --taps"
        )
    first = alignment.segments[0]
    if alignment.ref.loop:  # delays repeat with the loop: name the one in its first period
        beyond = alignment.delay(first, first.start) - (-0.5 if delay is None else delay)
        for segment in alignment.segments:
            segment.delay -= beyond // alignment.period * alignment.period
    if delay is None:
        count = taps or len(found.lags)
        start = place_window(found, colour(data.input(found.lags)), count)
    else:
        strongest = alignment.delay(first, first.start)
        start = round(delay - strongest)
        count = taps or max(found.lags.stop - start, 32)
        if not 0 <= -start < count:
            alignment.warnings.append(
                f"the strongest path, at delay {strongest:.0f}, is outside the window; "
                "leave out --delay, or give more --taps"
            )
    alignment.window, alignment.noise_var = range(start, start + count), found.noise_var
    _set_extent(alignment)
    _settle_origin(alignment, whole=delay is not None)


def _settle_origin(alignment: Alignment, *, whole: bool) -> None:
    """Tell phases as of RX's sample 0, so that they do not depend on where the match begins."""
    first = alignment.segments[0]
    turn = float(first.phase.at(first.start)) - alignment.frequency_offset * first.start
    shift = (round(alignment.delay_samples) - alignment.delay_samples) * whole
    alignment.segments = [
        replace(part, delay=part.delay + shift, phase=part.phase.plus(-turn))
        for part in alignment.segments
    ]
    if alignment.leak:
        alignment.leak *= complex(np.exp(2j * np.pi * turn))
