# SPDX-License-Identifier: GPL-3.0-or-later
"""AutoSparls: a sparse path tracker, with a dense filter to fall back on."""

from .auto_sparls import AutoSparls

__all__ = ["AutoSparls"]
