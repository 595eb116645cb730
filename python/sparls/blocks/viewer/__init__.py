# SPDX-License-Identifier: GPL-3.0-or-later
"""The channel viewer: its block, the frames that it reads from messages, and its Qt widget."""

from .block import channel_viewer

__all__ = ["channel_viewer"]
