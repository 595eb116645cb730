# SPDX-License-Identifier: GPL-3.0-or-later
"""The layout of a table, from its first lines: separator, columns, header and first sample."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..names import iq_pair
from .cells import is_comment, is_number, parse, split, uncomment

# In order of preference: a comma may be a decimal mark, and a blank may be padding.
_SEPARATORS = ("\t", ";", "|", ",", " ")
# Lines, and characters of each, that vote on the separator; more would only slow the opening.
_VOTING_LINES, _VOTING_CHARACTERS = 200, 2000
AXIS_NAME = re.compile(
    r"|t|n|nr|#|no\.?|x-axis|(time|index|idx|sample|sec|sequence|unnamed|row).*|t[ _(\[].*", re.I
)
_UNIT = re.compile(r"[(\[].*|[munpkμ]?(s|v|a|w|hz)|(sec(ond)?|volt|amp(ere)?|watt)s?|dbm?|", re.I)
_DATE = re.compile(r"\d+[-./:]\d+[-./:]\d+")

Line = tuple[int, str]  # Its number, from 1, and its text.


class Row(NamedTuple):
    """The number of a line, and its cells."""

    number: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def numeric_columns(self) -> tuple[int, ...]:
        return tuple(column for column, cell in enumerate(self.cells) if is_number(cell))


@dataclass(frozen=True)
class Layout:
    """Where the samples of a table are."""

    separator: str
    columns: tuple[int, ...]  # Those that hold numbers.
    header: list[str]  # Empty if there is none.
    body: list[Row]  # The first rows of samples.
    passed_over: list[Row]  # Rows just above them that may be spoilt samples.

    def label(self, column: int) -> str:
        """Return what the header says of a column."""
        return self.header[column] if column < len(self.header) else ""

    def names(self) -> dict[str, int]:
        """Return the columns of numbers by name, or by number where they have none of their own."""
        labels = [self.label(column) for column in self.columns]
        return {
            label if label and labels.count(label) == 1 else str(column): column
            for label, column in zip(labels, self.columns, strict=True)
        }


def find_separator(lines: Sequence[Line]) -> str:
    """Return the separator that makes the most cells into numbers."""
    voters = [text[:_VOTING_CHARACTERS] for _, text in lines[len(lines) // 2 :][:_VOTING_LINES]]

    def score(separator: str) -> float:
        rows = [[cell for cell in split(text, separator) if cell] for text in voters]
        return sum(sum(map(is_number, row)) / len(row) for row in rows if row)

    present = [mark for mark in _SEPARATORS if any(mark in text.strip() for text in voters)]
    separator = max([*present, ",", ";"], key=score)  # An absent one gives a single column.
    # One column with decimal commas, or two of integers? No integer is spelled -0 or 07.
    single = all(re.fullmatch(r"\s*[-+]?\d+(,\d+([eE].*)?)?\s*", text) for text in voters)
    if separator == "," and single and any(re.search(r"-0,|,0\d|[eE]", text) for text in voters):
        return ";"
    return separator


def find_layout(lines: Sequence[Line], separator: str) -> Layout | None:
    """Return the layout of a table that starts with these lines, or None if it has no numbers."""
    rows = [Row(number, split(text, separator)) for number, text in lines]
    shapes = Counter(row.numeric_columns() for row in rows[len(rows) // 2 :])
    columns = next((shape for shape, _ in shapes.most_common(1)), ())
    if not columns:
        return None
    first = next(at for at, row in enumerate(rows) if row.numeric_columns() == columns)
    # Tektronix writes settings to the left of the first samples.
    while first and _holds_samples(rows[first - 1], columns):
        first -= 1
    if _is_numbering(rows[first:], columns):
        first += 1
    above = [Row(row.number, uncomment(row.cells)) for row in rows[:first]]
    body = [row for row in rows[first:] if not is_comment(row.cells)]
    header = _find_header(above, body, columns)
    below = [row for row in rows[:first] if row.number > header.number] if header else rows[:first]
    passed_over = [row for row in below if _may_be_sample(row, body[0], columns, bool(header))]
    if header and header.cells == [str(column) for column in columns]:
        passed_over.append(header)
    return Layout(separator, columns, header.cells if header else [], body, passed_over)


def _holds_samples(row: Row, columns: tuple[int, ...]) -> bool:
    numeric = row.numeric_columns()
    return set(columns) <= set(numeric) and numeric[-1] == columns[-1] and not is_comment(row.cells)


def _is_numbering(rows: list[Row], columns: tuple[int, ...]) -> bool:
    """Say whether the first row is the 0, 1, ... with which pandas heads unnamed columns.

    It writes every float with a fraction. A lone 0, or one that starts a time axis, is a sample.
    """
    if len(columns) < 2 or len(rows) < 2 or rows[0].cells != [str(at) for at in columns]:
        return False
    firsts = [row.cell(0) for row in rows]
    has_fractions = all(re.search("[.,e]", cell) for row in rows[1:] for cell in row.cells)
    values = [parse(cell, "," if "," in cell else ".").real for cell in filter(is_number, firsts)]
    return has_fractions and values != sorted(values)


def _find_header(above: list[Row], body: list[Row], columns: tuple[int, ...]) -> Row | None:
    """Return the row that names the columns. Titles may come before it, and units after."""
    wide = [row for row in above if len(row.cells) > columns[-1]]
    if named := [row for row in wide if iq_pair(row.cells)]:
        return named[-1]
    if not wide:
        return None
    if len(wide) > 1 and _is_units(wide[-1], columns) and not _is_title(wide[-2], wide[-1:]):
        return wide[-2]
    row = wide[-1]
    numbers = [row.cells[column] for column in columns if is_number(row.cells[column])]
    # An oscilloscope, or pandas, may number its channels beside a time or an index.
    is_numbered = all(map(str.isdecimal, numbers)) and (
        AXIS_NAME.fullmatch(row.cells[0]) or row.cells[0] == "0"
    )
    is_as_wide = len(row.cells) <= max(len(other.cells) for other in body)
    return row if (not numbers or is_numbered) and is_as_wide and not _is_title(row, body) else None


def _is_units(row: Row, columns: tuple[int, ...]) -> bool:
    cells = [row.cell(column) for column in columns]
    return all(_UNIT.fullmatch(cell) or cells.count(cell) > 1 for cell in cells[1:] or cells)


def _is_title(row: Row, below: list[Row]) -> bool:
    """A title has a date, or is a phrase with more empty lines under it than the rows there."""
    step = below[1].number - below[0].number if len(below) > 1 else 1
    stands_apart = below[0].number - row.number > step and any(" " in cell for cell in row.cells)
    return stands_apart or any(map(_DATE.match, row.cells))


def _may_be_sample(row: Row, first: Row, columns: tuple[int, ...], is_under_header: bool) -> bool:
    """Say whether a row above the samples should not be passed over in silence."""
    if is_comment(row.cells):
        return False
    if is_under_header:
        return not _is_units(row, columns) or is_number(row.cell(columns[0]))
    is_next = row.number + 1 == first.number
    return is_next and len(row.cells) <= len(first.cells) and bool(row.numeric_columns())
