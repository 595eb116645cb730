# SPDX-License-Identifier: GPL-3.0-or-later
"""From aligned arrays and channel estimates to paths, profiles, spreads and Doppler."""
