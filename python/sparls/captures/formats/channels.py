# SPDX-License-Identifier: GPL-3.0-or-later
"""From frames of several channels, or from an array, to a capture of one."""

from typing import Any

import numpy as np

from .capture import Capture
from .frames import Frames, join_iq, scaled
from .names import iq_pair, listing

_SIDES = {"left": "0", "right": "1"}
_SCAN_FRAMES = 2**20  # Read at a time in the search for a peak: memory against calls.


def pick_channel(
    name: str, frames: Frames, length: int, choice: str | None, *, stereo_is_iq: bool = False
) -> Capture:
    """Make a capture of the chosen channel. Two real channels are I and Q unless one is chosen."""
    if not length:
        raise ValueError(f"{name} holds no samples")
    first = frames(0, 1)
    count, is_complex = first.shape[1], first.dtype.kind == "c"
    columns = _columns(name, count, is_complex, choice)
    is_pair = len(columns) == 2

    def fetch(start: int, stop: int) -> np.ndarray:
        block = frames(start, stop)
        return join_iq(block[:, columns])[:, 0] if is_pair else scaled(block[:, columns[0]])

    capture = Capture(name, length, is_complex or is_pair, fetch)
    if is_pair and choice is None and not stereo_is_iq:
        capture.warnings.append(
            f"{name} has two real channels, read as I and Q; "
            f"alone they are {listing(name, columns)}"
        )
    return capture


def _columns(name: str, count: int, is_complex: bool, choice: str | None) -> list[int]:
    """Return the index of one channel, or those of I and Q."""
    most, options = (1 if is_complex else 2), listing(name, range(count))
    if choice is None:
        if count > most:
            raise ValueError(f"{name} has {count} channels; choose one of {options}")
        return list(range(count))
    parts = [_SIDES.get(part, part) for part in choice.lower().split(",")]
    if len(parts) > most or not all(part.isdecimal() and int(part) < count for part in parts):
        raise ValueError(f"{name} has no channel {choice!r}; it has {options}")
    return [int(part) for part in parts]


def is_numeric(dtype: np.dtype) -> bool:
    """Say whether a type holds numbers, or records of two real ones, as I and Q are stored."""
    if dtype.names:
        return len(dtype.names) == 2 and all(dtype[name].kind in "iuf" for name in dtype.names)
    return dtype.kind in "iufc"


def from_array(array: Any, name: str, choice: str | None = None) -> Capture:
    """Make a capture of a vector, or of a matrix with its channels in rows or columns."""
    return from_stored(np.atleast_1d(np.asarray(array)), name, choice)


def from_stored(array: Any, name: str, choice: str | None) -> Capture:
    """Do the same for anything with a shape, a dtype and slices, and read none of it yet."""
    frames, length = _array_frames(array, name)
    return pick_channel(name, _with_known_scale(frames, length), length, choice)


def from_iq(i: Any, q: Any, name: str) -> Capture:
    """Make a capture of two such vectors, I and Q."""
    (i_frames, length), (q_frames, _) = _array_frames(i, name), _array_frames(q, name)

    def frames(start: int, stop: int) -> np.ndarray:
        return np.hstack([i_frames(start, stop), q_frames(start, stop)])

    if frames(0, 1).shape[1] != 2 or np.iscomplexobj(frames(0, 1)):
        raise ValueError(f"{name}: I and Q must be real vectors; choose one variable")
    return pick_channel(name, _with_known_scale(frames, length), length, "0,1")


def _array_frames(array: Any, name: str) -> tuple[Frames, int]:
    """Return an array's frames and their count. Time runs along its longest axis."""
    shape, dtype = array.shape, array.dtype
    if not (is_numeric(dtype) or dtype.kind == "b") or sum(size != 1 for size in shape) > 2:
        raise ValueError(f"{name} must be a vector or matrix of numbers, got {dtype} {shape}")
    if 0 in shape:
        raise ValueError(f"{name} holds no samples")
    time_axis = int(np.argmax(shape))

    def frames(start: int, stop: int) -> np.ndarray:
        block = array[(slice(None),) * time_axis + (slice(start, stop),)]
        block = np.moveaxis(block, time_axis, 0).reshape(stop - start, -1)
        return _join_fields(block) if dtype.names else block

    return frames, shape[time_axis]


def _join_fields(block: np.ndarray) -> np.ndarray:
    """Make records complex if their fields are named as I and Q, and else two channels."""
    names = list(block.dtype.names or ())
    pair = names if names == ["r", "i"] else iq_pair(names)
    parts = np.stack([block[name] for name in pair or names], axis=-1).reshape(len(block), -1)
    return join_iq(parts) if pair and parts.dtype != np.int64 else parts


def _with_known_scale(frames: Frames, length: int) -> Frames:
    """Scale 64-bit integers by their peak. They are Python's: no converter has that full scale."""
    dtype = frames(0, 1).dtype
    if dtype.kind not in "iu" or dtype.itemsize < 8:
        return frames
    blocks = (frames(at, min(at + _SCAN_FRAMES, length)) for at in range(0, length, _SCAN_FRAMES))
    peak = max(np.abs(block.astype(float)).max() for block in blocks)
    full_scale = 2.0 ** np.ceil(np.log2(max(peak, 1)))
    return lambda start, stop: frames(start, stop) / full_scale
