# SPDX-License-Identifier: GPL-3.0-or-later
"""The first match and fit, made without the wild samples and the settling DC that spoil them."""

from dataclasses import replace

import numpy as np

from . import response, settling, slips, wild
from .alignment import Alignment
from .formats import Capture
from .matching import find
from .response import Fit
from .signals import Progress, Signal, survey
from .walk import Track


def first_match(
    ref: Signal, rx: Signal, near: int, progress: Progress
) -> tuple[Alignment, Track, Fit]:
    """Match without what looks like a flaw, and match again if the result shows other flaws."""

    def attempt(
        spans: list[wild.Spans], transient: settling.Transient | None
    ) -> tuple[Alignment, Track, Fit]:
        x = _view(ref, wild.without(ref.capture, spans[0]), progress)
        d = _view(rx, wild.without(_settled(rx, transient), spans[1]), progress)
        alignment, blocks = find(x, d, near, progress)
        progress("fitting", 0)
        slips.review(alignment, blocks.size)
        data = response.take(alignment, response.reach(alignment))
        return alignment, blocks, response.choose_window(data)

    rough = settling.rough(rx.capture)
    try:
        level = _view(rx, _settled(rx, rough), progress)
    except ValueError:  # Nothing else is in the file.
        rough, level = None, rx
    spans = [wild.suspects(ref, level), wild.suspects(level, ref)]
    try:
        alignment, blocks, fit = attempt(spans, rough)
    except ValueError:
        if not rough and not any(map(len, spans)):
            raise
        # The suspects may be the signal itself, as with short pulses.
        spans, rough, level = [part[:0] for part in spans], None, rx
        alignment, blocks, fit = attempt(spans, rough)

    whole = replace(
        alignment,
        ref=replace(alignment.ref, capture=ref.capture),
        rx=replace(alignment.rx, capture=level.capture),
    )
    with np.errstate(all="ignore"):  # A wild value may overflow.
        kept = [wild.unexplained(whole, fit, spans[k], in_ref=not k) for k in (0, 1)]
    fine = settling.fine(alignment, fit, wild.without(rx.capture, spans[1]))
    if fine or rough or sum(map(len, kept)) < sum(map(len, spans)):
        # With no fine curve, what the rough one took out is signal or lies before the match.
        early = rough and not fine and rough.duration <= alignment.segments[0].start
        alignment, blocks, fit = attempt(kept, rough if early else fine)
    alignment.settling = fine is not None
    alignment.warnings += _notes(alignment, kept, fine)
    return alignment, blocks, fit


def _settled(rx: Signal, transient: settling.Transient | None) -> Capture:
    return transient.removed(rx.capture) if transient else rx.capture


def _view(signal: Signal, capture: Capture, progress: Progress) -> Signal:
    """Return the signal of a cleaned form of its capture."""
    if capture is signal.capture:
        return signal
    new = survey(capture, progress, "cleaning")
    return replace(
        new,
        is_complex=signal.is_complex,
        loop=signal.loop,
        clipped=max(new.clipped, signal.clipped),
        wild=new.nonfinite - signal.nonfinite,
    )


def _notes(
    alignment: Alignment, spans: list[wild.Spans], transient: settling.Transient | None
) -> list[str]:
    notes = []
    for role, signal, places in zip(
        ("REF", "RX"), (alignment.ref, alignment.rx), spans, strict=True
    ):
        if len(places):
            which = "1 wild sample" if signal.wild == 1 else f"{signal.wild} wild samples"
            notes.append(
                f"skipped {which} of {role}, far louder than the rest and not in the other file; "
                f"the first is sample {places[0, 0]}"
            )
    if transient:
        notes.append(
            f"RX's DC is still settling for about {transient.duration} samples, from "
            f"{20 * np.log10(transient.peak / alignment.rx.rms):+.0f} dB against the signal; "
            "it was removed"
        )
    return notes
