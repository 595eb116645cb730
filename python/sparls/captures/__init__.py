# SPDX-License-Identifier: GPL-3.0-or-later
"""From two recordings to a channel report: `pipeline` lists the stages."""

from ..taps_file import read_taps
from .formats import read_capture
from .pipeline import align, estimate_channel

__all__ = ["align", "estimate_channel", "read_capture", "read_taps"]
