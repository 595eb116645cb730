# SPDX-License-Identifier: GPL-3.0-or-later
"""What the estimator block costs beside ``process``, on the standard links. Run it when idle.

The block sends a thousand messages a second to a subscriber. Both start from a fresh filter.
"""

import argparse
import statistics
import time
from collections.abc import Callable

import numpy as np
import pmt
from gnuradio import blocks, gr, pdu, sparls
from gnuradio.sparls.channels import LINKS, LinkSignals, draw_link
from machine import describe
from pages import DOCS, replace_section

PERIOD = 2_000_000  # the samples of a link, which repeat
NAMES = ["LTE EVA 70 Hz", "LTE ETU 300 Hz", "hilly terrain", "TV Brazil A", "DVB-T SFN"]
Clock = Callable[[], float]


def array_rate(link: LinkSignals, taps: int, periods: int, clock: Clock) -> float:
    """Samples a second of ``process``."""
    f, error = sparls.AutoSparls(taps), np.zeros_like(link.d)
    began = clock()
    for _ in range(periods):
        f.process(link.x, link.d, error)
    return periods * PERIOD / (clock() - began)


def block_rate(link: LinkSignals, taps: int, periods: int, clock: Clock, interval: int) -> float:
    """Samples a second of a whole flowgraph."""
    flowgraph, size = gr.top_block(), gr.sizeof_gr_complex
    block = sparls.estimator(sparls.AutoSparls(taps), interval)
    x, d = (blocks.vector_source_c(samples.tolist(), True) for samples in (link.x, link.d))
    flowgraph.connect(x, (block, 0), blocks.null_sink(size))
    flowgraph.connect(d, blocks.head(size, periods * PERIOD), (block, 1))
    flowgraph.msg_connect(block, "taps", pdu.pdu_filter(pmt.intern("none"), pmt.PMT_T), "pdus")
    began = clock()
    flowgraph.run()
    return periods * PERIOD / (clock() - began)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--links", nargs="+", choices=LINKS, default=NAMES)
    parser.add_argument("--periods", type=int, default=5, help="a run's length, in 2e6 samples")
    parser.add_argument("--rounds", type=int, default=5, help="interleaved runs of each kind")
    parser.add_argument("--cpu", action="store_true", help="count all threads' processor time")
    parser.add_argument("--write", action="store_true", help="put the table in docs/results.md")
    args = parser.parse_args()
    clock = time.process_time if args.cpu else time.perf_counter

    lines = ["| Link | `process`, MS/s | Block, MS/s | Ratio |", "| --- |" + " ---: |" * 3]
    print(*lines, sep="\n")
    for name in args.links:
        job, rounds = (
            (draw_link(name, 30, 0, PERIOD), LINKS[name].num_taps, args.periods, clock),
            [],
        )
        for _ in range(args.rounds):
            arrays = array_rate(*job)
            block = block_rate(*job, round(arrays / 1000))
            rounds.append([arrays / 1e6, block / 1e6, block / arrays])
        arrays, block, ratio = map(statistics.median, zip(*rounds, strict=True))
        lines.append(f"| {name} | {arrays:.1f} | {block:.1f} | {ratio:.2f} |")
        print(lines[-1], flush=True)
    if args.write:
        replace_section(DOCS / "results.md", "flowgraph", "\n".join([*lines, f"\n{describe()}."]))


if __name__ == "__main__":
    main()
