# SPDX-License-Identifier: GPL-3.0-or-later
"""Tables of samples, as people, spreadsheets and oscilloscopes save them.

``layout`` finds the separator, the header and the first sample from the start of the file.
``reader`` chooses columns and parses them in blocks. ``cells`` knows how numbers are spelled.
"""

from .reader import read

__all__ = ["read"]
