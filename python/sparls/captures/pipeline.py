# SPDX-License-Identifier: GPL-3.0-or-later
"""The whole job, as four stages: clean, align, estimate, report."""

import os
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__, checks
from ..filters import ALGORITHMS
from .aligning import Alignment, align_cleaned
from .cleaning import clean
from .estimation import estimate
from .formats import Capture, as_capture
from .formats.capture import positive_rate
from .reporting import files, folder
from .reporting.summary import summarise
from .reporting.text import describe
from .streaming import Progress, no_progress


@dataclass(frozen=True)
class ChannelReport:
    """The result of `estimate_channel`. Printing it gives the lines that the command shows.

    Attributes
    ----------
    summary
        What summary.json holds.
    taps
        The taps over time, one row for each of ``offsets``, which count samples of RX.
    """

    summary: dict[str, Any]
    taps: np.ndarray
    offsets: np.ndarray

    def __str__(self) -> str:
        return describe(self.summary)


def estimate_channel(
    ref: Any,
    rx: Any,
    *,
    out: str | os.PathLike[str] | None = None,
    taps: int | None = None,
    delay: int | None = None,
    loop: bool = False,
    rate: float | tuple[float | None, float | None] | None = None,
    algorithm: str = "auto",
    distortion: bool = False,
    progress: Progress = no_progress,
    runner: object = None,
) -> ChannelReport:
    """Estimate the channel from ``ref`` to ``rx``: paths of files, captures or arrays.

    The arguments are the flags of ``sparls estimate``. Files are written only if ``out`` is given.
    ``progress`` is called with the name of a step and the share of it that is done.
    ``runner`` is accepted for older programs, and has no effect.
    """
    if algorithm not in ALGORITHMS:
        raise ValueError(f"algorithm must be one of {', '.join(ALGORITHMS)}; got {algorithm!r}")
    if checks.flag("distortion", distortion) and algorithm != "auto":
        raise ValueError(f"only the algorithm auto learns distortion, not {algorithm}")
    longest = ALGORITHMS[algorithm].max_taps
    if taps is not None:
        taps = checks.whole(1, longest)("taps", taps)
    rates = rate if isinstance(rate, tuple) else (rate, rate)
    ref, rx = _open(ref, "REF", rates[0]), _open(rx, "RX", rates[1])
    settings = {
        "ref": ref.name,
        "rx": rx.name,
        "format": [ref.format, rx.format],
        "taps": taps,
        "delay": None if delay is None else int(delay),
        "loop": bool(loop),
        "rate": [positive_rate(part) for part in rate]
        if isinstance(rate, tuple)
        else positive_rate(rate),
        "algorithm": algorithm,
        "distortion": bool(distortion),
        "version": __version__,
    }
    with ExitStack() as stack:
        scratch = None
        if out is not None:
            scratch = stack.enter_context(folder.staged(Path(out), ref.files + rx.files))
        alignment = align(ref, rx, taps=taps, delay=delay, loop=loop, progress=progress)
        if alignment.num_taps > longest:
            raise ValueError(
                f"the channel needs {alignment.num_taps} taps, and {algorithm} takes {longest} at "
                "most; choose another --algorithm, a later --delay, or the length with --taps"
            )
        with open(scratch / folder.ERROR_DATA if scratch else os.devnull, "wb") as errors:
            result = estimate(alignment, algorithm, bool(distortion), errors, progress)
        known = rx.sample_rate or (ref.sample_rate and ref.sample_rate / alignment.ref.step)
        summary = summarise(alignment, result, known, settings)
        if scratch:
            files.write(scratch, summary, alignment, result)
    return ChannelReport(summary, result.run.taps, result.run.offsets)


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
        cleaned = clean(ref, rx, bool(loop), progress, blank=True)
        taps = checks.optional(checks.whole(1, len(rx)))("taps", taps)
        delay = checks.optional(checks.whole(-len(ref) - len(rx), len(ref) + len(rx)))(
            "delay", delay
        )
        if loop and (taps or 0) > len(ref):
            raise ValueError(f"taps must be at most the loop's period, {len(ref)}; got {taps}")
        try:
            return align_cleaned(cleaned, taps, delay, progress)
        except ValueError:
            if not any(len(signal.outliers) for signal in cleaned):
                raise
        # What looked like outliers may be the signal itself, as with short pulses.
        return align_cleaned(
            clean(ref, rx, bool(loop), progress, blank=False), taps, delay, progress
        )
    except ValueError as error:
        if notes := [*ref.warnings, *rx.warnings]:  # a misread file is the likeliest cause
            raise ValueError(". ".join([str(error), *notes])) from None
        raise


def _open(source: Any, role: str, rate: float | None) -> Capture:
    source = as_capture(source, role)
    if rate is None:
        return source
    if positive_rate(rate) is None:
        raise ValueError(f"rate must be a positive number of hertz, got {rate}")
    notes = list(source.warnings)
    if source.sample_rate not in (None, rate):
        notes.append(f"{source.name} says {source.sample_rate:.9g} Hz; used the rate {rate:.9g} Hz")
    return replace(source, sample_rate=float(rate), warnings=notes)
