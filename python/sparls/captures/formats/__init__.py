# SPDX-License-Identifier: GPL-3.0-or-later
"""Open a recording in whatever format its recorder wrote.

``detection`` names the format, and that format's reader returns a ``Capture``.
"""

import os
from pathlib import Path
from typing import Any

from . import detection, file_meta, hdf5, matlab, numpy_files, raw, sdriq, sigmf_files, tables, wav
from .capture import Capture, Gap
from .channels import from_array

__all__ = ["FORMATS", "Capture", "Gap", "as_capture", "read_capture"]

_READERS = {
    "sigmf": sigmf_files.read,
    "wav": wav.read,
    "meta": file_meta.read,
    "sdriq": sdriq.read,
    "npy": numpy_files.read,
    "mat": matlab.read,
    "hdf5": hdf5.read,
    "csv": tables.read,
}
FORMATS = (*raw.TYPES, *_READERS)


def read_capture(path: str | os.PathLike[str], format: str | None = None) -> Capture:
    """Open a recording, and give its ``.samples`` and ``.sample_rate``.

    Parameters
    ----------
    path
        The file. ``FILE:NAME`` picks a variable, a column or a channel (counted from 0).
    format
        cf32, cf64, cs32, cs16, cu16, cs8, cu8, f32, f64, sigmf, wav, meta, sdriq, npy, mat, hdf5
        or csv. By default the file's header decides, and then its extension.
    """
    file, choice = _locate(os.fspath(path))
    kind = detection.detect(file) if format is None else detection.by_name(format)
    if kind is None:
        raise ValueError(f"format must be one of {', '.join(FORMATS)}; got {format!r}")
    try:
        if kind in _READERS:
            capture = _READERS[kind](file, choice)
        elif format is None:
            capture = raw.read(file, choice, kind, is_guess=True)
        else:
            capture = _read_as_told(file, choice, kind)
    except MemoryError as error:
        raise MemoryError(
            f"there is not enough memory to load {path}. Free some, or save the samples in a "
            "format that is read piece by piece: raw, SigMF, WAV, .npy, HDF5 or MAT 7.3"
        ) from error
    capture.files.append(file)
    capture.format = kind
    if choice is not None:
        capture.name = os.fspath(path)
    return capture


def as_capture(source: Any, role: str) -> Capture:
    """Take a capture, the path of one, or an array, which is named by its role."""
    if isinstance(source, str | os.PathLike):
        return read_capture(source)
    return source if isinstance(source, Capture) else from_array(source, role)


def _locate(name: str) -> tuple[Path, str | None]:
    """Split ``FILE:NAME``. A file's own name may have colons too, so the longest file wins."""
    splits = [(name, "")] + [
        (name[:at], name[at + 1 :]) for at in range(len(name) - 1, 0, -1) if name[at] == ":"
    ]
    for stem, choice in splits:
        for file in (Path(stem), Path(stem + sigmf_files.META)):
            if file.is_file():
                if not file.stat().st_size:
                    raise ValueError(f"{file} is empty")
                return file, choice or None
    if Path(name).exists():
        raise ValueError(f"{name} is a folder, a pipe or a device; name a recording in a file")
    raise FileNotFoundError(f"{name}: no such file")


def _read_as_told(file: Path, choice: str | None, kind: str) -> Capture:
    """Read raw samples of the type that the user named, and warn if the file says otherwise."""
    if file.suffix.lower() == sigmf_files.META:
        file = sigmf_files.sibling(file, sigmf_files.DATA) or file.with_suffix(sigmf_files.DATA)
    capture = raw.read(file, choice, kind, is_guess=False)
    capture.files.append(file)
    capture.warnings = capture.warnings or detection.objections(file, kind)
    return capture
