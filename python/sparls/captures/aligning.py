# SPDX-License-Identifier: GPL-3.0-or-later
"""From two captures to their alignment: the order of the steps, and which corrections stay."""

import math
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from .. import checks
from . import carrier, chirps, evidence, response, slips, timing
from .acquire import overlap
from .alignment import Alignment, Segment
from .cleaning import first_match
from .formats import Capture, as_capture
from .response import Fit
from .signals import Progress, Signal, no_progress, power, survey
from .tracking import track
from .walk import Track

# Fewer samples than this cannot show that two files are related.
_SHORTEST = 64
# Recordings up to this length are refined twice; longer ones have samples to spare.
_REFINE_TWICE = 1 << 21
# Samples on which the filter tries each carrier correction of a fading channel.
_TRIAL = 60_000
# The share of the residual that a drift or an offset must remove to be corrected.
_GAIN = 0.002
# A search for paths over fewer lags than this, if the window fills it, gets a warning.
_ROOMY = 256


def align(
    ref: Any,
    rx: Any,
    *,
    taps: int | None = None,
    delay: int | None = None,
    loop: bool = False,
    progress: Progress = no_progress,
) -> Alignment:
    """Measure the delay, carrier offset, clock drift, DC and slips between two recordings.

    ``ref`` and ``rx`` are captures, paths of files, or arrays. ``taps`` and ``delay`` fix the
    length of the window and the delay of its tap 0. With ``loop``, ``ref`` is one period of what
    was sent. Raises ValueError if the two are unrelated.
    """
    ref, rx = as_capture(ref, "REF"), as_capture(rx, "RX")
    try:
        return _align(ref, rx, taps, delay, loop, progress)
    except ValueError as error:
        if notes := [*ref.warnings, *rx.warnings]:  # A misread file is the likeliest cause.
            raise ValueError(". ".join([str(error), *notes])) from None
        raise


def _align(
    ref: Capture, rx: Capture, taps: int | None, delay: int | None, loop: bool, progress: Progress
) -> Alignment:
    x = _open(ref, "REF", 8 if loop else _SHORTEST, progress)
    d = _open(rx, "RX", _SHORTEST, progress)
    if taps is not None:
        taps = checks.whole(1, len(d.capture))("taps", taps)
    if delay is not None:
        most = len(x.capture) + len(d.capture)
        delay = checks.whole(-most, most)("delay", delay)
    is_complex = x.is_complex or d.is_complex
    x, d = replace(x, is_complex=is_complex, loop=loop), replace(d, is_complex=is_complex)
    if evidence.is_tone(x):
        raise ValueError(
            f"{x.capture.name} is a single tone, which shows neither delay nor paths; "
            "send noise, a code or data"
        )
    if loop and taps is not None and taps > x.length:
        raise ValueError(f"taps must be at most the loop's period, {x.length:.0f}; got {taps}")
    near = 0 if delay is None else delay + (taps or 0) // 2
    alignment, blocks, fit = first_match(x, d, near, progress)
    coarse = replace(alignment, segments=[replace(part) for part in alignment.segments])

    fit = _refine_timing(alignment, coarse, fit, blocks.size)
    _find_edges(alignment, fit, blocks)
    way = "none"
    for again in range(1 + (alignment.length < _REFINE_TWICE and not alignment.fading)):
        if again:
            fit = _refine_timing(alignment, coarse, fit, blocks.size)
        fit = _settle_grid(alignment, fit, fixed=delay is not None)
        if is_complex:
            way = _correct_carrier(alignment, fit, progress)
        for _ in range(2):
            data = response.take(alignment, fit.taps)
            carrier.refine_dc(alignment, data, fit := response.fit(data, fit.taps, fit))
    progress("fitting", 0.5)
    if fit.noise_var > 0.7 * power(data.d[data.mask]).mean() and not _holds(alignment, data, fit):
        raise evidence.unrelated(x, d)
    if rx.format in ("f32", "f64") and not is_complex and evidence.is_interleaved(data, fit):
        alignment.warnings.append(
            "even and odd samples see different channels, as I and Q do when they are read as "
            f"real; try --format c{rx.format}"
        )
    _set_window(alignment, taps, delay)
    progress("fitting", 1)
    steps = {
        "dc": True,
        "dc_transient": alignment.settling,
        "wild_samples": alignment.ref.wild + alignment.rx.wild > 0,
        "swapped_iq": alignment.rx.conjugate,
        "sample_rate": alignment.ref.step != 1,
        "frequency_offset": way != "none",
        "frequency_wander": way == "wander",
        "clock_drift": alignment.drift != 0,
        "fractional_delay": abs(alignment.delay_samples - round(alignment.delay_samples)) > 1e-6,
        "slips": len(alignment.segments) > 1,
    }
    alignment.corrections = [name for name, applied in steps.items() if applied]
    if chirps.is_ambiguous(alignment):
        alignment.warnings.append(
            "with this REF a carrier offset looks like a delay: the offset may be wrong by a "
            f"multiple of {1 / alignment.period:.3g} cycles a sample, which moves all paths alike"
        )
    if blocks.lost > 0.1 and alignment.noise_var > 0.1:
        alignment.warnings.append(
            f"REF is too weak to find in {blocks.lost:.0%} of the stretch that was analysed"
        )
    return alignment


