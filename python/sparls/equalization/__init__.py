# SPDX-License-Identifier: GPL-3.0-or-later
"""Decision-feedback equalisation from an estimate of a sparse channel, on arrays.

The signal is held as *rows*, one for each symbol, with ``sps`` samples in each. A channel is an
array ``h`` of shape ``(2 * span + 1, sps)``, centred on the start tag:

    rows[n] = exp(j phase[n]) * sum_k h[span + k] * symbols[n - k] + noise,   |k| <= span

Inside this package the constellation has a mean power of 1. `trained` or `blind` decides when to
start afresh, and gives `acquisition` a first guess of the symbols. That alternates `sparse_fit`,
`design` and `detector` until the channel is known. From then on `tracking` follows it.
"""

from .equalizer import Equalizer

__all__ = ["Equalizer"]
