# SPDX-License-Identifier: GPL-3.0-or-later
"""What the parts of the kernel share."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...kernels.lanes import Planes
from ...kernels.vectors import TILE
from ..base import record

RUNNING, REVISE, DIVERGED = 0, 1, 2  # why the kernel has returned


def new_shared(dtype: np.dtype) -> NDArray[Any]:
    """The scalars that more than one part reads."""
    shared = record(
        freedom=float,  # of a sample, relative to a complex one
        growth=float,  # of the covariance in a sample, under a given forgetting factor; else 0
        noise_var=float,
        colour=float,  # the noise's density in the band of x, relative to white noise
        ceiling=float,  # the most power gain that the channel can have
        x_level=float,  # these two are leaky sums
        d_level=float,
        d_power=float,  # of the last tile
        tiles=float,  # the leaky count behind the levels
        held=bool,
        interrupted=bool,  # the interval and the block ended early, and the next have not begun
        wake=np.int64,
        filled=np.int64,  # samples of the tile so far
        usable=np.int64,  # those of them that were not marked
        clock=np.int64,  # samples since the start
        logged=np.int64,
    )
    shared["interrupted"] = True
    shared["freedom"], shared["colour"] = 1 if dtype.kind == "c" else 0.5, 1
    return shared


def mean_powers(shared: Any) -> tuple[float, float]:
    """Of all the inputs together, and of d."""
    count = max(TILE * shared["tiles"], 1)
    return shared["x_level"] / count, shared["d_level"] / count


def is_lost(shared: Any) -> bool:
    """Whether the filter explains less than half of d."""
    return bool(2 * shared["noise_var"] > mean_powers(shared)[1])


class Log(NamedTuple):
    """Where the kernel records what the filter holds, after each of ``stops`` samples."""

    stops: NDArray[np.int64]
    taps: NDArray[Any]
    status: NDArray[np.float64]  # a row each for the noise variance, the memory and the offset
    path_counts: NDArray[np.int64]
    path_delays: NDArray[np.float32]
    path_gains: NDArray[Any]


def wide(dtype: np.dtype) -> np.dtype:
    """The same kind of number, in double precision."""
    return np.result_type(dtype, np.float64)


def matrix(source: Planes, columns: int, rows: int) -> NDArray[Any]:
    """A view of planes as (part, column, row), with one part if they are real."""
    return np.atleast_2d(source)[:, : columns * rows].reshape(1 + (source.ndim == 2), columns, rows)


def read(parts: NDArray[Any]) -> NDArray[Any]:
    """Numbers from (a slice of) such a view."""
    return parts[0] + 1j * parts[1] if len(parts) == 2 else parts[0].copy()


def write(values: Any, parts: NDArray[Any]) -> None:
    """Numbers into (a slice of) such a view."""
    parts[0] = np.real(values)
    parts[1:] = np.imag(values)
