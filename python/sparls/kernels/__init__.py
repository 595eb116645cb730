# SPDX-License-Identifier: GPL-3.0-or-later
"""What compiled code is built from: the vector type, the compiler and its cache, delay lines."""
