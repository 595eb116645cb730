# SPDX-License-Identifier: GPL-3.0-or-later
"""SigMF recordings and archives.

The ``sigmf`` library refuses much of what real recorders write, and hashes or maps the whole data
file, so the few keys that locate the samples are read here.
"""

import json
import lzma
import re
import shutil
import tarfile
import tempfile
import weakref
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import IO, Any

import numpy as np

from . import raw
from .capture import Capture, file_frames, pick_channel, pick_name, positive_rate, whole_frames
from .text import decode

META, DATA = ".sigmf-meta", ".sigmf-data"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip", ".sigmf.tar", ".sigmf.tar.gz")
_DATATYPE = re.compile(r"([cr]?)(f16|f32|f64|[isu](?:8|16|32|64))(?:[_-]?([lb]e))?")


def sibling(path: Path, suffix: str) -> Path | None:
    """Return the file of the same recording that has this suffix, in any letter case."""
    stem = path.stem if path.suffix.lower() in (META, DATA) else path.name
    for name in dict.fromkeys((stem, path.stem)):
        for ending in (suffix, suffix.upper(), ".SigMF" + suffix[6:].title()):
            if (found := path.with_name(name + ending)).is_file():
                return found
    return None


def read(path: Path, choice: str | None) -> Capture:
    """Open a recording by its meta file, its data file or its archive."""
    if path.name.lower().endswith(ARCHIVES):
        try:
            return _read_archive(path, choice)
        except (
            tarfile.TarError,
            zipfile.BadZipFile,
            EOFError,
            zlib.error,
            lzma.LZMAError,
        ) as error:
            raise ValueError(f"{path} is cut off, or is no SigMF archive") from error
    meta_path = path if path.suffix.lower() == META else sibling(path, META)
    if meta_path is None:
        raise FileNotFoundError(
            f"{path.with_suffix(META)} is missing; restore it, or give the type with --format"
        )
    meta = _parse(meta_path.read_bytes(), meta_path)
    data_path = path
    if path == meta_path:
        named = path.with_name(_dataset(meta) or path.stem + DATA)
        data_path = named if named.is_file() else sibling(path, DATA) or named
    if not data_path.is_file():
        raise FileNotFoundError(f"{data_path} is missing; it holds the samples of {meta_path}")
    capture = _open(str(path), meta, data_path, 0, data_path.stat().st_size, choice)
    capture.files = [meta_path, data_path]
    return capture


def _read_archive(path: Path, choice: str | None) -> Capture:
    archive: Any
    zipped = path.suffix.lower() == ".zip"
    with zipfile.ZipFile(path) if zipped else tarfile.open(path) as archive:
        listed = archive.namelist() if zipped else [m.name for m in archive if m.isfile()]
        extract = archive.open if zipped else archive.extractfile
        names = [PurePosixPath(name) for name in listed]
        stored = dict(zip(names, listed, strict=True))
        metas = [n for n in names if n.suffix.lower() == META and not n.name.startswith("._")]
        unique = len({name.stem for name in metas}) == len(metas)
        recordings = {name.stem if unique else str(name.with_suffix("")): name for name in metas}
        first, _, rest = (choice or "").partition(":")
        if len(recordings) == 1 and first not in recordings:
            first, rest = "", choice or ""
        member = recordings[pick_name(str(path), "recording", list(recordings), first or None)]
        meta = _parse(extract(stored[member]).read(), path)
        wanted = (_dataset(meta), member.stem + DATA)
        data = [stored[n] for n in names if n.parent == member.parent and n.name in wanted]
        if not data:
            raise ValueError(f"{path} describes {member.stem} but lacks its samples")
        name = f"{path}:{first}" if first else str(path)
        if not zipped and archive.fileobj.__class__.__name__ == "BufferedReader":
            entry = archive.getmember(data[0])
            if not entry.issparse():
                return _open(name, meta, path, entry.offset_data, entry.size, rest or None)
        # Compressed samples cannot be read at random, so they are unpacked to a nameless file.
        spool = tempfile.TemporaryFile()  # noqa: SIM115
        shutil.copyfileobj(extract(data[0]), spool)
    capture = _open(name, meta, spool, 0, spool.tell(), rest or None)
    weakref.finalize(capture.fetch, spool.close)
    return capture


