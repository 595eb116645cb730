# SPDX-License-Identifier: GPL-3.0-or-later
"""Find one place where RX matches REF, at a delay that may be anywhere in either file.

`sync.search` does the work. Over whole files and all offsets it would take too long, so cheap
searches come first, and each proposes a delay that a full search around it then confirms.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ...sync.search import MAX_OFFSET, search
from ...sync.spectra import moving_mean, power
from ..cleaning import Signal
from ..streaming import Progress
from .alignment import overlap
from .reference import LONGEST, Reference

_SHORT, _LONG = 4096, 32768  # samples in a probe: fading and drift against weak signals
_NEARBY, _AROUND = 4096, 512  # delays on each side of the expected one, and of a proposed one
_WINDOW = 1 << 18  # delays searched at once: memory against overhead
_CONVINCING = 0.3  # a match that explains this share of RX ends the search
_FALSE_ALARM = 1e-4  # of each search; generous, since `is_related` checks what it finds
_TIE = 0.97  # peaks this close in power are repetitions of REF
_PATIENCE = 4  # cheap searches that may still beat a weaker one
_WHOLE = 1 << 19  # samples that tell the equal parts of a self-similar REF apart


@dataclass(frozen=True)
class Match:
    """In ``count`` samples of RX from ``start``, ``rx[n] ~ ref[n - delay] exp(2j pi offset n)``."""

    start: int
    count: int
    delay: int
    offset: float
    score: float
    explained: float
    swapped: bool  # I and Q are, so RX must be conjugated


class _Attempt(NamedTuple):
    """One search. The probe is ``size`` samples of one file from ``start``."""

    in_ref: bool
    start: int
    size: int
    delays: tuple[int, int]
    max_offset: float | None  # None compares products of neighbours, which feel no offset


def acquire(
    ref: Signal, rx: Signal, kind: Reference, near: int, progress: Progress, *, quick: bool
) -> Match | None:
    """The match that explains most. Of equal ones the delay nearest to ``near`` wins."""
    sides = [rx]
    if ref.capture.is_complex and rx.capture.is_complex and not quick:
        sides.append(replace(rx, conjugate=True))
    attempts = list(dict.fromkeys(_plan(ref, rx, kind, near, quick)))
    best, most, patience = None, 0.0, len(attempts)
    for index, (attempt, side) in enumerate(product(attempts, sides)):
        turn = index // len(sides)
        if turn > patience or (best and attempt.max_offset and side is rx):
            break
        progress("searching", turn / len(attempts))
        proposed = _try(ref, side, attempt, near)
        if not proposed or (best and _is_same(proposed, best, kind.period if ref.loop else 0)):
            continue
        if not (match := _confirm(ref, side, kind, proposed, near)):
            continue
        first, last = overlap(ref, rx, match.delay)
        share = (last - first) / (rx.length if ref.loop else min(ref.length, rx.length))
        if match.explained >= _CONVINCING and share > 0.5:
            return match
        # A real code matches its own conjugate, so that must be plainly better.
        if (merit := match.explained * share / (1 + match.swapped / 2)) > 1.2 * most:
            best, most, patience = match, merit, turn + _PATIENCE
    return best


def _is_same(proposed: Match, known: Match, period: float) -> bool:
    apart = proposed.delay - known.delay
    apart -= round(round(apart / period) * period) if period else 0
    return proposed.swapped == known.swapped and abs(apart) < _AROUND // 8


def _plan(ref: Signal, rx: Signal, kind: Reference, near: int, quick: bool) -> Iterator[_Attempt]:
    """The searches, cheapest and likeliest first."""

    def anywhere(count: int, width: int, offsets: list[Any], most: int) -> Iterator[_Attempt]:
        lists = [
            [(in_ref, start, size, window) for window in windows[:most]]
            for in_ref, start, size, windows in _probes(ref, rx, count, width, near)
        ]
        for rank in range(max(map(len, lists))):
            for probes in lists:
                yield from (_Attempt(*p, offset) for p in probes[rank:][:1] for offset in offsets)

    length = min(max(_LONG // 2, kind.block), LONGEST)
    blind = [None, 0.0] if rx.is_complex else [0.0]
    if kind.block <= _SHORT and not quick:
        yield next(anywhere(_SHORT // 4, 2 * _NEARBY, [MAX_OFFSET], 1))
    if quick:
        yield from list(anywhere(length // 4, _WINDOW // 4, blind, 1))[: len(blind)]
        return
    yield from anywhere(length, max(_WINDOW, length), blind, 1 << 30)
    if rx.is_complex:
        yield from list(anywhere(_LONG, _WINDOW // 4, [MAX_OFFSET], 2))[:4]


def _probes(
    ref: Signal, rx: Signal, count: int, width: int, near: int
) -> Iterator[tuple[bool, int, int, list[tuple[int, int]]]]:
    """Loud stretches of either file, each with windows of delays that cover the other file."""
    first_in_ref = not ref.loop and ref.length < 2 * rx.length
    for in_ref, share in ((first_in_ref, 0.3), (not first_in_ref, 0.3), (first_in_ref, 1.0)):
        own, other, sign = (ref, rx, 1) if in_ref else (rx, ref, -1)
        size = count if own.loop else int(min(count, own.length))
        if own is rx and not ref.loop and ref.length < count < rx.length:
            continue  # all of REF is a better probe
        start = own.loud(size, share)
        ends = sign * (np.array([-size, int(other.length)]) - start)
        low, high = (near, near + int(ref.length)) if other.loop else sorted(ends)
        onset = sign * (other.loud(size) - start)
        lows = np.arange(low - (low - near + width // 2) % width, high, width)
        order = np.lexsort(
            (abs(lows + width // 2 - near), (lows > onset) | (lows + width <= onset))
        )
        firsts = sorted(lows[order], key=lambda at: not at <= near < at + width)
        yield in_ref, start, size, [(max(at, low), min(at + width, high)) for at in firsts]


def _try(ref: Signal, rx: Signal, attempt: _Attempt, near: int) -> Match | None:
    in_ref, start, count, (low, high), max_offset = attempt
    spans = [(start, start + count), (start + low, start + high + count)]
    if not in_ref:
        spans = [(start - high, start - low + count), spans[0]]
    firsts, parts = [], []
    for signal, (first, last) in zip((ref, rx), spans, strict=True):
        if not signal.loop:
            first, last = np.clip([first, last], 0, int(signal.length))
        firsts.append(int(first))
        parts.append(signal.read(first, last - first))
    x, d = map(_products, parts) if max_offset is None else parts
    shift = firsts[1] - firsts[0]
    found = search(
        x,
        d,
        (low - shift, high - shift),
        max_offset=max_offset or 0,
        near=near - shift,
        tie=_TIE,
        false_alarm=_FALSE_ALARM,
    )
    if found is None:
        return None
    first = max(firsts[1], firsts[1] + found.delay)
    last = min(firsts[1] + len(d), firsts[1] + found.delay + len(x))
    quality = found.score, found.explained
    return Match(first, last - first, found.delay + shift, found.offset, *quality, rx.conjugate)


def _products(values: np.ndarray) -> np.ndarray:
    """Each sample times the conjugate of the one before, which an offset turns by a constant."""
    products = values * np.roll(values, 1).conj()
    # Where the signal is absent its mean must be too, or the edges of a burst would correlate.
    envelope = moving_mean(power(values), 65).astype(np.float32)
    return products - envelope * (products.sum() / (envelope.sum() or 1))


def _confirm(ref: Signal, rx: Signal, kind: Reference, proposed: Match, near: int) -> Match | None:
    """Search all offsets around a proposed delay, with as long a probe as REF and the SNR need."""
    first, last = overlap(ref, rx, proposed.delay)
    middle, delay, found = proposed.start + proposed.count // 2, proposed.delay, None

    def with_all_of_ref() -> Match | None:
        count = int(min(ref.length, _WHOLE))
        attempt = _Attempt(True, ref.loud(count), count, (delay - count, delay + count), MAX_OFFSET)
        return _try(ref, rx, attempt, near)

    if kind.is_word:  # at a wrong offset, a chirp is proposed as much as its length away
        return with_all_of_ref()
    if not (rx.is_complex or kind.self_similar) and proposed.count >= max(_LONG, kind.block):
        return proposed  # real signals have no offset, and the probe was long enough
    for count, reach in ((_SHORT, _AROUND), (_LONG, _AROUND // 8)):
        count = max(min(max(count, kind.block), last - first, LONGEST), 0)
        start = max(min(middle - count // 2, last - count), first)
        attempt = _Attempt(False, start, count, (delay - reach, delay + reach), MAX_OFFSET)
        found = _try(ref, rx, attempt, near) or found
        if (found and found.explained >= _CONVINCING / 4) or count >= last - first:
            break
    if found and kind.self_similar:  # only all of REF tells its equal parts apart
        whole = with_all_of_ref()
        return whole if whole and whole.explained > found.explained / 4 else found
    return found
