# SPDX-License-Identifier: GPL-3.0-or-later
"""SigMF's JSON, as recorders and editors really write it.

The ``sigmf`` library refuses much of that, and hashes or maps the whole data file, so the few keys
that locate the samples are read here.
"""

import json
import re
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from .encoding import decode

Section = dict[str, Any]  # Its keys are in lower case, and without "core:".

_STRING = r'"(?:[^"\\]|\\.)*"'
_COMMENT, _TRAILING_COMMA = r"//[^\n]*|/\*.*?\*/", r",(?=\s*[}\]])"


@dataclass(frozen=True)
class Metadata:
    """The ``global`` object of a recording, and its capture segments."""

    info: Section
    segments: list[Section]

    @property
    def dataset(self) -> str:
        """The name of the data file, if it is not the usual one."""
        return PurePosixPath(str(self.info.get("dataset", "")).replace("\\", "/")).name


def parse_metadata(data: bytes, path: Path) -> Metadata:
    """Parse a .sigmf-meta file."""
    document = parse_json(data, path)
    info = document.get("global", document) if isinstance(document, dict) else None
    if not isinstance(info, dict):
        raise ValueError(f'{path} is not SigMF metadata: it has no "global" object')
    segments = document.get("captures", document.get("capture"))
    segments = segments if isinstance(segments, list) else [segments]
    return Metadata(info, [segment for segment in segments if isinstance(segment, dict)])


def parse_json(data: bytes, path: Path) -> Any:
    """Parse JSON that may have comments, trailing commas and bare backslashes."""
    text = decode(data).rstrip("\0\x1a")
    # Windows paths and some code pages leave backslashes that escape nothing.
    text = re.sub(r'(\\["\\/bfnrt]|\\u[0-9a-fA-F]{4})|\\', lambda m: m[1] or "/", text)
    for junk in (_COMMENT, _TRAILING_COMMA):  # Strings are matched first, and kept.
        text = re.sub(f"({_STRING})|{junk}", lambda m: m[1] or "", text, flags=re.S)
    try:
        return json.loads(text, object_pairs_hook=_section, strict=False)
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(
            f"{path} is not valid JSON ({error}); mend it, or give the data file with --format"
        ) from error


def _section(pairs: list[tuple[str, Any]]) -> Section:
    return {
        key.strip().lower().removeprefix("core:"): value
        for key, value in pairs
        if value is not None
    }


def whole_number(name: str, section: Section, key: str, default: int = 0) -> int:
    """Return a count, which may be written as a float or a string."""
    value = section.get(key, default)
    if not (digits := re.fullmatch(r"(\d+)(\.0*)?", str(value).strip())):
        raise ValueError(f"{name}: core:{key} must be a whole number, got {value!r}")
    return int(digits[1])
