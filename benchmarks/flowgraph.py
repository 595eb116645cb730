# SPDX-License-Identifier: GPL-3.0-or-later
"""The estimator block's speed: beside ``process`` on the links, and on real recordings.

Every run starts from a fresh filter, and has a subscriber to its messages.
"""

import argparse
import statistics
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pmt
from entrants import yardstick_rate
from gnuradio import blocks, gr, pdu, sparls
from gnuradio.sparls.channels import LINKS, draw_link
from machine import describe
from pages import DOCS, replace_section

PERIOD = 2_000_000  # the samples of a run, or of a link that repeats
NAMES = ["LTE EVA 70 Hz", "LTE ETU 300 Hz", "hilly terrain", "TV Brazil A", "DVB-T SFN"]
# The reference, the received signal, the lengths to try, the delay of tap 0, and the CFO.
RECORDINGS = {
    "amplifier": ("tx.cf32", "rx.cf32", (32, 96), -8, 0),
    "usrp-qpsk": ("tx.cf32", "rx.cf32", (32, 96, 256), -16, 70.8e-6),
    "speaker-mic": ("test_lpb.wav", "test_mic.wav", (2048,), 2545, 0),
}
Clock = Callable[[], float]


class TimedEstimator(sparls.estimator):
    """Counts the processor time of its own thread, which bounds a flowgraph with cores to spare."""

    def on_start(self) -> None:
        super().on_start()
        self.seconds = -time.thread_time()

    def on_stop(self) -> None:
        self.seconds += time.thread_time()


def array_rate(x: np.ndarray, d: np.ndarray, taps: int, periods: int, clock: Clock) -> float:
    """Samples a second of ``process``."""
    f, error = sparls.AutoSparls(taps, dtype=d.dtype), np.ones_like(d)
    began = clock()
    for _ in range(periods):
        f.process(x, d, error)
    return periods * len(d) / (clock() - began)


def block_rates(
    x: np.ndarray, d: np.ndarray, taps: int, count: int, clock: Clock, interval: int
) -> tuple[float, float]:
    """Samples a second of a whole flowgraph, which loops x and d; and of the block's thread."""
    flowgraph, size = gr.top_block(), d.itemsize
    block = TimedEstimator(sparls.AutoSparls(taps, dtype=d.dtype), interval)
    source = blocks.vector_source_c if np.iscomplexobj(d) else blocks.vector_source_f
    flowgraph.connect(source(x.tolist(), True), (block, 0), blocks.null_sink(size))
    flowgraph.connect(source(d.tolist(), True), blocks.head(size, count), (block, 1))
    flowgraph.msg_connect(block, "taps", pdu.pdu_filter(pmt.intern("none"), pmt.PMT_T), "pdus")
    began = clock()
    flowgraph.run()
    return count / (clock() - began), count / block.seconds


def medians(rounds: list[list[float]]) -> Iterator[float]:
    return map(statistics.median, zip(*rounds, strict=True))


def links(args: argparse.Namespace) -> Iterator[str]:
    yield "| Link | `process`, MS/s | Flowgraph | Block's thread |\n| --- |" + " ---: |" * 3
    for name in args.links:
        link, rounds = draw_link(name, 30, 0, PERIOD), []
        job = link.x, link.d, LINKS[name].num_taps
        for _ in range(args.rounds):
            arrays = array_rate(*job, args.periods, args.clock)
            whole, own = block_rates(*job, args.periods * PERIOD, args.clock, round(arrays / 1000))
            rounds.append([arrays / 1e6, whole / arrays, own / arrays])
        yield "| {} | {:.1f} | {:.2f} | {:.2f} |".format(name, *medians(rounds))


def aligned(folder: Path, name: str) -> tuple[np.ndarray, np.ndarray]:
    *files, _, delay, offset = RECORDINGS[name]
    x, d = (np.asarray(sparls.read_capture(folder / name / file).samples) for file in files)
    if offset:
        d = (d * np.exp(-2j * np.pi * offset * np.arange(len(d)))).astype(d.dtype)
    x, d = x[max(-delay, 0) :], d[max(delay, 0) :]
    return x[: len(d)], d[: len(x)]


def recordings(args: argparse.Namespace) -> Iterator[str]:
    yield "| Recording | Taps | Flowgraph | Block's thread |\n| --- |" + " ---: |" * 3
    for name, taps in ((name, taps) for name, row in RECORDINGS.items() for taps in row[2]):
        x, d = aligned(args.recordings, name)
        rounds = []
        for _ in range(args.rounds):
            rates = block_rates(x, d, taps, PERIOD, args.clock, 16384)
            rounds.append(list(np.divide(rates, yardstick_rate(taps))))
        yield "| `{}` | {:,} | {:.1f} | {:.1f} |".format(name, taps, *medians(rounds))


def main() -> None:
    parts = {"links": links, "recordings": recordings}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--links", nargs="+", choices=LINKS, default=NAMES)
    parser.add_argument("--recordings", type=Path, help="the folder with the real recordings")
    parser.add_argument("--periods", type=int, default=5, help="a link's length, in 2e6 samples")
    parser.add_argument("--rounds", type=int, default=5, help="interleaved runs of each kind")
    parser.add_argument("--cpu", action="store_true", help="count all threads' processor time")
    parser.add_argument("--write", action="store_true", help="put the tables in docs/results.md")
    args = parser.parse_args()
    args.clock = time.process_time if args.cpu else time.perf_counter
    for name in args.only:
        if name == "recordings" and not args.recordings:
            continue
        lines = []
        for line in parts[name](args):
            lines.append(line)
            print(line, flush=True)
        if args.write:
            lines += [f"\n{describe()}."] * (name == "links")
            replace_section(DOCS / "results.md", f"flowgraph-{name}", "\n".join(lines))


if __name__ == "__main__":
    main()
