# SPDX-License-Identifier: GPL-3.0-or-later
"""Which format a file has: by its signature, else by its name, else by its looks."""

from pathlib import Path

from . import file_meta, raw, sdriq, sigmf_files, signatures
from .encoding import decode

_NAMES = {
    **raw.ALIASES,
    **dict.fromkeys(("sigmf", "sigmf-meta", "sigmf-data", "sigmf-collection"), "sigmf"),
    **dict.fromkeys(
        ("wav", "wave", "rf64", "w64", "flac", "ogg", "mp3", "aif", "aiff", "au", "caf"), "wav"
    ),
    **dict.fromkeys(("meta", "hdr", "file-meta"), "meta"),
    **dict.fromkeys(("npy", "npz"), "npy"),
    **dict.fromkeys(("hdf5", "h5", "hdf", "he5"), "hdf5"),
    **dict.fromkeys(("csv", "tsv", "txt"), "csv"),
    "mat": "mat",
    "sdriq": "sdriq",
}


def by_name(name: str) -> str | None:
    """Return the format that has this name or extension."""
    return _NAMES.get(name.strip(". ").lower())


def detect(file: Path) -> str:
    """Return a file's format, or raise ValueError if it is a container that we do not read."""
    head, named = signatures.read_head(file), by_name(file.suffix)
    if named == "sigmf" or file.name.lower().endswith(sigmf_files.ARCHIVES):
        return "sigmf"
    if kind := _by_header(head):
        return kind
    if file_meta.detached_header(file):
        return "meta"
    if named != "npy":  # An .npz file is a zip archive.
        signatures.refuse_container(file, head)
    if named is not None:
        return named
    if sigmf_files.is_foreign_dataset(file):
        return "sigmf"
    return "csv" if _is_table(head) else "cf32"


def objections(file: Path, kind: str) -> list[str]:
    """Warn if a file's header or extension names another type than the raw one it is read as."""
    head = signatures.read_head(file)
    named = raw.ALIASES.get(file.suffix[1:].lower(), kind)
    if header := _by_header(head):
        claim = f"has a {header} header"
    elif container := signatures.container(head):
        claim = f"is {container}"
    elif named != kind and raw.could_be(file, named):
        claim = f"is named as {named} and looks like it"
    else:
        return []
    return [f"{file} {claim}, but was read as {kind}; see --format"]


def _by_header(head: bytes) -> str | None:
    return "sdriq" if sdriq.has_header(head) else signatures.readable_format(head)


def _is_table(head: bytes) -> bool:
    """Say whether a file starts as printable text with more than a digit a word."""
    words = decode(head).split()
    is_text = len(words) > 1 and all(word.isprintable() for word in words)
    return is_text and sum(map(str.isdigit, "".join(words))) > len(words)
