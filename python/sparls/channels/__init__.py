# SPDX-License-Identifier: GPL-3.0-or-later
"""Simulated channels, on arrays."""

from .jakes import JakesChannel

__all__ = ["JakesChannel"]
