# SPDX-License-Identifier: GPL-3.0-or-later
"""The whole job: align, filter, report."""

import os
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__, checks
from ..filters import ALGORITHMS
from . import output
from .aligning import align
from .formats import Capture, as_capture
from .formats.capture import positive_rate
from .paths import find_paths
from .report import describe, summarise
from .signals import Progress, no_progress
from .tracking import Runner, arrays, track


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
    progress: Progress = no_progress,
    runner: Runner = arrays,
) -> ChannelReport:
    """Estimate the channel from ``ref`` to ``rx``: paths of files, captures or arrays.

    The arguments are the flags of ``sparls estimate``. Files are written only if ``out`` is given.
    ``progress`` is called with the name of a step and the share of it that is done.
    ``runner`` is how the command puts the filter in a flowgraph; the result is the same.
    """
    if algorithm not in ALGORITHMS:
        raise ValueError(f"algorithm must be one of {', '.join(ALGORITHMS)}; got {algorithm!r}")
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
        "version": __version__,
    }
    with ExitStack() as stack:
        folder = None
        if out is not None:
            folder = stack.enter_context(output.staged(Path(out), ref.files + rx.files))
        alignment = align(ref, rx, taps=taps, delay=delay, loop=loop, progress=progress)
        if alignment.num_taps > longest:
            raise ValueError(
                f"the channel needs {alignment.num_taps} taps, and {algorithm} takes {longest} at "
                "most; choose another --algorithm, a later --delay, or the length with --taps"
            )
        with open(folder / output.ERROR_DATA if folder else os.devnull, "wb") as errors:
            tracking = track(
                alignment, algorithm, sink=errors.write, progress=progress, runner=runner
            )
        profile = find_paths(alignment, tracking)
        known = rx.sample_rate or (ref.sample_rate and ref.sample_rate / alignment.ref.step)
        summary = summarise(alignment, tracking, profile, known, settings)
        if folder:
            output.write(folder, summary, alignment, tracking, profile)
    return ChannelReport(summary, tracking.taps, tracking.offsets)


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
