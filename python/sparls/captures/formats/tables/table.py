# SPDX-License-Identifier: GPL-3.0-or-later
"""A table on disk, parsed a block of lines at a time so that memory goes to the samples alone.

NumPy's parser takes each block of plain numbers. Any other block goes through the ``csv`` module
and is judged cell by cell, which also finds the line to blame.
"""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice, zip_longest
from pathlib import Path

import numpy as np

from ..encoding import encoding_of
from . import cells
from .layout import Line, Row, find_layout, find_separator

_ENCODING_BYTES = 2**16  # Enough to cover a header. The numbers under it are ASCII.
_LAYOUT_LINES = 1000  # They show the layout, if at least half of them are samples.
_BLOCK_LINES = 2**14  # Parsed at a time: memory against the cost of a call.
# One or two rows, with more cells than this, are a signal that was saved along rows.
_MOST_COLUMNS = 16
_QUOTED_CHARACTERS = 40  # Of a cell or a row, in a message.


class Table:
    """A table's ``layout``, its values, and ``warnings`` about the rows that were passed over."""

    def __init__(self, path: Path) -> None:
        self.path, self._unit = path, "line"
        self._lines: Callable[[], Iterator[str]] = partial(_file_lines, path)
        start = self._first_lines()
        separator = find_separator(start)
        if rows := _signals_along_rows(start, separator):
            self._lines, self._unit = partial(_transposed, rows, separator), "column"
            start, separator = self._first_lines(), "\t"
        layout = find_layout(start, separator)
        if layout is None:
            raise ValueError(f"{path} has no rows of numbers; name its real type with --format")
        self.layout = layout
        self.warnings = [self._passed_over(layout.passed_over)] if layout.passed_over else []

    def _first_lines(self) -> list[Line]:
        lines = ((number, cells.clean(text)) for number, text in enumerate(self._lines(), 1))
        return list(islice((line for line in lines if line[1]), _LAYOUT_LINES))

    def _at(self, row: Row) -> str:
        return f"{self.path}, {self._unit} {row.number}"

    def _passed_over(self, rows: Sequence[Row], count: int | None = None) -> str:
        more = (count or len(rows)) - 1
        text = " ".join(rows[0].cells)[:_QUOTED_CHARACTERS]
        others = f", and passed over {more} more after it" if more else ""
        return f"{self._at(rows[0])}: took {text!r} for a label, not a sample{others}"

    def blocks(self, columns: Sequence[int]) -> Iterator[np.ndarray]:
        """Yield the values of some columns, as arrays of shape (rows, columns).

        Rows without a sample are an error, unless they end the table as a footer does.
        """
        decimal = self._decimal_mark(self.layout.body, columns)
        number = self.layout.body[0].number
        lines = islice(self._lines(), number - 1, None)
        footer: list[Row] = []  # Its first row, if it has begun.
        footer_length = 0
        while block := list(islice(lines, _BLOCK_LINES)):
            values = None if footer else self._parse_plain(block, columns, decimal)
            if values is None:
                rows = footer + self._rows(block, number)
                samples, rest = self._split_footer(rows, columns)
                decimal = decimal or self._decimal_mark(samples, columns)
                values = self._parse_cells(samples, columns, decimal)
                footer, footer_length = rest[:1], footer_length + len(rest) - len(footer)
            number += len(block)
            yield values
        if footer:
            self.warnings.append(self._passed_over(footer, footer_length))

    def _parse_plain(
        self, block: list[str], columns: Sequence[int], decimal: str | None
    ) -> np.ndarray | None:
        """Parse a block in which every line has the same cells, all plain. Else return None."""
        separator, first = self.layout.separator, self.layout.body[0]
        text = self._plain_text(block, decimal)
        if not text:
            return None
        is_complex = any(cells.is_complex(first.cell(column)) for column in columns)
        # The first column is parsed too, since a word there makes the row a label.
        used = sorted({self.layout.columns[0], *columns})
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # About a block of empty lines.
                values = np.loadtxt(
                    (text.replace("i", "j") if is_complex else text).split("\n"),
                    complex if is_complex else float,
                    comments=None,
                    delimiter=None if separator == " " else separator,
                    usecols=used,
                    ndmin=2,
                )
        except (ValueError, IndexError):
            return None
        values = values.reshape(-1, len(used))[:, [used.index(column) for column in columns]]
        # Until the decimal mark is known, only whole numbers are beyond doubt.
        return values if decimal or np.array_equal(values, values.round()) else None

    def _plain_text(self, block: list[str], decimal: str | None) -> str | None:
        """Return a block without quotes and with decimal points, if that is safe."""
        separator = self.layout.separator
        lines = [line for line in block if line != "\n"]
        text = "".join(lines)
        is_ragged = text and text.count(separator) != len(lines) * lines[0].count(separator)
        needs_quotes = any(separator in cell for cell in self.layout.body[0].cells)
        if (is_ragged and separator != " ") or needs_quotes or (decimal == "," and "." in text):
            return None
        text = text.replace('"', "")
        return text if separator == "," or decimal == "." else text.replace(",", ".")

    def _rows(self, block: list[str], first_number: int) -> list[Row]:
        """Split lines into cells. Leave out comments, and the header where files were joined."""
        separator, header = self.layout.separator, self.layout.header
        rows = (
            Row(number, cells.split(cells.clean(text), separator))
            for number, text in enumerate(block, first_number)
        )
        is_words = not all(map(cells.is_number, header))
        return [
            row
            for row in rows
            if not cells.is_comment(row.cells) and not (is_words and row.cells == header)
        ]

    def _split_footer(self, rows: list[Row], columns: Sequence[int]) -> tuple[list[Row], list[Row]]:
        """Split rows before the first that holds no sample. No sample may follow that one."""
        faults = [self._fault(row, columns) for row in rows]
        end = next((at for at, fault in enumerate(faults) if fault), len(rows))
        if not all(faults[end:]):
            raise ValueError(
                f"{self._at(rows[end])}: {faults[end]}; mend or remove that {self._unit}"
            )
        return rows[:end], rows[end:]

    def _fault(self, row: Row, columns: Sequence[int]) -> str | None:
        """Say why a row holds no sample."""
        lead = row.cell(self.layout.columns[0])
        for cell in ([lead] if lead else []) + [row.cell(column) for column in columns]:
            if not cells.is_number(cell):
                return (
                    f"{cell[:_QUOTED_CHARACTERS]!r} is not a number"
                    if cell
                    else "a value is missing"
                )
        width = max(self.layout.columns[-1] + 1, len(self.layout.header))
        if any(map(cells.is_number, row.cells[width:])):
            return "it has more numbers than the others"
        return None

    def _decimal_mark(self, rows: list[Row], columns: Sequence[int]) -> str | None:
        chosen = (row.cell(column) for row in rows for column in columns)
        return cells.likeliest_decimal_mark(filter(cells.is_number, chosen))

    def _parse_cells(
        self, rows: list[Row], columns: Sequence[int], decimal: str | None
    ) -> np.ndarray:
        values, is_complex = [], False
        for row in rows:
            for cell in map(row.cell, columns):
                if not cells.fits_decimal_mark(cell, decimal):
                    raise ValueError(
                        f"{self._at(row)}: cannot tell the decimal mark of {cell!r}; "
                        "save the table with one decimal mark and no thousands separators"
                    )
                values.append(cells.parse(cell, decimal or "."))
                is_complex |= cells.is_complex(cell)
        matrix = np.array(values, complex).reshape(-1, len(columns))
        return matrix if is_complex else matrix.real


