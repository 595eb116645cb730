# SPDX-License-Identifier: GPL-3.0-or-later
"""The folder of results, which changes only when all of them are ready."""

import json
import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from .. import __version__
from ..taps_file import TapsWriter
from .alignment import Alignment
from .paths import Profile
from .tracking import Tracking

ERROR_DATA = "error.sigmf-data"
# The summary goes last, so that its presence vouches for the rest.
_NAMES = (ERROR_DATA, "error.sigmf-meta", "taps.npz", "report.png", "summary.json")


@contextmanager
def staged(folder: Path, inputs: Sequence[Path]) -> Iterator[Path]:
    """Give a scratch folder, whose files replace those of `folder` if no exception comes."""
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file; --out needs a folder")
    for target in (folder / name for name in _NAMES):
        if target.is_dir():
            raise IsADirectoryError(f"{target} is a folder; choose another --out")
        if target.exists() and any(target.samefile(source) for source in inputs):
            raise ValueError(f"{target} is an input and would be overwritten; choose another --out")
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        with _scratch(folder) as scratch:
            yield Path(scratch)
            _swap(Path(scratch), folder)
    except BaseException:
        for path in created:
            with suppress(OSError):
                path.rmdir()
        raise


def _scratch(folder: Path) -> tempfile.TemporaryDirectory[str]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        return tempfile.TemporaryDirectory(prefix=".unfinished-", dir=folder)
    except OSError as error:
        raise OSError(
            f"cannot write in {folder} ({error.strerror}); choose another --out"
        ) from None


def _swap(scratch: Path, folder: Path) -> None:
    """Move the new files in. If that is cut short, move the old ones back."""
    earlier = scratch / "earlier"
    earlier.mkdir()
    try:
        for name in reversed(_NAMES):
            with suppress(FileNotFoundError):
                os.replace(folder / name, earlier / name)
        for name in _NAMES:
            os.replace(scratch / name, folder / name)
    except BaseException:
        for name in _NAMES:
            if (earlier / name).exists():
                os.replace(earlier / name, folder / name)
            elif not (scratch / name).exists():
                (folder / name).unlink(missing_ok=True)
        raise


def write(
    folder: Path,
    summary: dict[str, Any],
    alignment: Alignment,
    tracking: Tracking,
    profile: Profile,
) -> None:
    """Write everything but the error's samples, which were streamed there."""
    from .picture import draw

    rate = summary["sample_rate"]
    with TapsWriter(
        folder / "taps.npz", delay_samples=summary["delay_samples"], sample_rate=rate
    ) as writer:
        for taps, offset in zip(tracking.taps, tracking.offsets, strict=True):
            writer.append(taps, offset)
    _write_sigmf(folder, alignment, rate)
    draw(folder / "report.png", summary, tracking, profile)
    (folder / "summary.json").write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n")


def _write_sigmf(folder: Path, alignment: Alignment, rate: float | None) -> None:
    from sigmf import SigMFFile

    info: dict[str, Any] = {
        "core:datatype": "cf32_le" if alignment.rx.is_complex else "rf32_le",
        "core:description": "What is left of RX after the estimated channel's output is removed",
        "core:recorder": f"gr-sparls {__version__}",
    }
    if rate and 1 <= rate <= 1e12:  # The range that SigMF allows.
        info["core:sample_rate"] = rate
    meta, at = SigMFFile(global_info=info), 0
    for segment in alignment.segments:
        meta.add_capture(at, {"core:global_index": segment.start})
        at += segment.stop - segment.start
    meta.validate()
    (folder / "error.sigmf-meta").write_text(meta.dumps() + "\n")
