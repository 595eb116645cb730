# SPDX-License-Identifier: GPL-3.0-or-later
"""Tables of samples, as people and spreadsheets save them."""

import codecs
import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from .capture import Capture, from_array, pick_name

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# In order of preference: a comma may be a decimal mark, and a blank may be padding.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_IQ_WORDS = (("i", "q"), ("re", "im"), ("real", "imag"), ("real", "imaginary"))
_AXIS = re.compile(r"(|t|n|#|no\.?|(time|index|idx|sample|second|unnamed|row).*|t[ _(\[].*)", re.I)
_GROUPED = r"[-+]?[1-9]\d{0,2}(%s\d{3})+"
# Lines that decide the separator; more would only slow the opening of a file.
_SNIFF = 400

Row = tuple[int, list[str]]


def decode(data: bytes) -> str:
    """Decode by the byte-order mark, else as UTF-16 or UTF-8 if it fits, else as Windows-1252."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data[:400].count(0) > len(data[:400]) // 4:
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[0:400:2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8").replace("\ufeff", "")
    except UnicodeDecodeError:
        return data.decode(encoding or "cp1252", errors="replace")


def iq_pair(names: Sequence[str]) -> list[str]:
    """Return the names of I and Q, in that order, if exactly one pair is so named."""
    plain = [re.sub(r"in.?phase", "i", name.lower()).replace("quadrature", "q") for name in names]
    # As in Realteil and Imaginärteil, or réelle and imaginaire.
    plain = [re.sub(r"\br(?:ea|[eé]e)l[^\W\d_]*", "real", name) for name in plain]
    words = [re.findall(r"[a-z]+", re.sub(r"\bimag[^\W\d_]*", "imag", name)) for name in plain]
    for pair in _IQ_WORDS:
        found = [[n for n, has in zip(names, words, strict=True) if w in has] for w in pair]
        if len(found[0]) == len(found[1]) == 1 and found[0] != found[1]:
            return found[0] + found[1]
    return []


def read(path: Path, choice: str | None) -> Capture:
    """Load a table with one real or complex column, or with I and Q columns."""
    text = unicodedata.normalize("NFKC", decode(path.read_bytes()))
    text = re.sub("[\u2212\u2013]", "-", re.sub("[\0\x1a\u200b]", "", text))
    lines = [
        (number, line)
        for number, line in enumerate(re.split("\r\n|\r|\n", text), 1)
        if line.strip(" \t,;|\"'")
    ]
    try:
        rows = _split(lines, _separator(lines))
    except csv.Error as error:
        raise ValueError(f"{path} is no table ({error}); name its type with --format") from error
    header, body, skipped = _find_table(path, rows)
    if len(body) <= 2 and len(body[0][1]) > 16:  # A signal saved along rows.
        header = []
        body = [(body[0][0], list(cells)) for cells in zip(*(r for _, r in body), strict=False)]
    width = max(len(cells) for _, cells in body)
    columns = {}
    for index in range(width):
        cells = [(number, row[index] if index < len(row) else "") for number, row in body]
        label = header[index] if index < len(header) else ""
        if sum(_is_number(cell) for _, cell in cells[:_SNIFF]) > len(cells[:_SNIFF]) / 2:
            columns[label if label and header.count(label) == 1 else str(index)] = (index, cells)
    for name in iq_pair(header) if choice is None else ():
        if name not in columns:
            raise ValueError(f"{path}: the column {name!r} has no numbers")
    chosen = _choose(path, columns, choice)
    values = [_numbers(path, columns[name][1]) for name in chosen]
    if len(values) == 2 and any(map(np.iscomplexobj, values)):
        raise ValueError(
            f"{path}: I and Q must be real; choose one column, as in {path}:{chosen[0]}"
        )
    capture = from_array(np.stack(values, 1), str(path), "0,1" if len(values) == 2 else None)
    capture.warnings += [
        f"{path}, line {number}: took {' '.join(cells)[:40]!r} for a label, not a sample"
        for number, cells in skipped[:3]
    ]
    return capture


def _split(lines: Sequence[tuple[int, str]], separator: str) -> list[Row]:
    rows = []
    for number, line in lines:
        if '"' in line:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        else:
            cells = line.split(None if separator == " " else separator)
        cells = [cell.strip(" \t'=\"") for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        rows.append((number, cells))
    return rows


def _separator(lines: Sequence[tuple[int, str]]) -> str:
    """Return the separator that makes the most rows into numbers."""
    sample = lines[len(lines) // 2 :][:_SNIFF]

    def score(separator: str) -> float:
        rows = [[cell for cell in row if cell] for _, row in _split(sample, separator)]
        return sum(sum(map(_is_number, row)) / len(row) for row in rows if row)

    present = [s for s in _SEPARATORS if any(s in line.strip() for _, line in sample)]
    separator = max([*present, ","], key=score)
    # One column with decimal commas, or two of integers? No integer is spelled -0 or 07.
    single = all(re.fullmatch(r"\s*[-+]?\d+(,\d+([eE].*)?)?\s*", line) for _, line in sample)
    if separator == "," and single and any(re.search(r"-0,|,0\d|[eE]", s) for _, s in sample):
        return ";"
    return separator


def _find_table(path: Path, rows: list[Row]) -> tuple[list[str], list[Row], list[Row]]:
    """Return the header, the rows of samples, and the rows beside them that may be spoilt ones."""

    def shape(cells: list[str]) -> tuple[bool, ...]:
        return tuple(map(_is_number, cells))

    def is_comment(cells: list[str]) -> bool:
        return not cells or cells[0].startswith(("#", "%", "//"))

    middle = [shape(cells) for _, cells in rows[len(rows) // 2 :][:_SNIFF]]
    usual = Counter(middle).most_common(1)[0][0] if middle else ()
    if not any(usual):
        raise ValueError(f"{path} has no rows of numbers; name its real type with --format")

    def is_label(cells: list[str]) -> bool:
        words = any(c and not _is_number(c) and n for c, n in zip(cells, usual, strict=False))
        return is_comment(cells) or words or not any(shape(cells))

    first = next(index for index, (_, cells) in enumerate(rows) if shape(cells) == usual)
    above = [[c.lstrip("#%/ ") for c in cells] for _, cells in rows[:first]]
    # pandas numbers its columns, and leaves the corner above its index empty.
    numbers = [str(index) for index in range(len(usual))]
    fractions = (cell for _, cells in rows[1:_SNIFF] for cell in cells)
    if rows[0][1] == ["", *numbers[:-1]]:
        above = [["index", *rows[0][1][1:]]]
    elif rows[0][1] == numbers and all(re.search("[.,e]", cell) for cell in fractions):
        above, first = [numbers], 1
    else:
        while first and len(rows[first - 1][1]) == len(usual) and not is_label(rows[first - 1][1]):
            first -= 1
    # A title has numbers in it, more words than the table has columns, or stands apart.
    wide = [index for index in range(first) if len(above[index]) >= len(usual)]
    named = [index for index in wide if iq_pair(above[index])][-1:]
    if not named and wide and len(label := above[wide[-1]]) == len(usual):
        gaps = np.diff([number for number, _ in rows[wide[-1] : first + 2]])
        is_title = gaps[0] > gaps[-1] and any(" " in cell for cell in label)
        is_title |= any(re.match(r"\d+[-./:]\d+[-./:]\d+", cell) for cell in label)  # A date.
        is_numbered = label[1:] in (numbers[1:], numbers[:-1]) and len(label) > 1
        named = wide[-1:] if is_numbered or not (is_title or any(shape(label))) else []
    header = above[named[0]] if named else []
    if (
        named
        and not iq_pair(header)
        and named[0] - 1 in wide
        and not any(shape(above[named[0] - 1]))
    ):
        named = [named[0] - 1]  # Two rows of words: the second may be units, or a spoilt sample.
    skipped = rows[named[0] + 1 if named else max(first - 1, 0) : first]
    skipped = [
        row for row in skipped if len(row[1]) == len(usual) and (named or any(shape(row[1])))
    ]
    body = [row for row in rows[first:] if row[1] != header and not is_comment(row[1])]
    while len(body) > 1 and is_label(body[-1][1]) and not _is_number(body[-1][1][0]):
        skipped.append(body.pop())
    return header, body, skipped


def _choose(
    path: Path, columns: dict[str, tuple[int, list[tuple[int, str]]]], choice: str | None
) -> list[str]:
    names = list(columns)
    if choice is not None:
        by_index = {str(index): name for name, (index, _) in columns.items()}
        parts = [choice] if choice in columns else choice.split(",", 1)
        parts = [part if part in columns else by_index.get(part, part) for part in parts]
        return [pick_name(str(path), "column", names, part) for part in parts]
    if len(names) > 1 and _is_axis(path, names[0], columns[names[0]][1]):
        names = names[1:]
    pair = iq_pair(names)
    if len(names) == 1 or (pair and len(names) == 2):
        return pair or names
    if pair and not iq_pair([name for name in names if name not in pair]):
        return pair
    unnamed = all(name.isdecimal() for name in names)
    real = not any(re.search(r"[ij]\)?$", columns[name][1][0][1]) for name in names)
    if len(names) == 2 and unnamed and real:
        return names
    listing = ", ".join(f"{path}:{name}" for name in names)
    raise ValueError(
        f"{path} has several columns; choose one of {listing}, "
        f"or I and Q as in {path}:{','.join(names[:2])}"
    )


def _is_axis(path: Path, name: str, cells: list[tuple[int, str]]) -> bool:
    """Say whether a column counts time or rows."""
    if _AXIS.fullmatch(name):
        return True
    steps = np.diff(_numbers(path, cells).real)
    return len(steps) >= 8 and bool(np.all(steps > 0) and steps.max() < 2 * steps.min())


def _parse(cell: str, decimal: str) -> complex:
    cell = re.sub(r"[ ']|" + (r"\." if decimal == "," else ","), "", cell).replace(",", ".")
    cell = re.sub(r"^\(([\d.]+)\)$|^([\d.]+)-$", r"-\1\2", cell)  # As accountants negate.
    cell = re.sub(r"\*?[iI](?=\)?$)", "j", cell).replace("+-", "-")
    return complex(cell)


def _is_number(cell: str) -> bool:
    if re.search(r"\d +[\d.]|\d +-\d[^ij]*$", cell):
        return bool(re.fullmatch(_GROUPED % " " + r"([.,]\d+)?", cell))
    if cell.count(",") + cell.count(".") > 1 and not cell.endswith(("i", "j", ")")):
        patterns = (_GROUPED % "," + r"(\.\d+)?", _GROUPED % r"\." + r"(,\d+)?")
        return any(re.fullmatch(pattern, cell) for pattern in patterns)
    try:
        _parse(cell, "," if "," in cell else ".")
    except ValueError:
        return False
    return cell.lower() not in ("i", "j")


def _numbers(path: Path, cells: list[tuple[int, str]]) -> np.ndarray:
    """Parse one column, with one decimal mark throughout."""
    marked = [(number, cell) for number, cell in cells if "," in cell or "." in cell]
    grouped = re.compile(_GROUPED % "," + "|" + _GROUPED % r"\.")
    # Beside 628, 1.345 may well be a whole number.
    doubtful = 0 < len(marked) < len(cells) and all(grouped.fullmatch(cell) for _, cell in marked)
    if not doubtful:
        with suppress(ValueError):
            return np.array([float(cell) for _, cell in cells])
    for number, cell in cells:
        if not _is_number(cell):
            problem = f"{cell[:40]!r} is not a number" if cell else "a value is missing"
            raise ValueError(f"{path}, line {number}: {problem}; mend or remove that line")
    sure = {
        "," if cell.rfind(",") > cell.rfind(".") else ".": (number, cell)
        for number, cell in [row for row in marked if not grouped.fullmatch(row[1])] or marked
    }
    if len(sure) > 1 or doubtful:
        number, cell = sure.get(",", marked[0])
        raise ValueError(
            f"{path}, line {number}: cannot tell the decimal mark of {cell!r}; "
            "save the table with one decimal mark and no thousands separators"
        )
    decimal = next(iter(sure), ".")
    values = np.array([_parse(cell, decimal) for _, cell in cells])
    return (
        values if any(cell.endswith(("i", "j", "i)", "j)")) for _, cell in cells) else values.real
    )
