# SPDX-License-Identifier: GPL-3.0-or-later
"""Monte Carlo comparisons of the filters, behind ``sparls study``."""

from .comparison import compare

__all__ = ["compare"]
