# SPDX-License-Identifier: GPL-3.0-or-later
"""Choose the columns of a table that hold the signal, and load them."""

import csv
from pathlib import Path

import numpy as np

from ..capture import Capture
from ..channels import from_array
from ..frames import join_iq
from ..names import iq_pair, listing, pick_name
from .cells import is_complex
from .layout import AXIS_NAME
from .table import Table

# An unnamed column is a time axis if it never falls. Noise rises for so many rows on end with a
# chance of 1 in 9!, under 3e-6.
_FEWEST_AXIS_ROWS = 9
_MOST_FALLS = 0.2  # The share of rows at which a column that is named as an axis may fall.
_ENOUGH_RISES = 1000  # With that many and no fall, the rest of the column need not be read.


def read(path: Path, choice: str | None) -> Capture:
    """Load a table with one real or complex column, or with I and Q columns."""
    try:
        table = Table(path)
        columns = _find_signal(table) if choice is None else _choose(table, choice)
        blocks = [_samples(path, block) for block in table.blocks(columns)]
    except csv.Error as error:
        raise ValueError(f"{path} is no table ({error}); name its type with --format") from error
    capture = from_array(np.concatenate(blocks), str(path))
    capture.warnings += dict.fromkeys(table.warnings)
    return capture


def _samples(path: Path, block: np.ndarray) -> np.ndarray:
    """Turn one column, or I and Q, into samples of single precision."""
    if block.shape[1] == 1:
        with np.errstate(over="ignore"):
            return block[:, 0].astype(np.complex64 if np.iscomplexobj(block) else np.float32)
    if np.iscomplexobj(block):
        raise ValueError(f"{path}: I and Q must be real; choose one column, as in {path}:0")
    return join_iq(block)[:, 0]


def _choose(table: Table, choice: str) -> list[int]:
    """Return the columns that are named. A number counts from 0, unless columns are so named."""
    names, header = table.layout.names(), table.layout.header
    is_numbered = any(map(str.isdecimal, header))
    by_number = {} if is_numbered else {str(column): name for name, column in names.items()}
    parts = [choice] if choice in names else choice.split(",", 1)
    parts = [part if part in names else by_number.get(part, part) for part in parts]
    return [names[pick_name(str(table.path), "column", list(names), part)] for part in parts]


def _find_signal(table: Table) -> list[int]:
    """Return the only column beside a time axis, or I and Q, or else list the columns."""
    path, layout, columns = table.path, table.layout, table.layout.names()
    for name in iq_pair(layout.header):
        if name not in columns:
            raise ValueError(f"{path}: the column {name!r} has no numbers")
    names = list(columns)
    pair = iq_pair(names)
    if pair and not iq_pair([name for name in names if name not in pair]):
        return [columns[name] for name in pair]
    if max(len(names), len(layout.header)) > 1 and _is_axis(table, columns[names[0]]):
        names = names[1:]
    if not names:
        raise ValueError(f"{path} starts with times but no values; remove those rows")
    # An oscilloscope's channels 1 and 2 are not I and Q, but the 0 and 1 of pandas may be.
    labels = [layout.label(columns[name]) for name in names]
    are_unnamed = labels in (["", ""], ["0", "1"])
    are_real = not any(is_complex(layout.body[0].cell(columns[name])) for name in names)
    if len(names) == 1 or (len(names) == 2 and are_unnamed and are_real):
        return [columns[name] for name in names]
    raise ValueError(
        f"{path} has several columns; choose one of {listing(str(path), names)}, "
        f"or I and Q as in {path}:{','.join(names[:2])}"
    )


def _is_axis(table: Table, column: int) -> bool:
    """Say whether a column counts time or rows. Rounded times repeat, but never fall."""
    is_named = bool(table.layout.header and AXIS_NAME.fullmatch(table.layout.label(column)))
    rows, rises, last = 0, 0, np.zeros(0)
    for block in table.blocks([column]):
        times = np.concatenate([last, block[:, 0].real])
        with np.errstate(invalid="ignore"):
            steps = np.diff(times)
        if is_named:  # It may start again, but a signal falls half of the time.
            return len(times) < _FEWEST_AXIS_ROWS or bool(np.mean(steps < 0) < _MOST_FALLS)
        if not np.all(steps >= 0):
            return False
        rows, rises, last = rows + len(block), rises + np.count_nonzero(steps), times[-1:]
        if rises >= _ENOUGH_RISES:
            break
    return rows >= _FEWEST_AXIS_ROWS and rises > 1
