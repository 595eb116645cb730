# SPDX-License-Identifier: GPL-3.0-or-later
"""Adaptive filters on arrays. They need NumPy and Numba, and nothing else."""

from typing import Any

from .. import checks
from .auto import AutoSparls
from .base import AdaptiveFilter
from .lms import Lms, Nlms
from .rls import Rls
from .sparls import Sparls

ALGORITHMS: dict[str, type[AdaptiveFilter]] = {
    "auto": AutoSparls,
    "sparls": Sparls,
    "rls": Rls,
    "nlms": Nlms,
    "lms": Lms,
}

__all__ = [
    "ALGORITHMS",
    "AdaptiveFilter",
    "AutoSparls",
    "Lms",
    "Nlms",
    "Rls",
    "Sparls",
    "make_filter",
]


def make_filter(
    name: str, num_taps: int, *, input_power: float, noise_var: float, **arguments: Any
) -> AdaptiveFilter:
    """A filter by its name, with parameters that suit these powers unless they are given."""
    if name not in ALGORITHMS:
        raise ValueError(f"unknown algorithm {name!r}: choose from {', '.join(ALGORITHMS)}")
    kind = ALGORITHMS[name]
    suggested = kind.suggest(
        checks.whole(1, kind.max_taps)("num_taps", num_taps) * arguments.get("num_inputs", 1),
        checks.positive("input_power", input_power),
        checks.positive("noise_var", noise_var),
    )
    return kind(num_taps, **{**suggested, **arguments})
