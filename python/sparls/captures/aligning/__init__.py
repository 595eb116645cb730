# SPDX-License-Identifier: GPL-3.0-or-later
"""Stage 2: find and remove the delay, clock drift, carrier offset, DC and slips.

acquisition   one place where the files match
following     the delay and phase of every block, and from them a rough alignment
slips         which jumps of the delay are real
change_points the samples at which they, and the match itself, begin and end
clock         the fine drift      } each against a least-squares response, which for a
carrier       the fine offset, DC } fading channel is fitted to each excerpt by itself
placement     the window of taps
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...analysis import fading
from ...analysis.least_squares import Fit, fit
from ...analysis.window import choose_window
from ...sync.spectra import power
from ..cleaning import SHORTEST, Cleaned
from ..streaming import Progress
from . import carrier, change_points, chirps, clock, placement, plausibility, slips
from .acquisition import acquire
from .alignment import Alignment, Sample
from .following import Followed, follow
from .reference import describe

# Ratios of sample rates that are tried, with their inverses, before files are called unrelated.
_RATIOS = (2, 4, 1.25, 1.5, 2.5, 3, 5, 8, 10, 4 / 3, 1.2, 1.024, 48 / 44.1, 2.4 / 2.048)
_GUESSED = 0.05  # the share of RX that a match at such a ratio must explain
_AS_GOOD = 1.5  # times a good residual, which one delay throughout may leave and be preferred
_SHORT = 128  # lags on each side of a response that is too short to imitate an offset
_POOR = 0.03  # a first response that leaves this share of RX may be misaligned
_SHARPER = 0.98  # of the residual; corrections that leave more have not sharpened the response
_REFINED_TWICE = 1 << 21  # recordings up to this length are; longer ones have samples to spare


def align_cleaned(
    cleaned: Cleaned, taps: int | None, delay: int | None, progress: Progress
) -> Alignment:
    """Align two signals, or raise ValueError. ``taps`` and ``delay`` fix the window."""
    near = 0 if delay is None else delay + (taps or 0) // 2
    followed, data, found = _first_fit(cleaned, near, progress)
    alignment = plausibility.restore_outliers(followed.alignment, found)
    lags = fading.strongest_lags(data, found.lags)
    alignment.fading = len(followed.locked) > 0 and fading.is_fading(data, found, lags)
    if not alignment.fading:
        alignment = clock.refine_still(alignment, found)
        found = fit(alignment.sample(found.lags), found.lags, found)
    if len(followed.locked):
        _locate(alignment, found, lags)
    if alignment.fading:
        alignment, data, found = _refine_fading(alignment, found, lags, delay is not None)
    else:
        alignment, data, found = _refine_still(alignment, found, delay is not None, progress)
    progress("fitting", 1)
    has_dc = carrier.has_dc(alignment, data, found)
    alignment.warnings += plausibility.format_warnings(alignment, data, found)
    placement.set_window(alignment, data, found, taps, delay)
    _summarise(alignment, followed, has_dc)
    return alignment


def _first_fit(cleaned: Cleaned, near: int, progress: Progress) -> tuple[Followed, Sample, Fit]:
    """The first rough alignment that is real, and one fixed response for it."""
    for followed in _matches(cleaned, near, progress):
        progress("fitting", 0)
        alignment, straight = followed.alignment, followed.straight
        straight.segments[0].start, straight.segments[0].stop = placement.limits(straight)
        slips.vote_on_jumps(alignment)
        if alignment.length < SHORTEST // 2:
            continue
        if alignment is straight:
            alignment = _steadied(straight, progress)
        data, found, left = _fit_rough(alignment)
        if slips.match_responses(alignment, found):
            data, found, left = _fit_rough(alignment)
        # A block of a multitone, or of speech in a reverberant room, may mislead the follower.
        is_doubtful = left > _POOR and (alignment.drift or len(alignment.segments) > 1)
        if len(followed.locked) and (is_doubtful or followed.is_ambiguous):
            rival = _fit_rough(straight := _steadied(straight, progress))
            if rival[2] < left * (_AS_GOOD if left < _POOR else 0.5):
                alignment, (data, found, _) = straight, rival
        followed = followed._replace(alignment=alignment)
        if plausibility.is_related(followed, data, found):
            return followed, data, found
    raise plausibility.unrelated(*cleaned)


def _steadied(alignment: Alignment, progress: Progress) -> Alignment:
    """Refine an offset that no follower has, before a long response can imitate its error."""
    if not alignment.rx.is_complex:
        return alignment
    lags = range(max(alignment.reach.start, -_SHORT), min(alignment.reach.stop, _SHORT))
    found = choose_window(alignment.sample(lags))
    alignment = carrier.refine_still(alignment, found, progress, wander=False)
    return carrier.refine_dc(alignment, found)[0]


def _fit_rough(alignment: Alignment) -> tuple[Sample, Fit, float]:
    """Excerpts, one response for them, and the share of their power that it leaves."""
    found = choose_window(data := alignment.sample(alignment.reach), moving=False)
    return data, found, found.noise_var / (power(data.d[data.mask]).mean() + 1e-30)


def _matches(cleaned: Cleaned, near: int, progress: Progress) -> Iterator[Followed]:
    """Rough alignments at the stated sample rates, at equal ones, and then at the usual ratios."""
    ref, rx = cleaned
    rates = ref.capture.sample_rate, rx.capture.sample_rate
    stated = rates[0] / rates[1] if rates[0] and rates[1] else 1.0
    likely = list(dict.fromkeys((stated if 1e-4 < abs(math.log(stated)) < 5 else 1.0, 1.0)))
    guesses = [ref.length / rx.length, *(step for r in _RATIOS for step in (r, 1 / r))]
    guesses = [step for step in guesses if 0.1 <= step <= 10 and ref.length / step > 1024]
    for index, step in enumerate(likely + guesses):
        view, guessed = replace(ref, step=step), index >= len(likely)
        if guessed:
            progress("trying other rates", (index - len(likely)) / len(guesses))
        kind = describe(view)
        match = acquire(view, rx, kind, near, progress, quick=guessed)
        if match is None or (guessed and match.explained < _GUESSED):
            continue
        side = replace(rx, conjugate=match.swapped)
        if chirps.is_chirp(view, kind.period):
            match = chirps.refined(view, side, match, kind.period)
            kind = kind._replace(block=max(kind.block, round(kind.period)))
        elif kind.is_word and rx.is_complex:
            match = chirps.resolved(view, side, match)
        followed = follow(view, side, kind, match, progress)
        if not guessed or len(followed.lost) <= len(followed.locked) / 4:
            yield followed


def _locate(alignment: Alignment, found: Fit, lags: np.ndarray) -> None:
    """Move slips and edges to their samples, and say if much of the overlap is left out."""
    low, high = placement.limits(alignment)
    slips.join_equal(alignment)
    change_points.locate(alignment, found, lags, (low, high))
    alignment.segments = [part for part in alignment.segments if part.stop > part.start]
    if alignment.length < SHORTEST // 2:
        raise ValueError("the files look unrelated: they match for a few samples at most")
    start, stop = alignment.segments[0].start, alignment.segments[-1].stop
    if start - low + high - stop > 0.01 * (high - low) + len(found.lags):
        alignment.warnings.append(
            f"RX matches REF only from sample {start} to {stop}; the rest is left out"
        )


def _refine_still(
    alignment: Alignment, found: Fit, whole: bool, progress: Progress
) -> tuple[Alignment, Sample, Fit]:
    """Each correction sharpens the response against which the next is measured."""
    before = found.noise_in_band
    for again in range(1 + (alignment.length < _REFINED_TWICE)):
        if again:
            is_plain = len(alignment.segments) == 1 and not alignment.drift
            if is_plain and found.noise_in_band > _SHARPER * before:
                break
            slips.join_equal(alignment)
            alignment = clock.refine_still(alignment, found)
        alignment = clock.settle_grid(alignment, found, whole=whole)
        found = fit(alignment.sample(found.lags), found.lags, found)
        if alignment.rx.is_complex:
            alignment = carrier.refine_still(alignment, found, progress)
            found = fit(alignment.sample(found.lags), found.lags, found)
        alignment, found = carrier.refine_dc(carrier.remove_transient(alignment, found), found)
    data = alignment.sample(alignment.reach)
    return alignment, data, choose_window(data, found)


def _refine_fading(
    alignment: Alignment, found: Fit, lags: np.ndarray, whole: bool
) -> tuple[Alignment, Sample, Fit]:
    """Correct only what fading cannot have caused."""
    if alignment.rx.is_complex:
        alignment = carrier.refine_fading(alignment, lags)
    found = choose_window(data := alignment.sample(alignment.reach), found, each_row=True)
    alignment = clock.refine_fading(alignment, found)
    return clock.settle_grid(alignment, found, whole=whole), data, found


def _summarise(alignment: Alignment, followed: Followed, has_dc: bool) -> None:
    """Name the corrections that were made, and the doubts that remain."""
    ref, rx, start = alignment.ref, alignment.rx, alignment.delay_samples
    steps = {
        "dc": has_dc,
        "dc_transient": ref.transients or rx.transients,
        "wild_samples": len(ref.outliers) or len(rx.outliers),
        "swapped_iq": rx.conjugate,
        "sample_rate": ref.step != 1,
        "frequency_offset": alignment.frequency_offset,
        "frequency_wander": any(len(part.phase.knots) > 1 for part in alignment.segments)
        and rx.is_complex,
        "clock_drift": alignment.drift,
        "fractional_delay": abs(start - round(start)) > 1e-6,
        "slips": alignment.slips,
    }
    alignment.corrections = [name for name, applied in steps.items() if applied]
    for role, signal in (("REF", ref), ("RX", rx)):
        alignment.warnings += signal.notes(role)
    if chirps.is_ambiguous(alignment):
        lines = f" by a multiple of {1 / alignment.period:.3g} cycles a sample"
        alignment.warnings.append(
            "with this REF a carrier offset looks like a delay: the offset may be wrong"
            f"{lines * math.isfinite(alignment.period)}, which moves all paths alike"
        )
    first, last = alignment.segments[0].start, alignment.segments[-1].stop
    lost = np.count_nonzero((followed.lost > first) & (followed.lost < last))
    share = lost / max(lost + len(followed.locked), 1)
    if followed.stray and alignment.noise_var > 0.1:
        alignment.warnings.append(
            f"the delay strays by {followed.stray:.0f} samples from a steady drift, which was not "
            "corrected: something moved, or a sound system resampled"
        )
    if share > 0.1 and alignment.noise_var > 0.1:
        alignment.warnings.append(
            f"REF is too weak to find in {share:.0%} of the stretch that was analysed"
        )
