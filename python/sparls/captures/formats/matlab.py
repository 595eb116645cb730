# SPDX-License-Identifier: GPL-3.0-or-later
"""MATLAB's files. Fields of structures are named with dots."""

import io
import math
import re
import struct
import warnings
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from . import hdf5, signatures
from .capture import Capture
from .guards import parsing, require_bounded
from .variables import Variable, pick_variable

_NUMERIC_CLASS = re.compile(r"double|single|u?int\d+")
_NESTING_CLASSES = ("struct", "cell")
# A structure's fields are known only once it is loaded. One that was not asked for is loaded up to
# this size, since it may hold the sample rate.
_SMALL_BYTES = 2**20
# From version 5 on: a header that ends with the byte order, then (type, length, data) elements.
_HEADER_BYTES, _TAG_BYTES, _COMPRESSED_TYPE = 128, 8, 15
_OBJECT_CLASS = 17  # In the low byte of an array's flags, which come first in its data.
_PEEK_BYTES = 2048  # Enough for a variable's flags, shape and name, compressed or not.

_parsing = partial(parsing, kind="MAT file", cure="; in Octave, use save -v7")


def read(path: Path, choice: str | None) -> Capture:
    """Open one variable. Version 7.3 is HDF5, and is read piece by piece."""
    if signatures.is_hdf5(signatures.read_head(path)):
        return hdf5.read(path, choice, separator=".")
    with _parsing(path):
        contents = list(_list_variables(path))
    asked = {re.split("[.:]", part)[0].lower() for part in (choice or "").split(",")}
    is_found = asked <= {name.lower() for name, *_ in contents}
    variables = {}
    for name, shape, kind, size in contents:
        if _NUMERIC_CLASS.fullmatch(kind) and not name.startswith("__"):
            variables[name] = Variable(math.prod(shape), partial(_array, path, name, kind, size))
        elif kind in _NESTING_CLASSES and (
            not is_found or name.lower() in asked or size <= _SMALL_BYTES
        ):
            variables |= _fields(path, name, size)
    return pick_variable(path, variables, choice)


def _list_variables(path: Path) -> Iterator[tuple[str, tuple[int, ...], str, int]]:
    """Yield the name, shape, class and unpacked bytes of each variable.

    SciPy's ``whosmat`` gives no sizes, and fails on a file with any object in it, such as a
    string or a date. So it is shown the start of one variable at a time.
    """
    from scipy.io import whosmat

    with open(path, "rb") as file:
        header = file.read(_HEADER_BYTES)
        order = {b"IM": "<", b"MI": ">"}.get(header[-2:])
        if order is None:  # Version 4 has neither objects nor compression.
            yield from ((name, shape, kind, 0) for name, shape, kind in whosmat(file))
            return
        while start := file.read(_PEEK_BYTES):
            kind, length = struct.unpack_from(order + "II", start)
            file.seek(_TAG_BYTES + length - len(start), io.SEEK_CUR)
            if kind == _COMPRESSED_TYPE:
                start = zlib.decompressobj().decompress(start[_TAG_BYTES:], _PEEK_BYTES)
            _, size, flags = struct.unpack_from(order + "II8xI", start)
            if flags & 0xFF != _OBJECT_CLASS:
                yield (*whosmat(io.BytesIO(header + start[: _TAG_BYTES + size]))[0], size)


def _load(path: Path, name: str, unpacked_bytes: int, **options: bool) -> Any:
    from scipy.io import loadmat

    require_bounded(path, unpacked_bytes)
    with _parsing(path), open(path, "rb") as file:
        return loadmat(file, variable_names=[name], **options)[name]


def _array(path: Path, name: str, kind: str, unpacked_bytes: int) -> np.ndarray:
    array: np.ndarray = _load(path, name, unpacked_bytes)
    # MATLAB packs doubles that are whole into small integers, which must not be scaled.
    return array.astype(kind, copy=False) if array.dtype.kind in "iu" else array


def _fields(path: Path, name: str, unpacked_bytes: int) -> dict[str, Variable]:
    """Load a structure, and list the arrays of numbers in it."""
    load = partial(_load, path, name, unpacked_bytes, simplify_cells=True)
    fields = dict(_flatten(name, load()))
    if packed := [key for key, value in fields.items() if value.dtype.kind in "iu"]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # mat_dtype gives the classes, but drops Q.
            true = dict(_flatten(name, load(mat_dtype=True)))
        fields |= {key: true[key] for key in packed}
    return {
        key: Variable(value.size, value.view)
        for key, value in fields.items()
        if value.dtype.kind in "iufc"
    }


def _flatten(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(value, dict):
        for field, item in value.items():
            yield from _flatten(f"{name}.{field}", item)
    elif isinstance(value, np.ndarray | np.number | int | float):
        yield name, np.asarray(value)
