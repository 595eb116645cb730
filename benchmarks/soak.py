# SPDX-License-Identifier: GPL-3.0-or-later
"""Run the estimator block on a fading channel for a long time, and watch its NMSE and memory.

The exit status is 0 if the last tenth's NMSE is within 1 dB of the first's, and memory is flat.
"""

import argparse
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from gnuradio import analog, blocks, gr, sparls
from gnuradio.sparls.filters import ALGORITHMS, make_filter
from pages import DOCS, replace_section

PARTS = 10
NUM_TAPS, NUM_PATHS, DOPPLER, NOISE_VAR = 100, 5, 1e-4, 1e-3
INTERVAL = 16384  # samples between the snapshots that are scored
NMSE_LIMIT_DB, GROWTH_LIMIT = 1.0, 1.05


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=float, default=1e9)
    parser.add_argument("--algorithm", choices=list(ALGORITHMS), default="auto")
    parser.add_argument("--write", action="store_true", help="put the figures in docs/results.md")
    args = parser.parse_args()
    if not PARTS * INTERVAL <= args.samples < np.inf:
        parser.error(f"--samples must be at least {PARTS * INTERVAL}")
    samples = int(args.samples)

    f = make_filter(args.algorithm, NUM_TAPS, input_power=1, noise_var=NOISE_VAR)
    channel = sparls.jakes_channel(NUM_TAPS, NUM_PATHS, DOPPLER, NOISE_VAR, 0, INTERVAL)
    estimator, head = sparls.estimator(f, INTERVAL), blocks.head(gr.sizeof_gr_complex, samples)
    flowgraph = gr.top_block()
    flowgraph.connect(analog.noise_source_c(analog.GR_GAUSSIAN, 1, 1), head, (estimator, 0))
    flowgraph.connect(head, channel, (estimator, 1))
    flowgraph.connect(estimator, blocks.null_sink(gr.sizeof_gr_complex))

    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "true.npz"), Path(folder, "found.npz")
        for block, file in zip((channel, estimator), files, strict=True):
            flowgraph.msg_connect(block, "taps", sparls.taps_sink(file), "taps")
        memory: list[float] = []
        began = time.perf_counter()
        flowgraph.start()
        try:
            while len(memory) < PARTS and not (estimator.failure or channel.failure):
                time.sleep(0.05)
                if estimator.nitems_read(0) * PARTS >= (len(memory) + 1) * samples:
                    memory.append(peak_megabytes())
                    print(f"\r{100 * len(memory) // PARTS}%", end="", file=sys.stderr, flush=True)
        except KeyboardInterrupt:
            flowgraph.stop()
        flowgraph.wait()
        seconds = time.perf_counter() - began
        if len(memory) < PARTS:
            sys.exit("\nthe run ended early")
        true, found = (np.array_split(sparls.read_taps(file).taps, PARTS) for file in files)

    nmse = [
        20 * np.log10(np.linalg.norm(b - a) / np.linalg.norm(a))
        for a, b in zip(true, found, strict=True)
    ]
    text = (
        f"Over {samples:,} samples the NMSE goes from {nmse[0]:.1f} dB in the first tenth to "
        f"{nmse[-1]:.1f} in the last, and peak memory from {memory[0]:.0f} to {memory[-1]:.0f} MiB."
    )
    print(f"\r{text}\nIt took {seconds:.0f} s.")
    if args.write:
        replace_section(DOCS / "results.md", "soak", text)
    passed = abs(nmse[-1] - nmse[0]) <= NMSE_LIMIT_DB and memory[-1] <= GROWTH_LIMIT * memory[0]
    print("Passed" if passed else "Failed")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
