# SPDX-License-Identifier: GPL-3.0-or-later
"""Samples as they are stored. A frame holds one sample of every channel."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import IO

import numpy as np

# Gives frames [start, stop) as an array of shape (frames, channels), in the stored type.
Frames = Callable[[int, int], np.ndarray]
Source = Path | IO[bytes]
# Where a run of samples lies in a file: its offset and its length, in bytes.
Extent = tuple[int, int]

INT24 = np.dtype("V3")


def scaled(values: np.ndarray) -> np.ndarray:
    """Scale integers to about [-1, 1]. Unsigned ones are offset binary."""
    if values.dtype.kind not in "iu":
        return values
    half = 2.0 ** (8 * values.dtype.itemsize - 1)
    result: np.ndarray = values.astype(np.float32 if values.dtype.itemsize < 4 else np.float64)
    if values.dtype.kind == "u":
        result -= half - 0.5
    result /= half
    return result


def join_iq(pairs: np.ndarray) -> np.ndarray:
    """Turn neighbouring columns into the real and imaginary parts of half as many."""
    with np.errstate(over="ignore", invalid="ignore"):
        return np.ascontiguousarray(scaled(pairs), np.float32).view(np.complex64)


def file_frames(
    source: Source,
    extents: Sequence[Extent],
    dtype: np.dtype,
    channels: int,
    *,
    paired: bool = False,
) -> tuple[Frames, int]:
    """Describe frames stored in extents. Return their reader and their count.

    ``paired`` makes each channel an I value and a Q value. Reading copies: a memory map would
    count the whole file as resident.
    """
    width = channels * (2 if paired else 1)
    size = dtype.itemsize * width
    table = np.array(extents, np.int64).reshape(-1, 2)
    ends = np.cumsum(table[:, 1])
    if isinstance(source, Path):
        source = source.absolute()

    def frames(start: int, stop: int) -> np.ndarray:
        data = np.empty((stop - start) * size, np.uint8)
        done = 0
        with open(source, "rb") if isinstance(source, Path) else nullcontext(source) as file:
            while done < len(data):
                index = np.searchsorted(ends, start * size + done, side="right")
                left = int(ends[index]) - start * size - done
                file.seek(int(table[index].sum()) - left)
                count = file.readinto(data[done : done + left].data)  # type: ignore[attr-defined]
                if not count:
                    raise OSError(f"{source} became shorter while it was being read")
                done += count
        if dtype == INT24:
            values = np.pad(data.reshape(-1, 3), ((0, 0), (1, 0))).view("<i4")
        else:
            values = data.view(dtype)
        values = values.reshape(-1, width)
        return join_iq(values) if paired else values

    return frames, int(table[:, 1].sum()) // size


def require_whole_frames(name: object, size: int, frame: int, kind: str) -> None:
    """Refuse a headerless file that ends inside a sample."""
    if size % frame:
        raise ValueError(
            f"{name} is cut off, or is not {kind}: its {size} bytes are no whole number of "
            f"{frame}-byte samples. Name its real type with --format, or drop the last "
            f"{size % frame} bytes (truncate -s -{size % frame})"
        )
