# SPDX-License-Identifier: GPL-3.0-or-later
"""Receive a QPSK burst through four paths spread over 40 symbols, with 64 training symbols."""

import numpy as np
from gnuradio import blocks, channels, digital, gr, sparls

GAP, TRAINING, DATA = 300, 64, 5000  # symbols
SNR_DB = 20

rng = np.random.default_rng(0)
constellation = digital.constellation_qpsk()
points = np.array(constellation.points())
burst = rng.choice(points, TRAINING + DATA)
paths = np.zeros(41, complex)
paths[[0, 11, 26, 40]] = 0.4, 0.75j, -0.4 + 0.1j, 0.3 - 0.1j
noise_voltage = abs(points[0]) * np.linalg.norm(paths) * 10 ** (-SNR_DB / 20)

source = blocks.vector_source_c(np.pad(burst, (GAP, 4 * GAP)))
channel = channels.channel_model(noise_voltage, frequency_offset=2e-4, taps=paths)
correlator = digital.corr_est_cc(burst[:TRAINING], 1, 1, 0.3)  # tags the strongest path
equalizer = sparls.equalizer(48, 1, constellation, True, burst[:TRAINING], "corr_est")
sink = blocks.vector_sink_c()
flowgraph = gr.top_block()
flowgraph.connect(source, channel, correlator, equalizer, sink)
flowgraph.run()

start = min(tag.offset for tag in sink.tags() if str(tag.key) == "corr_est")
received = np.array(sink.data())[start + TRAINING :][:DATA]
decided = points[np.abs(received[:, None] - points).argmin(axis=1)]
error_power = np.mean(np.abs(received - burst[TRAINING:]) ** 2) / abs(points[0]) ** 2
print(f"symbol errors: {np.count_nonzero(decided != burst[TRAINING:])} of {len(decided)}")
print(f"SNR after the equaliser: {-10 * np.log10(error_power):.1f} dB")
