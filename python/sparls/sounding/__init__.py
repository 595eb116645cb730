# SPDX-License-Identifier: GPL-3.0-or-later
"""Live channel sounding on arrays: the loops of ``sync`` around one filter."""

from .sounder import Sounder

__all__ = ["Sounder"]
