# SPDX-License-Identifier: GPL-3.0-or-later
"""The GNU Radio blocks. The filters, the channels and the captures work without them."""

import sys

try:
    from gnuradio import gr  # noqa: F401
except ImportError as error:
    raise ImportError(
        f"the blocks need GNU Radio 3.10, which {sys.executable} cannot import ({error}). "
        "Install it (on Debian or Ubuntu: sudo apt-get install gnuradio), and use the Python that "
        "it serves, or a virtual environment made from that one with --system-site-packages. "
        "`sparls doctor` checks each step. The filters work without GNU Radio."
    ) from error

from ._aligner import aligner
from ._estimator import estimator
from ._jakes_channel import jakes_channel
from ._sounder import sounder
from ._taps_sink import taps_sink
from .viewer import channel_viewer

__all__ = ["aligner", "channel_viewer", "estimator", "jakes_channel", "sounder", "taps_sink"]