def _parse(data: bytes, path: Path) -> dict[str, Any]:
    """Return the metadata, with its keys in lower case and without ``core:``."""

    def plain(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        return {
            key.strip().lower().removeprefix("core:"): value
            for key, value in pairs
            if value is not None
        }

    # Strings are matched first, so that only comments and trailing commas outside them go.
    text = decode(data).rstrip("\0\x1a")
    # Windows paths and some code pages leave backslashes that escape nothing.
    text = re.sub(r'(\\["\\/bfnrt]|\\u[0-9a-fA-F]{4})|\\', lambda m: m[1] or "/", text)
    for junk in (r"//[^\n]*|/\*.*?\*/", r",(?=\s*[}\]])"):
        text = re.sub(rf'("(?:[^"\\]|\\.)*")|{junk}', lambda m: m[1] or "", text, flags=re.S)
    try:
        meta = json.loads(text, object_pairs_hook=plain, strict=False)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"{path} is not valid JSON ({error}); mend it, or give the data file with --format"
        ) from error
    if not isinstance(meta, dict) or not isinstance(meta.setdefault("global", dict(meta)), dict):
        raise ValueError(f'{path} is not SigMF metadata: it has no "global" object')
    captures = meta.get("captures", meta.get("capture"))
    captures = captures if isinstance(captures, list) else [captures]
    meta["captures"] = [item for item in captures if isinstance(item, dict)]
    return meta


def _dataset(meta: dict[str, Any]) -> str:
    return PurePosixPath(str(meta["global"].get("dataset", "")).replace("\\", "/")).name


def _open(
    name: str,
    meta: dict[str, Any],
    source: Path | IO[bytes],
    offset: int,
    size: int,
    choice: str | None,
) -> Capture:
    def count(section: dict[str, Any], key: str, default: int = 0) -> int:
        value = section.get(key, default)
        if not re.fullmatch(r"\d+(\.0*)?", str(value).strip()):
            raise ValueError(f"{name}: core:{key} must be a whole number, got {value!r}")
        return int(float(value))

    info, notes = meta["global"], []
    datatype = str(info.get("datatype", "")).strip().lower()
    if not datatype:
        raw.check_floats(name, *file_frames(source, [(offset, size)], np.dtype("u1"), 8))
        datatype = "cf32_le"
        notes.append(f"{name} has no core:datatype; its samples look like cf32_le")
    parts = _DATATYPE.fullmatch(datatype) or _DATATYPE.fullmatch(raw.ALIASES.get(datatype, ""))
    if not parts:
        raise ValueError(
            f"{name} has the unknown core:datatype {datatype!r}; it should be like cf32_le"
        )
    order = ">" if parts[3] == "be" else "<"
    dtype = np.dtype(f"{order}{parts[2][0].replace('s', 'i')}{int(parts[2][1:]) // 8}")
    channels, paired = count(info, "num_channels", 1) or 1, parts[1] == "c"
    frame = dtype.itemsize * channels * (1 + paired)

    extents, at, done = [], offset, 0
    for segment in meta["captures"]:
        if skip := count(segment, "header_bytes"):
            start = max(count(segment, "sample_start") - count(info, "offset"), done)
            extents.append((at, (start - done) * frame))
            at, done = at + (start - done) * frame + skip, start
    rest = offset + size - count(info, "trailing_bytes") - at
    if rest < 0:
        raise ValueError(f"{name} is cut off: its data file is shorter than its metadata says")
    whole_frames(name, rest, frame, datatype)
    frames, length = file_frames(source, [*extents, (at, rest)], dtype, channels, paired=paired)
    capture = pick_channel(name, frames, length, choice)

    # The first drafts of the standard kept the rate in the capture segments.
    rates = [part["sample_rate"] for part in (info, *meta["captures"]) if "sample_rate" in part]
    capture.sample_rate = positive_rate(rates[0]) if rates else None
    if rates and capture.sample_rate is None:
        notes.append(f"{name}: ignored the core:sample_rate {rates[0]!r}; give --rate")
    if len({str(part["frequency"]) for part in meta["captures"] if "frequency" in part}) > 1:
        notes.append(f"{name}: the radio was retuned during the recording")
    capture.warnings += notes
    return capture
