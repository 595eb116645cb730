# SPDX-License-Identifier: GPL-3.0-or-later
"""Adaptive filters on arrays. They need NumPy and Numba, and nothing else."""

from typing import Any

from .. import checks
from .auto import AutoSparls
from .base import MAX_INPUTS, AdaptiveFilter
from .custom import Filter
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
    "Filter",
    "Lms",
    "Nlms",
    "Rls",
    "Sparls",
    "make_filter",
]


def make_filter(
    name: str | type[AdaptiveFilter],
    num_taps: int,
    *,
    input_power: float,
    noise_var: float,
    **arguments: Any,
) -> AdaptiveFilter:
    """A filter by its name or class, with parameters that suit these powers unless given."""
    kind = ALGORITHMS.get(name) if isinstance(name, str) else name
    if not (isinstance(kind, type) and issubclass(kind, AdaptiveFilter)):
        raise ValueError(f"unknown algorithm {name!r}: choose from {', '.join(ALGORITHMS)}")
    num_taps = checks.whole(1, kind.max_taps)("num_taps", num_taps)
    suggested = kind.suggest(
        num_taps * checks.whole(1, MAX_INPUTS)("num_inputs", arguments.get("num_inputs", 1)),
        checks.positive("input_power", input_power),
        checks.positive("noise_var", noise_var),
    )
    return kind(num_taps, **{**suggested, **arguments})