def _file_lines(path: Path) -> Iterator[str]:
    with open(path, "rb") as file:
        encoding = encoding_of(file.read(_ENCODING_BYTES))
    with open(path, encoding=encoding, errors="replace") as text:
        yield from text


def _row_cells(text: str, separator: str) -> Iterator[str]:
    """Split a line of any length, one cell at a time."""
    mark = re.escape(separator)
    pattern = r'"[^"]*"|\S+' if separator == " " else rf'(?:^|(?<={mark}))(?:"[^"]*"|[^{mark}]*)'
    return (match[0] for match in re.finditer(pattern, text))


def _signals_along_rows(lines: list[Line], separator: str) -> list[str]:
    """Return the rows of a table that has one or two long ones, under any titles."""
    if len(lines) > _MOST_COLUMNS:
        return []
    starts = [list(islice(_row_cells(text, separator), 2 * _MOST_COLUMNS)) for _, text in lines]
    rows = [
        text
        for (_, text), start in zip(lines, starts, strict=True)
        if sum(cells.is_number(cell.strip(' "')) for cell in start) > _MOST_COLUMNS
    ]
    return rows if len(rows) <= 2 else []


def _transposed(rows: list[str], separator: str) -> Iterator[str]:
    columns = zip_longest(*(_row_cells(text, separator) for text in rows), fillvalue="")
    return ("\t".join(column) + "\n" for column in columns)
