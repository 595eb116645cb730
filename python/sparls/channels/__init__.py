# SPDX-License-Identifier: GPL-3.0-or-later
"""Simulated channels, on arrays."""

from .jakes import JakesChannel
from .links import LINKS, Link, LinkSignals, draw_link, link_name

__all__ = ["LINKS", "JakesChannel", "Link", "LinkSignals", "draw_link", "link_name"]
