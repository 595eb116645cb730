#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-3.0-or-later
"""Sound a 2 x 2 channel: both antennas transmit at once, and each receiver has one estimator."""

import numpy as np
from gnuradio import analog, blocks, gr, sparls

NUM_TAPS = 100
flowgraph = gr.top_block()

transmitters = [blocks.head(gr.sizeof_gr_complex, 100_000) for _ in range(2)]
for seed, transmitter in enumerate(transmitters, start=1):
    flowgraph.connect(analog.noise_source_c(analog.GR_GAUSSIAN, 1, seed), transmitter)

receivers = []
for rx in range(2):
    antenna = blocks.add_cc()
    estimator = sparls.estimator(sparls.AutoSparls(NUM_TAPS, num_inputs=2))
    links = [sparls.jakes_channel(NUM_TAPS, 4, 1e-5, 1e-3, seed=2 * rx + tx) for tx in range(2)]
    for tx, transmitter in enumerate(transmitters):
        flowgraph.connect(transmitter, links[tx], (antenna, tx))
        flowgraph.connect(transmitter, (estimator, tx))
    flowgraph.connect(antenna, (estimator, 2))
    receivers.append((links, estimator))

flowgraph.run()

for rx, (links, estimator) in enumerate(receivers):
    for tx, found in enumerate(estimator.taps()):
        true = links[tx].taps()
        nmse_db = 20 * np.log10(np.linalg.norm(found - true) / np.linalg.norm(true))
        delays = np.flatnonzero(np.abs(found) > 0.01)
        print(f"TX {tx} to RX {rx}: NMSE {nmse_db:.1f} dB, paths above -40 dB at {delays}")
