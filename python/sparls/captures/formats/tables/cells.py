# SPDX-License-Identifier: GPL-3.0-or-later
"""From a line of text to cells, and from a cell to a number."""

import csv
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

_COMMENT_MARKS = ("#", "%", "//")
_SPREADSHEET_ERROR = re.compile(r"#([^\s#]+[!?]|N/?[ADV])")  # As #DIV/0! and #N/A: no comments.
# Typeset minus signs; then padding, DOS's end of file and marks of no width.
_PLAIN = str.maketrans("\u2212\u2013", "--", "\0\x1a\u200b\ufeff")
_GROUPED = r"[-+]?[1-9]\d{0,2}(%s\d{3})+"  # A whole number, with this thousands separator.
_AMBIGUOUS = re.compile(_GROUPED % "," + "|" + _GROUPED % r"\.")
_IMAGINARY_ENDS = ("i", "j", "i)", "j)")


def clean(line: str) -> str:
    """Return a line in plain characters, or nothing if it holds only separators."""
    line = unicodedata.normalize("NFKC", line).translate(_PLAIN).rstrip("\r\n")
    return line if line.strip(" \t,;|\"'") else ""


def split(line: str, separator: str) -> list[str]:
    """Return the cells of a line, without quotes, padding or empty cells at its end."""
    if separator == " ":
        line = " ".join(line.split())
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    cells = [cell.strip(" \t'=\"") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_comment(cells: list[str]) -> bool:
    """Say whether a row is a comment, or empty."""
    if not cells:
        return True
    return cells[0].startswith(_COMMENT_MARKS) and not _SPREADSHEET_ERROR.fullmatch(cells[0])


def uncomment(cells: list[str]) -> list[str]:
    """Return a row without its comment mark, as NumPy puts one before a header."""
    first = cells[0].lstrip("".join(_COMMENT_MARKS) + " ") if cells else ""
    return cells[1:] if is_comment(cells) and not first else [first, *cells[1:]]


@lru_cache(maxsize=4096)
def is_number(cell: str) -> bool:
    """Say whether a cell is a real or complex number, with either decimal mark."""
    if re.search(r"\d +[\d.]|\d +-\d[^ij]*$", cell):
        return bool(re.fullmatch(_GROUPED % " " + r"([.,]\d+)?", cell))
    if cell.count(",") + cell.count(".") > 1 and not is_complex(cell):
        patterns = (_GROUPED % "," + r"(\.\d+)?", _GROUPED % r"\." + r"(,\d+)?")
        return any(re.fullmatch(pattern, cell) for pattern in patterns)
    try:
        parse(cell, "," if "," in cell else ".")
    except ValueError:
        return False
    return cell.lower().strip("+-") not in ("i", "j")


def is_complex(cell: str) -> bool:
    """Say whether a number has an imaginary part."""
    return cell.lower().endswith(_IMAGINARY_ENDS)


def parse(cell: str, decimal: str) -> complex:
    """Return a cell's value. The mark that is not ``decimal`` groups thousands."""
    cell = re.sub(r"[ ']|" + (r"\." if decimal == "," else ","), "", cell).replace(",", ".")
    cell = re.sub(r"^\(([\d.]+)\)$|^([\d.]+)-$", r"-\1\2", cell)  # As accountants negate.
    cell = re.sub(r"\*?[iI](?=\)?$)", "j", cell).replace("+-", "-")
    return complex(cell)


def decimal_mark(cell: str) -> str | None:
    """Return the decimal mark of a number, unless it has none or, like 1,345, leaves it open."""
    if _AMBIGUOUS.fullmatch(cell):
        return None
    return _last_mark(cell)


def likeliest_decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the mark of the first number that shows it, else the mark that every number has."""
    cells = list(cells)
    marks = {_last_mark(cell) for cell in cells}
    # Beside 628, 1.345 may well be a whole number.
    return next(filter(None, map(decimal_mark, cells)), marks.pop() if len(marks) == 1 else None)


def fits_decimal_mark(cell: str, decimal: str | None) -> bool:
    """Say whether a number has one meaning in a table with this decimal mark, or an unknown one."""
    if decimal is None:
        return _last_mark(cell) is None
    return decimal_mark(cell) in (None, decimal)


def _last_mark(cell: str) -> str | None:
    at = max(cell.rfind(","), cell.rfind("."))
    return cell[at] if at >= 0 else None
