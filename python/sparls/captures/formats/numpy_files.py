# SPDX-License-Identifier: GPL-3.0-or-later
"""NumPy's files: .npy, which is read piece by piece, and .npz. Pickles are never loaded."""

import math
import zipfile
from functools import partial
from pathlib import Path

import numpy as np

from .capture import Capture
from .channels import from_array, is_numeric, pick_channel
from .frames import Frames, file_frames
from .guards import parsing, require_bounded
from .variables import Variable, pick_variable

_KIND = "NumPy file of numbers"


def read(path: Path, choice: str | None) -> Capture:
    """Open a .npy or .npz file."""
    with parsing(path, _KIND):
        stored = np.load(path, mmap_mode="r", allow_pickle=False)
        if isinstance(stored, np.lib.npyio.NpzFile):
            with stored:
                stored = _list_members(path, stored.zip)
    if isinstance(stored, dict):
        return pick_variable(path, stored, choice)
    matrix, dtype = stored.squeeze(), stored.dtype
    is_plain = dtype.kind in "fc" or (dtype.kind in "iu" and dtype.itemsize < 8)
    if matrix.ndim not in (1, 2) or not matrix.size or not is_plain:
        return from_array(stored, str(path), choice)
    matrix = matrix.reshape(len(matrix), -1)
    matrix = matrix if matrix.shape[0] >= matrix.shape[1] else matrix.T
    return pick_channel(str(path), _frames(path, stored.offset, matrix), len(matrix), choice)


def _frames(path: Path, offset: int, matrix: np.ndarray) -> Frames:
    """Read the file behind a mapped matrix, whose channels are interleaved or follow in turn."""
    length, channels = matrix.shape
    extents = [(offset, matrix.nbytes)]
    if matrix.flags.c_contiguous:
        return file_frames(path, extents, matrix.dtype, channels)[0]
    flat, _ = file_frames(path, extents, matrix.dtype, 1)
    starts = range(0, length * channels, length)
    return lambda start, stop: np.hstack([flat(at + start, at + stop) for at in starts])


def _list_members(path: Path, archive: zipfile.ZipFile) -> dict[str, Variable]:
    """List the arrays of numbers by their headers alone."""
    variables = {}
    for member in archive.namelist():
        if not member.endswith(".npy"):
            continue
        with archive.open(member) as file:
            if np.lib.format.read_magic(file) == (1, 0):
                shape, _, dtype = np.lib.format.read_array_header_1_0(file)
            else:
                shape, _, dtype = np.lib.format.read_array_header_2_0(file)
        if is_numeric(dtype):
            name, size = member.removesuffix(".npy"), math.prod(shape)
            variables[name] = Variable(size, partial(_load, path, name, size * dtype.itemsize))
    return variables


def _load(path: Path, name: str, unpacked_bytes: int) -> np.ndarray:
    require_bounded(path, unpacked_bytes)
    with parsing(path, _KIND), np.load(path, allow_pickle=False) as archive:
        return archive[name]