def _open(capture: Capture, role: str, shortest: int, progress: Progress) -> Signal:
    if len(capture) < shortest:
        raise ValueError(
            f"{capture.name} has {len(capture)} samples; at least {shortest} are needed"
        )
    return survey(capture, progress, f"reading {role}")


def _holds(alignment: Alignment, data: response.Excerpts, fit: Fit) -> bool:
    """Say whether a weak match predicts RX, by a fixed response or by one that moves."""
    if evidence.predicts(data, fit.taps):
        return True
    window = replace(alignment, first_tap=fit.taps.start, num_taps=len(fit.taps))
    return alignment.fading and track(window, limit=_TRIAL).residual < 0.9


def _left(alignment: Alignment, fit: Fit) -> float:
    """Return the power that a new fit of the same window leaves."""
    return response.fit(response.take(alignment, fit.taps), fit.taps, fit).noise_var


def _refine_timing(alignment: Alignment, coarse: Alignment, fit: Fit, block: int) -> Fit:
    """Refine the drift, and keep it only if it is beyond doubt and helps."""
    start, span = (
        alignment.segments[0].start,
        alignment.segments[-1].stop - alignment.segments[0].start,
    )

    def turned(drift: float) -> list[Segment]:
        """Return the segments for another drift, with the same delays at the middle."""
        change = (alignment.drift - drift) * (start + span / 2 - alignment.origin)
        return [replace(part, delay=part.delay + change) for part in alignment.segments]

    error = math.inf
    for _ in range(5):
        data = response.take(alignment, fit.taps)
        fit = response.fit(data, fit.taps, fit)
        step, error = timing.refine_drift(alignment, data, fit)
        if abs(step) < max(error, 1e-3 / span):
            break
    alignment.fading = timing.is_fading(data, fit)
    if alignment.fading:  # A change of shape passes for a delay, so only magnitudes are trusted.
        alignment.drift = coarse.drift
        for segment, rough in zip(alignment.segments, coarse.segments, strict=False):
            segment.delay = rough.delay
        drift = timing.fading_drift(alignment, fit.taps, block)
        alignment.segments, alignment.drift = turned(drift), drift
    elif not math.isinf(error):
        needless = abs(alignment.drift) < max(4 * error, 0.004 / span)
        if not needless:  # On a sweep, a drift is one more way to write the same response.
            left = _left(replace(alignment, segments=turned(0), drift=0.0), fit)
            needless = left < (1 + _GAIN) * fit.noise_var
        if needless:
            alignment.segments, alignment.drift = turned(0), 0.0
    return fit


