# SPDX-License-Identifier: GPL-3.0-or-later
"""The three ways in which SigMF is stored: a pair of files, a collection of pairs, an archive."""

import weakref
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from . import signatures
from .archive import Archive
from .capture import Capture
from .names import pick_name
from .sigmf_metadata import parse_json, parse_metadata
from .sigmf_recording import open_recording

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip", ".sigmf.tar", ".sigmf.tar.gz")


def read(path: Path, choice: str | None) -> Capture:
    """Open a recording by its meta file, its data file, its collection or its archive."""
    if path.suffix.lower() == COLLECTION:
        return _read_collection(path, choice)
    is_pair = path.suffix.lower() in (META, DATA) or sibling(path, META)
    is_packed = not is_pair and signatures.container(signatures.read_head(path))
    if is_packed or path.name.lower().endswith(ARCHIVES):
        return _read_archive(path, choice)
    return _read_pair(path, choice)


def sibling(path: Path, suffix: str) -> Path | None:
    """Return the file of the same recording that has this suffix, in any letter case."""
    stem = path.stem if path.suffix.lower() in (META, DATA) else path.name
    endings = (suffix, suffix.upper(), suffix.title().replace("Sigmf", "SigMF"))
    candidates = (path.with_name(name + ending) for name in (stem, path.stem) for ending in endings)
    return next(filter(Path.is_file, candidates), None)


def is_foreign_dataset(path: Path) -> bool:
    """Say whether a file of any name holds the samples of the metadata beside it."""
    return bool(sibling(path, META)) and not sibling(path, DATA)


def _read_pair(path: Path, choice: str | None) -> Capture:
    meta_path = path if path.suffix.lower() == META else sibling(path, META)
    if meta_path is None:
        raise FileNotFoundError(
            f"{path.with_suffix(META)} is missing; restore it, or give the type with --format"
        )
    metadata = parse_metadata(meta_path.read_bytes(), meta_path)
    data_path = path
    if path == meta_path:
        named = path.with_name(metadata.dataset or path.stem + DATA)
        data_path = named if named.is_file() else sibling(path, DATA) or named
    if not data_path.is_file():
        raise FileNotFoundError(f"{data_path} is missing; it holds the samples of {meta_path}")
    capture = open_recording(str(path), metadata, data_path, (0, data_path.stat().st_size), choice)
    capture.files = [meta_path, data_path]
    return capture


def _pick_recording(path: Path, names: Sequence[str], choice: str | None) -> tuple[str, str | None]:
    """Split ``RECORDING:CHANNEL``. One of several recordings may also go by its number."""
    if choice in names:
        return str(choice), None
    wanted, _, channel = (choice or "").partition(":")
    if len(names) == 1 and wanted not in names:
        return names[0], choice
    if wanted not in names and wanted.isdecimal() and int(wanted) < len(names):
        wanted = names[int(wanted)]
    return pick_name(str(path), "recording", names, wanted or None), channel or None


def _read_collection(path: Path, choice: str | None) -> Capture:
    document = parse_json(path.read_bytes(), path)
    try:
        streams = document.get("collection", document)["streams"]
        names = [_stream_name(stream) for stream in streams]
    except (AttributeError, LookupError, TypeError) as error:
        raise ValueError(
            f"{path} is no SigMF collection: it names no recordings under core:streams"
        ) from error
    name, channel = _pick_recording(path, names, choice)
    usual = path.parent / (name + META)
    if (meta_path := sibling(usual, META)) is None:
        raise FileNotFoundError(f"{usual} is missing; it is a recording of {path}")
    return _read_pair(meta_path, channel)


def _stream_name(stream: Any) -> str:
    """Take ``{"name": ..., "hash": ...}``, the older ``[name, hash]``, or a bare name."""
    name = stream if isinstance(stream, str) else stream["name" if isinstance(stream, dict) else 0]
    return str(name.replace("\\", "/").removesuffix(META).removesuffix(DATA))


def _read_archive(path: Path, choice: str | None) -> Capture:
    with closing(Archive(path, "SigMF archive")) as archive:
        metas = [n for n in archive.names if n.suffix.lower() == META and n.name[:2] != "._"]
        unique = len({name.stem for name in metas}) == len(metas)
        recordings = {name.stem if unique else str(name.with_suffix("")): name for name in metas}
        recording, channel = _pick_recording(path, list(recordings), choice)
        member = recordings[recording]
        metadata = parse_metadata(archive.read(member), path)
        wanted = (metadata.dataset, member.stem + DATA)
        data = [n for n in archive.names if n.parent == member.parent and n.name in wanted]
        if not data:
            raise ValueError(f"{path} describes {member.stem} but lacks its samples")
        source, extent = archive.locate(data[0])
    name = f"{path}:{recording}" if len(recordings) > 1 else str(path)
    capture = open_recording(name, metadata, source, extent, channel)
    if not isinstance(source, Path):
        weakref.finalize(capture.fetch, source.close)
    return capture
