# SPDX-License-Identifier: GPL-3.0-or-later
"""Sparse, self-tuning adaptive filters for GNU Radio.

Every public name loads on first use, so that a filter needs no GNU Radio, and a block needs no
plotting or file-format library.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "AutoSparls": "filters",
    "Filter": "filters",
    "Lms": "filters",
    "Nlms": "filters",
    "Rls": "filters",
    "Sparls": "filters",
    "JakesChannel": "channels",
    "aligner": "blocks",
    "channel_viewer": "blocks",
    "equalizer": "blocks._equalizer",
    "estimator": "blocks",
    "jakes_channel": "blocks",
    "sounder": "blocks",
    "taps_sink": "blocks",
    "align": "captures",
    "estimate_channel": "captures",
    "read_capture": "captures",
    "read_taps": "taps_file",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted(_HOMES)
