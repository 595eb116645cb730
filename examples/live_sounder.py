#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-3.0-or-later
"""Sound the channel between two free-running radios, with no offline step.

With no files, the radios are simulated: 5,000 samples of delay and a carrier offset of 0.002
cycles a sample. For a real radio, put its source and a head block in the place of ``received``.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from gnuradio import analog, blocks, gr, sparls

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("files", nargs="*", type=Path, metavar="REF RX", help="raw complex64 files")
parser.add_argument("--taps", type=int, default=64)
parser.add_argument("--max-delay", type=int, default=16384)
args = parser.parse_args()
if len(args.files) not in (0, 2) or not all(f.is_file() and f.stat().st_size for f in args.files):
    parser.error("REF and RX must be two files of samples")
try:
    sounder = sparls.sounder(args.taps, args.max_delay)
except ValueError as error:
    parser.error(str(error))

flowgraph, size = gr.top_block(), gr.sizeof_gr_complex
if args.files:
    reference, received = (blocks.file_source(size, str(file)) for file in args.files)
else:
    reference, received = blocks.head(size, 200_000), blocks.rotator_cc(2 * np.pi * 0.002)
    channel = sparls.jakes_channel(40, num_paths=4, doppler=1e-6, noise_var=1e-3, seed=0)
    source = analog.noise_source_c(analog.GR_GAUSSIAN, 1, seed=1)
    flowgraph.connect(source, reference, blocks.delay(size, 5000), channel, received)

before, after = blocks.vector_sink_c(), blocks.vector_sink_c()
flowgraph.connect(reference, (sounder, 0), after)
flowgraph.connect(received, (sounder, 1))
flowgraph.connect(received, before)
flowgraph.run()

status = sounder.status()
if not status["locked"]:
    sys.exit("The reference was not found in the received signal.")
error_power, received_power = (np.var(s.data()[len(s.data()) // 2 :]) for s in (after, before))
print(f"Residual {10 * np.log10(error_power / received_power):.1f} dB on the second half")
print(f"Carrier offset {status['frequency_offset']:.3e} cycles a sample")
print(f"Clock drift {status['clock_ppm']:.2f} ppm")
for path in sounder.filter.paths:
    print(f"Path at delay {status['delay'] + path.delay:.1f}: {10 * np.log10(path.power):.1f} dB")
