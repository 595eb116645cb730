# SPDX-License-Identifier: GPL-3.0-or-later
"""The first match and fit, made without the wild samples and the settling DC that spoil them."""

from dataclasses import dataclass, field, replace

import numpy as np

from . import response, settling, slips, wild
from .alignment import Alignment
from .formats import Capture
from .matching import find
from .response import Fit
from .signals import Progress, Signal, survey
from .walk import Track


@dataclass(frozen=True)
class _Flaws:
    """What is taken out of one file."""

    spans: wild.Spans = field(default_factory=lambda: np.zeros((0, 2), np.int64))
    transient: settling.Transient | None = None

    def __bool__(self) -> bool:
        return bool(len(self.spans) or self.transient)

    def settled(self, capture: Capture) -> Capture:
        return self.transient.removed(capture) if self.transient else capture

    def removed(self, capture: Capture) -> Capture:
        return wild.without(self.settled(capture), self.spans)


def first_match(
    ref: Signal, rx: Signal, near: int, progress: Progress
) -> tuple[Alignment, Track, Fit]:
    """Match without what looks like a flaw, and match again if the result shows other flaws."""

    def attempt(flaws: list[_Flaws]) -> tuple[Alignment, Track, Fit]:
        x = _view(ref, flaws[0].removed(ref.capture), progress)
        d = _view(rx, flaws[1].removed(rx.capture), progress)
        alignment, blocks = find(x, d, near, progress)
        progress("fitting", 0)
        slips.review(alignment, blocks.size)
        data = response.take(alignment, response.reach(alignment))
        return alignment, blocks, response.choose_window(data)

    suspected = [_suspect(ref, rx, progress), _suspect(rx, ref, progress)]
    try:
        alignment, blocks, fit = attempt(suspected)
    except ValueError:
        if not any(suspected):
            raise
        suspected = [_Flaws(), _Flaws()]  # They may be the signal itself, as with short pulses.
        alignment, blocks, fit = attempt(suspected)
    with np.errstate(all="ignore"):  # A wild value may overflow.
        flaws = _confirm(alignment, fit, (ref.capture, rx.capture), suspected)
    if any(
        new.transient is not old.transient or len(new.spans) < len(old.spans)
        for new, old in zip(flaws, suspected, strict=True)
    ):
        alignment, blocks, fit = attempt(flaws)
    alignment.settling = any(part.transient for part in flaws)
    alignment.warnings += _notes("REF", alignment.ref, flaws[0])
    alignment.warnings += _notes("RX", alignment.rx, flaws[1])
    return alignment, blocks, fit


def _suspect(signal: Signal, other: Signal, progress: Progress) -> _Flaws:
    """Return what looks like a flaw from one file alone."""
    flaws = _Flaws(transient=None if signal.loop else settling.rough(signal.capture))
    try:
        signal = _view(signal, flaws.settled(signal.capture), progress)
    except ValueError:  # Nothing else is in the file.
        return _Flaws()
    return replace(flaws, spans=wild.suspects(signal, other))


def _confirm(
    alignment: Alignment, fit: Fit, files: tuple[Capture, Capture], suspected: list[_Flaws]
) -> list[_Flaws]:
    """Return the flaws that the other file does not account for."""

    def reading(ref: Capture, rx: Capture) -> Alignment:
        x, d = replace(alignment.ref, capture=ref), replace(alignment.rx, capture=rx)
        return replace(alignment, ref=x, rx=d)

    own, heard = suspected
    whole = reading(*files)
    sent = own.transient and wild.is_echoed(whole, fit, 0, own.transient.duration, in_ref=True)
    if not sent:
        whole = reading(own.settled(files[0]), heard.settled(files[1]))
    spans = [wild.unexplained(whole, fit, suspected[k].spans, in_ref=not k) for k in (0, 1)]
    if sent:
        return [_Flaws(spans[0]), _Flaws(spans[1])]
    fine = settling.fine(alignment, fit, wild.without(files[1], heard.spans))
    # With no fine curve, what the rough one took out is signal, unless it lies before the match.
    early = heard.transient and heard.transient.duration <= alignment.segments[0].start
    return [
        _Flaws(spans[0], own.transient),
        _Flaws(spans[1], heard.transient if early and not fine else fine),
    ]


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


def _notes(role: str, signal: Signal, flaws: _Flaws) -> list[str]:
    notes = []
    if len(flaws.spans):
        which = "1 wild sample" if signal.wild == 1 else f"{signal.wild} wild samples"
        notes.append(
            f"skipped {which} of {role}, far louder than the rest and not in the other file; "
            f"the first is sample {flaws.spans[0, 0]}"
        )
    if transient := flaws.transient:
        notes.append(
            f"{role}'s DC is still settling for about {transient.duration} samples, from "
            f"{20 * np.log10(transient.peak / signal.rms):+.0f} dB against the signal; "
            "it was removed"
        )
    return notes
