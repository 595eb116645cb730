# SPDX-License-Identifier: GPL-3.0-or-later
"""The files of a report."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from scipy import fft

from ... import __version__
from ...sync.spectra import power
from ...taps_file import TapsWriter
from ..aligning import Alignment
from ..estimation import Estimate
from ..estimation.channel import Channel
from .summary import decibels

_SIGMF_VERSION = "1.2.0"


def write(folder: Path, summary: dict[str, Any], alignment: Alignment, estimate: Estimate) -> None:
    """Write everything but the error's samples, which were streamed there."""
    from .picture import draw  # Matplotlib is slow to import

    rate, first = summary["sample_rate"], summary["delay_samples"]
    with TapsWriter(folder / "taps.npz", delay_samples=first, sample_rate=rate) as writer:
        for taps, offset in zip(estimate.run.taps, estimate.run.offsets, strict=True):
            writer.append(taps, offset)
    _write_error_meta(folder, alignment, rate)
    _write_responses(folder, estimate.channel, first, rate)
    draw(folder / "report.png", summary, estimate)
    (folder / "summary.json").write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n")


def frequency_response(channel: Channel) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rising frequencies in cycles a sample, the response there, and whether it was measured."""
    size = max(1024, 1 << (len(channel.response) - 1).bit_length())
    columns = fft.fftfreq(size), fft.fft(channel.response, size), channel.band.known(size)
    grid, response, known = map(fft.fftshift, columns)
    shown = (grid >= 0) | np.iscomplexobj(channel.response)
    return grid[shown], response[shown], known[shown]


def _write_responses(folder: Path, channel: Channel, first: float, rate: float | None) -> None:
    taps = channel.band.limited(channel.response[None], keep_peaks=False)[0]
    delays = first + np.arange(len(taps))
    _write_csv(
        folder / "impulse_response.csv",
        delay_samples=delays,
        delay_seconds=delays / rate if rate else None,
        real=taps.real,
        imag=taps.imag if np.iscomplexobj(taps) else None,
        mean_power_db=decibels(channel.profile),
    )
    grid, response, known = frequency_response(channel)
    _write_csv(
        folder / "frequency_response.csv",
        frequency=grid[known],
        frequency_hz=grid[known] * rate if rate else None,
        gain_db=decibels(power(response[known])),
        phase_deg=np.degrees(np.angle(response[known])),
    )
    if not np.iscomplexobj(taps) and rate and 1 <= rate < 2**31:
        import soundfile

        with open(folder / "impulse_response.wav", "wb") as file:
            soundfile.write(file, taps, round(rate), "FLOAT", format="WAV")


def _write_csv(path: Path, **columns: np.ndarray | None) -> None:
    given = {name: values for name, values in columns.items() if values is not None}
    formats = ["%.12g" if name.startswith(("delay", "freq")) else "%.7g" for name in given]
    rows = np.transpose([*given.values()])
    text = (",".join(formats) + "\n") * len(rows) % tuple(rows.ravel().tolist())
    path.write_text(",".join(given) + "\n" + text)  # several times quicker than savetxt


def _write_error_meta(folder: Path, alignment: Alignment, rate: float | None) -> None:
    info: dict[str, Any] = {
        "core:datatype": "cf32_le" if alignment.rx.is_complex else "rf32_le",
        "core:description": "What is left of RX after the estimated channel's output is removed",
        "core:recorder": f"gr-sparls {__version__}",
        "core:version": _SIGMF_VERSION,
    }
    if rate and 1 <= rate <= 1e12:  # the range that SigMF allows
        info["core:sample_rate"] = rate
    captures, at = [], 0
    for segment in alignment.segments:
        captures.append({"core:sample_start": at, "core:global_index": int(segment.start)})
        at += int(segment.stop - segment.start)
    meta = {"global": info, "captures": captures, "annotations": []}
    (folder / "error.sigmf-meta").write_text(json.dumps(meta, indent=4) + "\n")