def _find_edges(alignment: Alignment, fit: Fit, blocks: Track) -> None:
    ref, rx, first, last = (
        alignment.ref,
        alignment.rx,
        alignment.segments[0],
        alignment.segments[-1],
    )
    # The last samples would need REF beyond its end, where it is unknown.
    low = overlap(ref, rx, alignment.delay(first, first.start))[0]
    high = overlap(ref, rx, alignment.delay(last, last.stop) + max(fit.taps.start, -256))[1]
    high = max(high, min(last.start + _SHORTEST // 2, last.stop))
    if alignment.fading:  # No fixed response could tell where the match ends.
        first.start = low if first.start < low + blocks.size else first.start
        last.stop = high if last.stop > high - blocks.size else last.stop
    else:
        timing.find_edges(alignment, fit, blocks.size, (low, high))
    for before, after in pairwise(alignment.segments):
        # A gap in which the walk heard REF is one that a fixed response could not judge.
        heard = (blocks.starts >= before.stop) & (blocks.starts + blocks.size <= after.start)
        if alignment.fading or heard.any():
            slips.place(alignment, before, after, blocks.size)
    alignment.segments = _joined(
        [part for part in alignment.segments if part.stop > part.start],
        by_phase=ref.loop and not alignment.fading,
    )
    if alignment.length < _SHORTEST // 2:
        raise ValueError("the files look unrelated: they match for a few samples at most")
    start, stop = alignment.segments[0].start, alignment.segments[-1].stop
    if start - low + high - stop > 0.01 * (high - low) + len(fit.taps):
        alignment.warnings.append(
            f"RX matches REF only from sample {start} to {stop}; the rest is left out"
        )


def _joined(segments: list[Segment], *, by_phase: bool) -> list[Segment]:
    """Join the neighbours between which nothing slipped after all."""
    joined = segments[:1]
    for after in segments[1:]:
        before = joined[-1]
        turn = before.turn(after)
        if abs(after.delay - before.delay) > 0.5 or (by_phase and abs(turn - round(turn)) > 0.002):
            joined.append(after)
        else:
            before.absorb(after)
    return joined


def _settle_grid(alignment: Alignment, fit: Fit, *, fixed: bool) -> Fit:
    """Put tap 0 on a whole sample, unless a fraction makes the response plainly tidier."""

    def move(shift: float) -> tuple[response.Excerpts, Fit]:
        for segment in alignment.segments:
            segment.delay += shift
        data = response.take(alignment, fit.taps)
        return data, response.fit(data, fit.taps, fit)

    first = alignment.segments[0]
    start = alignment.delay(first, first.start)
    if not alignment.drift:
        base = first.delay
        for segment in alignment.segments:
            segment.delay = base + round(segment.delay - base)
    data, fit = move(round(start) - start)
    shift, tidier = timing.grid_shift(data, fit)
    if shift and not fixed and (alignment.drift or (tidier > 1.15 and abs(shift) > 0.01)):
        data, fit = move(shift)
        data, fit = move(timing.grid_shift(data, fit)[0])
    return fit


def _correct_carrier(alignment: Alignment, fit: Fit, progress: Progress) -> str:
    ways = carrier.measure(alignment, fit, progress)
    way = list(ways)[-1]
    if alignment.fading:
        # The paths have phases of their own, so only the filter can tell what helps.
        alignment.first_tap, alignment.num_taps = fit.taps.start, len(fit.taps)
        if abs(alignment.ref.mean) < 0.1 * alignment.ref.rms:  # REF's own mean fades with the rest.
            alignment.ref = replace(alignment.ref, mean=0.0)
        if "offset" in ways:
            carrier.apply(alignment, *ways["offset"])
            ways["offset"] = carrier.centred(alignment, response.take(alignment, fit.taps))
        least = math.inf
        for name, correction in ways.items():
            carrier.apply(alignment, *correction)
            residual = track(alignment, limit=_TRIAL).residual
            if residual < 0.93 * least:
                way, least = name, residual
    elif way == "offset":  # On a sweep, an offset is one more way to write a delay.
        left = {}
        for name, correction in ways.items():
            carrier.apply(alignment, *correction)
            left[name] = _left(alignment, fit)
        way = "none" if left["none"] < (1 + _GAIN) * left["offset"] else way
    carrier.apply(alignment, *ways[way])
    return way


def _set_window(alignment: Alignment, taps: int | None, delay: int | None) -> None:
    data = response.take(alignment, response.reach(alignment))
    fit = response.choose_window(data)
    alignment.noise_var, alignment.first_tap = fit.noise_var, 0
    cramped = fit.taps.stop == data.taps.stop and len(data.taps) < alignment.period - 1
    if cramped and taps is None and len(data.taps) < _ROOMY:
        alignment.warnings.append(
            f"only {alignment.length} samples match, so paths more than {data.taps[-1]} samples "
            "after the strongest were not looked for; record more, or give --taps"
        )
    first = alignment.segments[0]
    if alignment.ref.loop:  # Delays repeat with the loop: name the one in its first period.
        lowest = -0.5 if delay is None else delay
        whole = (alignment.delay_samples - lowest) // alignment.period * alignment.period
        for segment in alignment.segments:
            segment.delay -= whole
    strongest = alignment.delay_samples
    if delay is None:
        alignment.num_taps = taps or len(fit.taps)
        alignment.first_tap = response.place_window(fit, data, alignment.num_taps)
    else:
        alignment.first_tap = round(delay - strongest)
        alignment.num_taps = taps or max(fit.taps.stop - alignment.first_tap, 32)
        if not 0 <= -alignment.first_tap < alignment.num_taps:
            alignment.warnings.append(
                f"the strongest path, at delay {strongest:.0f}, is outside the window; "
                "leave out --delay, or give more --taps"
            )
    # Phases are told as of RX's sample 0, so that they do not depend on where the match begins.
    turn = first.phase(np.array(first.start)) - alignment.frequency_offset * first.start
    for segment in alignment.segments:
        segment.cycles = segment.cycles - turn
    if alignment.rx.is_complex:
        alignment.leak *= complex(np.exp(2j * np.pi * turn))
