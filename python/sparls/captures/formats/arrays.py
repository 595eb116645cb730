# SPDX-License-Identifier: GPL-3.0-or-later
"""NumPy and MATLAB files."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .capture import Capture, file_frames, from_array, pick_channel, pick_name, positive_rate
from .text import iq_pair

_RATE_NAMES = ("fs", "sample_rate", "samp_rate", "samplerate", "sampling_rate", "rate", "sr")
_TIME_NAMES = ("t", "time")


def read_npy(path: Path, choice: str | None) -> Capture:
    """Open a .npy file, which streams, or a .npz file."""
    try:
        stored = np.load(path, mmap_mode="r", allow_pickle=False)
        if isinstance(stored, np.lib.npyio.NpzFile):
            with stored:
                stored = dict(stored)
    except Exception as error:  # NumPy and zipfile have many ways to say that a file is damaged.
        raise ValueError(f"{path} is cut off, or is no NumPy file of numbers ({error})") from error
    if isinstance(stored, dict):
        return _pick_variable(path, stored, choice)
    matrix, dtype, offset = stored.squeeze(), stored.dtype, stored.offset
    streams = dtype.kind in "fc" or (dtype.kind in "iu" and dtype.itemsize < 8)
    if matrix.ndim not in (1, 2) or not matrix.size or not streams:
        return from_array(stored, str(path), choice)
    matrix = matrix.reshape(len(matrix), -1)
    matrix = matrix if matrix.shape[0] >= matrix.shape[1] else matrix.T
    length, channels = matrix.shape
    if matrix.flags.c_contiguous:
        frames, _ = file_frames(path, [(offset, matrix.nbytes)], dtype, channels)
    else:
        flat, _ = file_frames(path, [(offset, matrix.nbytes)], dtype, 1)

        def frames(start: int, stop: int) -> np.ndarray:
            return np.hstack(
                [flat(at + start, at + stop) for at in range(0, length * channels, length)]
            )

    return pick_channel(str(path), frames, length, choice)


def read_mat(path: Path, choice: str | None) -> Capture:
    """Load a MATLAB file. Fields of structures are named with dots."""
    from scipy.io import loadmat

    try:
        with open(path, "rb") as file:
            variables = dict(_flatten(loadmat(file, simplify_cells=True)))
            # MATLAB packs doubles that are whole into small integers, which must not be scaled.
            packed = [name for name, value in variables.items() if value.dtype.kind in "iu"]
            if packed:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # mat_dtype drops imaginary parts.
                    true = dict(_flatten(loadmat(file, simplify_cells=True, mat_dtype=True)))
                variables.update({name: true[name] for name in packed})
    except NotImplementedError as error:
        raise ValueError(
            f"{path} is a version 7.3 MAT file; save it again with save(..., '-v7')"
        ) from error
    except Exception as error:  # SciPy has many ways to say that a file is damaged.
        raise ValueError(
            f"{path} is cut off, or is no MAT file ({error}); in Octave, use save -v7"
        ) from error
    return _pick_variable(path, variables, choice)


def _flatten(items: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    for name, value in items.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray | np.number | int | float) and name[:2] != "__":
            yield prefix + name, np.asarray(value)


def _pick_variable(path: Path, variables: dict[str, np.ndarray], choice: str | None) -> Capture:
    numeric = {name: value for name, value in variables.items() if value.dtype.kind in "iufc"}
    names = [name for name, value in numeric.items() if value.size > 1]
    wanted, _, channel = (choice or "").partition(":")
    if len(names) == 1 and wanted[:1].isdecimal() and wanted not in names:
        wanted, channel = "", wanted
    if not wanted:
        signals = [name for name in names if name.lower() not in _TIME_NAMES]
        if len(signals) == 1 or (len(signals) == 2 and (signals := iq_pair(signals))):
            wanted = ",".join(signals)
    chosen = [pick_name(str(path), "variable", names, part or None) for part in wanted.split(",")]
    name = f"{path}:{','.join(chosen)}"
    if len(chosen) == 1:
        capture = from_array(numeric[chosen[0]], name, channel or None)
    elif len(chosen) == 2 and numeric[chosen[0]].size == numeric[chosen[1]].size:
        capture = from_array(np.stack([numeric[part].ravel() for part in chosen], 1), name, "0,1")
    else:
        raise ValueError(f"{name} must name two variables of one length, I and then Q")
    rates = {
        positive_rate(value.item())
        for key, value in numeric.items()
        if value.size == 1 and key.lower().rpartition(".")[2] in _RATE_NAMES
    }
    capture.sample_rate = rates.pop() if len(rates) == 1 else None
    return capture
