# SPDX-License-Identifier: GPL-3.0-or-later
"""Recordings of any length are read in chunks, and each stage tells how far it has come."""

from collections.abc import Callable, Iterator

# Called with the name of a step and the share of it that is done.
Progress = Callable[[str, float], None]

CHUNK = 1 << 16  # samples handled at once: memory and cache against Python's overhead


def no_progress(step: str, share: float) -> None:
    """Show nothing."""


def chunks(start: int, stop: int, size: int = CHUNK) -> Iterator[tuple[int, int]]:
    """Cut [start, stop) into pieces."""
    return ((at, min(at + size, stop)) for at in range(start, stop, size))
