# SPDX-License-Identifier: GPL-3.0-or-later
"""From two recordings to a channel report: read, align, filter, report."""

from ..taps_file import read_taps
from .aligning import align
from .formats import read_capture
from .pipeline import estimate_channel

__all__ = ["align", "estimate_channel", "read_capture", "read_taps"]
