# SPDX-License-Identifier: GPL-3.0-or-later
"""The folder of results, which changes only when all of them are ready."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

ERROR_DATA = "error.sigmf-data"
# The summary goes last, so that its presence vouches for the rest.
_NAMES = (
    ERROR_DATA,
    "error.sigmf-meta",
    "taps.npz",
    "impulse_response.csv",
    "impulse_response.wav",
    "frequency_response.csv",
    "report.png",
    "summary.json",
)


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
    written = [name for name in _NAMES if (scratch / name).exists()]
    try:
        for name in reversed(_NAMES):
            with suppress(FileNotFoundError):
                os.replace(folder / name, earlier / name)
        for name in written:
            os.replace(scratch / name, folder / name)
    except BaseException:
        for name in _NAMES:
            if (earlier / name).exists():
                os.replace(earlier / name, folder / name)
            elif name in written and not (scratch / name).exists():
                (folder / name).unlink(missing_ok=True)
        raise
