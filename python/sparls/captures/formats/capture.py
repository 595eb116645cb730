# SPDX-License-Identifier: GPL-3.0-or-later
"""What every reader returns."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np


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


def positive_rate(value: Any) -> float | None:
    """Return a sample rate from metadata, or None if it is no positive number."""
    try:
        rate = float(value)
    except (TypeError, ValueError):
        return None
    return rate if 0 < rate < math.inf else None
