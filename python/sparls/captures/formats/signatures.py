# SPDX-License-Identifier: GPL-3.0-or-later
"""The first bytes by which a file says what it is."""

import re
from pathlib import Path

HEAD_BYTES = 4096  # Every signature lies within this many.
# HDF5 lets another program's header come first, if its length is 512 times a power of two.
_HDF5 = rb"(.{512}|.{1024}|.{2048})?\x89HDF\r\n\x1a\n"

_READABLE = {
    "wav": rb"RIFF|RIFX|RF64|BW64|fLaC|OggS\0|FORM.{4}AIF[FC]|caff\0\x01|riff\.\x91\xcf\x11",
    "meta": rb"[\x07\x09]\x07\x02\x00",  # A serialised dictionary: a pair that starts with a symbol
    "npy": rb"\x93NUMPY",
    "mat": rb"MATLAB ",
    "hdf5": _HDF5,
}

# Raw samples can start with anything, so each of these fixes at least 27 bits: fewer than one
# recording in ten million matches any.
_UNPACK = "unpack it first"
_EXPORT = "export its samples as SigMF, WAV, HDF5, CSV or raw I and Q"
_WRONG_FILE = "name the recording itself"
_CONTAINERS = {
    "a gzip file": (rb"\x1f\x8b\x08[\0-\x1f]", _UNPACK),
    "a bzip2 file": (rb"BZh[1-9]1AY&SY", _UNPACK),
    "an xz file": (rb"\xfd7zXZ\0", _UNPACK),
    "a Zstandard file": (rb"\x28\xb5\x2f\xfd", _UNPACK),
    "an LZ4 file": (rb"\x04\x22\x4d\x18", _UNPACK),
    "a spreadsheet": (
        rb"\xd0\xcf\x11\xe0\xa1\xb1|PK\x03\x04.*(\[Content_Types]|xl/work|opendocument\.spread)",
        "save it as CSV",
    ),
    "a zip archive": (rb"PK\x03\x04", _UNPACK),
    "a 7-Zip archive": (rb"7z\xbc\xaf\x27\x1c", _UNPACK),
    "a RAR archive": (rb"Rar!\x1a\x07", _UNPACK),
    "a tar archive": (rb".{257}ustar", _UNPACK),
    "a TDMS file": (rb"TDSm", _EXPORT),
    "a MIDAS BLUE file": (rb"BLUE(EEEI|IEEE)", _EXPORT),
    "a SatDump ZIQ file": (rb"ZIQ_", _EXPORT),
    "a Rohde & Schwarz waveform": (rb"\{TYPE:", _EXPORT),
    "a LeCroy waveform": (rb"(#9\d{9})?WAVEDESC", _EXPORT),
    "a Tektronix waveform": (rb"..:WFM#|:WFMP", _EXPORT),
    "a packet capture": (
        rb"\xd4\xc3\xb2\xa1|\xa1\xb2\xc3\xd4|\x4d\x3c\xb2\xa1|\n\r\r\n.{4}(M<\+\x1a|\x1a\+<M)",
        _EXPORT,
    ),
    "a NetCDF 3 file": (rb"CDF[\x01\x02\x05]", _EXPORT),
    "an HDF4 file": (rb"\x0e\x03\x13\x01", _EXPORT),
    "a FITS file": (rb"SIMPLE  =", _EXPORT),
    "a Parquet file": (rb"PAR1\x15", _EXPORT),
    "an Arrow file": (rb"ARROW1", _EXPORT),
    "an SQLite database": (rb"SQLite format 3", _EXPORT),
    "a Python pickle": (rb"\x80[\x04\x05]\x95.{4}\0{4}|\x80[\x02\x03]cnumpy", _EXPORT),
    "an MP4 or Matroska file": (rb".{4}ftyp|\x1a\x45\xdf\xa3", "convert its sound to WAV"),
    "a picture": (rb"\x89PNG\r\n|\xff\xd8\xff.{3}(JFIF|Exif)", _WRONG_FILE),
    "a PDF document": (rb"%PDF-", _WRONG_FILE),
    "a web page or XML": (rb"(?i)\s*<(!doctype|html|\?xml)", _WRONG_FILE),
    "a Git LFS pointer": (rb"version https://git-lfs", "fetch the recording with git lfs pull"),
}


def readable_format(head: bytes) -> str | None:
    """Return the format that starts so, if it is one that we read."""
    return next((kind for kind, sign in _READABLE.items() if re.match(sign, head, re.S)), None)


def is_hdf5(head: bytes) -> bool:
    """Say whether a file is HDF5, perhaps behind another header."""
    return bool(re.match(_HDF5, head, re.S))


def container(head: bytes) -> str | None:
    """Return the name of the container that starts so, if it is one that we do not read."""
    return next((name for name, row in _CONTAINERS.items() if re.match(row[0], head, re.S)), None)


def refuse_container(name: object, head: bytes) -> None:
    """Raise ValueError, with the cure, if a file is a container that we do not read."""
    if found := container(head):
        raise ValueError(f"{name} is {found}, not plain samples; {_CONTAINERS[found][1]}")


def read_head(path: Path) -> bytes:
    """Return the part of a file that holds its signature."""
    with open(path, "rb") as file:
        return file.read(HEAD_BYTES)
