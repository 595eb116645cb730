#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-3.0-or-later
"""Track a sparse fading channel: a source, the Jakes channel with noise, and the estimator."""

import numpy as np
from gnuradio import analog, blocks, gr, sparls

source = analog.noise_source_c(analog.GR_GAUSSIAN, 1, seed=1)
head = blocks.head(gr.sizeof_gr_complex, 200_000)
channel = sparls.jakes_channel(100, num_paths=5, doppler=1e-4, noise_var=1e-3, seed=0)
estimator = sparls.estimator(sparls.AutoSparls(100))

flowgraph = gr.top_block()
flowgraph.connect(source, head, (estimator, 0))
flowgraph.connect(head, channel, (estimator, 1))
flowgraph.run()

true, found = channel.taps(), estimator.taps()
print("Delay   True  Found")
for delay in np.union1d(true.nonzero(), found.nonzero()):
    print(f"{delay:5}  {abs(true[delay]):.3f}  {abs(found[delay]):.3f}")
print(f"NMSE {20 * np.log10(np.linalg.norm(found - true) / np.linalg.norm(true)):.1f} dB")
