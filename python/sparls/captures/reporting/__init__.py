# SPDX-License-Identifier: GPL-3.0-or-later
"""Stage 4: the summary, its text, the picture and the folder of files."""
