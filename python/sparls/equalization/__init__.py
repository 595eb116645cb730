# SPDX-License-Identifier: GPL-3.0-or-later
"""Decision-feedback equalisation from an estimate of a sparse channel, on arrays.

The signal is held as *rows*, one for each symbol, with ``sps`` samples in each. A channel is an
array ``h`` of shape ``(2 * span + 1, sps)``, centred on the start tag:

    rows[n] = exp(j phase[n]) * sum_k h[span + k] * symbols[n - k] + noise,   |k| <= span

Inside this package the constellation has a mean power of 1.
"""

from .equalizer import Equalizer

__all__ = ["Equalizer"]
