# SPDX-License-Identifier: GPL-3.0-or-later
"""The window of delays that the filter covers, and the samples of RX that it is run on."""

from dataclasses import replace

import numpy as np

from ...analysis.least_squares import Fit
from ...analysis.window import SPARE, place_window
from ...sync.spectra import colour, power
from .alignment import Alignment, Sample, overlap

_ROOMY = 256  # a search for paths over fewer lags, if the window fills it, gets a warning
_LOOKED_AT = 256  # samples of RX beyond each end of REF that show whether anything else is sent
_QUIET = 4, 0.01  # quiet is below this many times the noise, and this share of the signal


def limits(alignment: Alignment, lags: range | None = None) -> tuple[int, int]:
    """The samples of RX at which these lags see only REF, and nothing sent before or after it.

    Until the window is known, a modest one is assumed.
    """
    ref, rx, first, last = (
        alignment.ref,
        alignment.rx,
        alignment.segments[0],
        alignment.segments[-1],
    )
    lags = range(-SPARE - 4, _ROOMY) if lags is None else lags
    most = (ref.active[1] - ref.active[0]) // 6
    low = overlap(ref, rx, alignment.delay(first, first.start) + np.clip(lags[-1], 0, most))[0]
    high = overlap(ref, rx, alignment.delay(last, last.stop) + np.clip(lags[0], -most, 0))[1]
    return low, high


def set_extent(alignment: Alignment, level: float) -> None:
    """Take in the samples at each end that the window allows, if the match reaches that end.

    Where RX is quiet beyond REF, nothing else was sent, and the channel's whole response counts.
    """
    first, last, window = alignment.segments[0], alignment.segments[-1], alignment.window
    ref, rx = alignment.ref, alignment.rx
    assumed, (low, high) = limits(alignment), limits(alignment, window)
    early = overlap(ref, rx, alignment.delay(first, first.start) + window[0])[0]
    late = overlap(ref, rx, alignment.delay(last, last.stop) + window[-1])[1]

    def is_quiet(start: int) -> bool:
        values = rx.read(start, _LOOKED_AT)[max(-start, 0) : max(int(rx.length) - start, 0)]
        return len(values) >= 16 and values.var() < min(
            _QUIET[0] * alignment.noise_var, _QUIET[1] * level
        )

    if first.start <= assumed[0] + 1:
        first.start = min(
            early if is_quiet(early - _LOOKED_AT) else low, (first.start + first.stop) // 2
        )
    if last.stop >= assumed[1] - 1:
        last.stop = max(late if is_quiet(late) else high, (last.start + last.stop) // 2)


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
    set_extent(alignment, float(power(data.d[data.mask]).mean()))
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
