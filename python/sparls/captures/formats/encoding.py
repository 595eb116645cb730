# SPDX-License-Identifier: GPL-3.0-or-later
"""The encoding of a text file, as editors and spreadsheets on any system save it."""

import codecs

# UTF-32's marks come first, since its little-endian one starts with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_PEEK_BYTES = 400  # Enough to see the zero bytes of UTF-16, and to end before any padding.


def encoding_of(head: bytes) -> str:
    """Go by the byte-order mark, else take UTF-16 or UTF-8 if it fits, else Windows-1252."""
    for mark, name in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return name
    start = head[:_PEEK_BYTES]
    if start.count(0) > len(start) // 4:  # In UTF-16, every other byte of ASCII text is zero.
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)  # It may end inside a character.
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def decode(data: bytes) -> str:
    """Return the text of a file, or of its start."""
    return data.decode(encoding_of(data), errors="replace").replace("\ufeff", "")
