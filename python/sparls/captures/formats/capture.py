# SPDX-License-Identifier: GPL-3.0-or-later
"""What every reader returns, and the two ways that samples are stored: in a file or an array."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

# Gives frames [start, stop) as an array of shape (frames, channels), in the stored type.
Frames = Callable[[int, int], np.ndarray]

INT24 = np.dtype("V3")


class Gap(NamedTuple):
    """Samples that the recorder says it lost: ``dropped`` of them, just before ``sample``."""

    sample: int
    dropped: int


@dataclass
class Capture:
    """One channel of a recording. Binary files stay on disk until they are read.

    Attributes
    ----------
    sample_rate
        Samples a second, or None if the file does not say.
    warnings
        What the reader had to assume or mend.
    files
        Every file that the samples or their description came from.
    format
        What the file was read as, or None for an array.
    gaps
        Where the file says that samples were lost, in order. The samples are not padded.
    """

    name: str
    length: int
    is_complex: bool
    fetch: Callable[[int, int], np.ndarray] = field(repr=False)
    sample_rate: float | None = None
    warnings: list[str] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)
    format: str | None = None
    gaps: list[Gap] = field(default_factory=list)

    def __len__(self) -> int:
        return self.length

    def read(self, start: int, stop: int) -> np.ndarray:
        """Return ``samples[start:stop]`` without loading the rest."""
        start, stop, _ = slice(start, stop).indices(self.length)
        dtype = np.complex64 if self.is_complex else np.float32
        if stop <= start:
            return np.zeros(0, dtype)
        with np.errstate(over="ignore", invalid="ignore"):
            return np.asarray(self.fetch(start, stop), dtype)

    @cached_property
    def samples(self) -> np.ndarray:
        """All samples, as complex64 or float32. Integers are scaled to about [-1, 1]."""
        return self.read(0, self.length)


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


def positive_rate(value: Any) -> float | None:
    """Return a sample rate from metadata, or None if it is no positive number."""
    try:
        rate = float(value)
    except (TypeError, ValueError):
        return None
    return rate if 0 < rate < math.inf else None


def file_frames(
    source: Path | IO[bytes],
    extents: Sequence[tuple[int, int]],
    dtype: np.dtype,
    channels: int,
    *,
    paired: bool = False,
) -> tuple[Frames, int]:
    """Describe frames stored in (offset, bytes) extents. Return their reader and their count.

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


def whole_frames(name: object, size: int, frame: int, kind: str) -> None:
    """Refuse a headerless file that ends inside a sample."""
    if size % frame:
        raise ValueError(
            f"{name} is cut off, or is not {kind}: its {size} bytes are no whole number of "
            f"{frame}-byte samples. Name its real type with --format, or drop the last "
            f"{size % frame} bytes (truncate -s -{size % frame})"
        )


def pick_channel(
    name: str, frames: Frames, length: int, choice: str | None, *, stereo_is_iq: bool = False
) -> Capture:
    """Make a capture of the chosen channel. Two real channels are I and Q unless one is chosen."""
    if not length:
        raise ValueError(f"{name} holds no samples")
    first = frames(0, 1)
    count, is_complex = first.shape[1], first.dtype.kind == "c"
    listing = ", ".join(f"{name}:{index}" for index in range(min(count, 8)))
    listing += f" ... {name}:{count - 1}" * (count > 8)
    notes = []
    if choice is not None:
        parts = [{"left": "0", "right": "1"}.get(part, part) for part in choice.lower().split(",")]
        known = all(part.isdecimal() and int(part) < count for part in parts)
        if not known or len(parts) > (1 if is_complex else 2):
            raise ValueError(f"{name} has no channel {choice!r}; it has {listing}")
        columns = [int(part) for part in parts]
    elif count == 1:
        columns = [0]
    elif count == 2 and not is_complex:
        columns = [0, 1]
        if not stereo_is_iq:
            notes.append(f"{name} has two real channels, read as I and Q; alone they are {listing}")
    else:
        raise ValueError(f"{name} has {count} channels; choose one of {listing}")

    def fetch(start: int, stop: int) -> np.ndarray:
        block = frames(start, stop)
        return (
            join_iq(block[:, columns])[:, 0] if len(columns) == 2 else scaled(block[:, columns[0]])
        )

    return Capture(name, length, is_complex or len(columns) == 2, fetch, warnings=notes)


def from_array(array: Any, name: str, choice: str | None = None) -> Capture:
    """Make a capture of a vector, or of a matrix with its channels in rows or columns."""
    array = np.asarray(array)
    matrix = np.atleast_1d(array.squeeze())
    if array.dtype.names and len(array.dtype.names) == 2:
        matrix = np.stack([matrix[part] for part in array.dtype.names], axis=-1)
    if matrix.dtype.kind not in "biufc" or matrix.ndim > 2:
        raise ValueError(
            f"{name} must be a vector or matrix of numbers, got {array.dtype} {array.shape}"
        )
    if not matrix.size:
        raise ValueError(f"{name} holds no samples")
    if matrix.dtype.kind in "iu" and matrix.dtype.itemsize == 8:
        # No converter has 64 bits: these are Python's integers, whose full scale is unknown.
        matrix = matrix / 2.0 ** np.ceil(np.log2(max(np.abs(matrix).max(), 1)))
    matrix = matrix.reshape(len(matrix), -1)
    if matrix.shape[1] > matrix.shape[0]:
        matrix = matrix.T
    return pick_channel(name, lambda start, stop: matrix[start:stop], len(matrix), choice)


def pick_name(name: str, kind: str, names: Sequence[str], choice: str | None) -> str:
    """Return the chosen one of a file's named parts, or list them."""
    if choice is None and len(names) == 1:
        return names[0]
    if choice in names:
        return str(choice)
    alike = [item for item in names if choice is not None and item.lower() == choice.lower()]
    if len(alike) == 1:
        return alike[0]
    if not names:
        raise ValueError(f"{name} has no {kind} with samples in it")
    problem = f"has several {kind}s" if choice is None else f"has no {kind} {choice!r}"
    raise ValueError(
        f"{name} {problem}; choose one of {', '.join(f'{name}:{item}' for item in names)}"
    )
