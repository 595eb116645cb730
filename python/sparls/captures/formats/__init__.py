# SPDX-License-Identifier: GPL-3.0-or-later
"""Open a recording in whatever format its recorder wrote."""

import codecs
import os
from pathlib import Path
from typing import Any

from . import arrays, file_meta, raw, sigmf_files, text, wav
from .capture import Capture, Gap, from_array

__all__ = ["FORMATS", "Capture", "Gap", "as_capture", "read_capture"]

_READERS = {
    "sigmf": sigmf_files.read,
    "wav": wav.read,
    "meta": file_meta.read,
    "npy": arrays.read_npy,
    "mat": arrays.read_mat,
    "csv": text.read,
}
FORMATS = (*raw.TYPES, *_READERS)

_NAMES = {
    **raw.ALIASES,
    **{name: name for name in _READERS},
    **dict.fromkeys(("sigmf-meta", "sigmf-data"), "sigmf"),
    **dict.fromkeys(("wave", "rf64", "w64", "flac", "ogg", "aif", "aiff", "au", "caf"), "wav"),
    **dict.fromkeys(("hdr", "file-meta"), "meta"),
    **dict.fromkeys(("tsv", "txt"), "csv"),
    "npz": "npy",
}
_MAGICS = {
    "wav": (*wav.MAGICS, b"RIFX", b"fLaC"),
    "meta": file_meta.MAGICS,
    "npy": (b"\x93NUMPY",),
    "mat": (b"MATLAB ",),
}


def read_capture(path: str | os.PathLike[str], format: str | None = None) -> Capture:
    """Open a recording, and give its ``.samples`` and ``.sample_rate``.

    Parameters
    ----------
    path
        The file. ``FILE:NAME`` picks a variable, a column or a channel (counted from 0).
    format
        cf32, cf64, cs32, cs16, cs8, cu8, f32, f64, sigmf, wav, meta, npy, mat or csv. By default
        the file's header decides, and then its extension.
    """
    file, choice = _locate(os.fspath(path))
    kind = _detect(file) if format is None else _NAMES.get(format.strip(". ").lower())
    if kind is None:
        raise ValueError(f"format must be one of {', '.join(FORMATS)}; got {format!r}")
    if kind in raw.TYPES:
        if file.suffix.lower() == sigmf_files.META:
            file = sigmf_files.sibling(file, sigmf_files.DATA) or file.with_suffix(sigmf_files.DATA)
        capture = raw.read(file, choice, kind, check=format is None)
        if format is not None and not capture.warnings:
            capture.warnings += _contradiction(file, kind)
    else:
        capture = _READERS[kind](file, choice)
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


def _contradiction(file: Path, kind: str) -> list[str]:
    """Warn if a file's header or extension names another type than the raw one it is read as."""
    with open(file, "rb") as stream:
        header = _by_header(stream.read(64))
    named = raw.ALIASES.get(file.suffix[1:].lower(), kind)
    if header:
        return [f"{file} has a {header} header, but was read as {kind}; see --format"]
    if named != kind and raw.could_be(file, named):
        return [
            f"{file} is named as {named} and looks like it, but was read as {kind}; see --format"
        ]
    return []


def _by_header(head: bytes) -> str | None:
    return next((kind for kind, magics in _MAGICS.items() if head.startswith(magics)), None)


def _detect(file: Path) -> str:
    with open(file, "rb") as stream:
        head = stream.read(4096)
    named = _NAMES.get(file.suffix[1:].lower())
    if named == "sigmf" or file.name.lower().endswith(sigmf_files.ARCHIVES):
        return "sigmf"
    if kind := _by_header(head):
        return kind
    if file_meta.detached_header(file):
        return "meta"
    if named is not None:
        return named
    if sigmf_files.sibling(file, sigmf_files.META) and not sigmf_files.sibling(
        file, sigmf_files.DATA
    ):
        return "sigmf"
    lines = text.decode(head.removeprefix(codecs.BOM_UTF8)).split()
    is_text = len(lines) > 1 and all(word.isprintable() for word in lines)
    return "csv" if is_text and sum(map(str.isdigit, "".join(lines))) > len(lines) else "cf32"
