# SPDX-License-Identifier: GPL-3.0-or-later
"""What the estimator block costs, on the speed workload. Run it on an idle machine.

It compares the block with ``process`` on arrays, and two estimators in one flowgraph with one in
each of two processes. Every block sends its messages, at the default interval, to a subscriber.
"""

import argparse
import multiprocessing
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from threading import Barrier

import numpy as np
import pmt
from gnuradio import blocks, gr, pdu, sparls
from gnuradio.sparls.filters import AdaptiveFilter
from machine import describe
from pages import DOCS, replace_section
from workload import RESIDUAL_LIMIT_DB, SIZES, Workload, make_workload

PERIOD = 1 << 16  # the samples of the workload, which repeats
FILTERS = {"auto": "AutoSparls", "sparls": "Sparls"}


def warm_filter(algorithm: str, load: Workload) -> AdaptiveFilter:
    """A filter that has converged on the workload."""
    if algorithm == "auto":
        f = sparls.AutoSparls(len(load.taps))
    else:
        f = sparls.Sparls(len(load.taps), **load.sparls_parameters)
    f.process(load.x, load.d)
    return f


def check(load: Workload, error: np.ndarray) -> None:
    """Refuse a speed that was bought with accuracy."""
    if (excess := load.residual_db(error)) > RESIDUAL_LIMIT_DB:
        raise RuntimeError(f"the residual is {excess:.1f} dB above the noise")


def array_rate(algorithm: str, load: Workload, periods: int) -> float:
    """Samples a second of ``process``."""
    f, error = warm_filter(algorithm, load), np.empty_like(load.d)
    began = time.perf_counter()
    for _ in range(periods):
        f.process(load.x, load.d, error)
    seconds = time.perf_counter() - began
    check(load, error)
    return periods * PERIOD / seconds


def flowgraph_rate(
    algorithm: str, load: Workload, periods: int, count: int = 1, ready: Barrier | None = None
) -> float:
    """Samples a second, summed over ``count`` estimators that share nothing but the flowgraph."""
    flowgraph, size, tails = gr.top_block(), gr.sizeof_gr_complex, []
    for _ in range(count):
        block, tail = sparls.estimator(warm_filter(algorithm, load)), blocks.vector_sink_c()
        x, d = (blocks.vector_source_c(samples.tolist(), True) for samples in (load.x, load.d))
        flowgraph.connect(x, (block, 0))
        flowgraph.connect(d, blocks.head(size, periods * PERIOD), (block, 1))
        flowgraph.connect(block, blocks.skiphead(size, periods * PERIOD - 4096), tail)
        flowgraph.msg_connect(block, "taps", pdu.pdu_filter(pmt.intern("none"), pmt.PMT_T), "pdus")
        tails.append(tail)
    if ready is not None:
        ready.wait()
    began = time.perf_counter()
    flowgraph.run()
    seconds = time.perf_counter() - began
    for tail in tails:
        check(load, np.array(tail.data()))
    return count * periods * PERIOD / seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--taps", type=int, nargs="+", choices=dict(SIZES), default=[100, 1024])
    parser.add_argument("--algorithm", nargs="+", choices=FILTERS, default=list(FILTERS))
    parser.add_argument("--seconds", type=float, default=1.0, help="the length of one run")
    parser.add_argument("--rounds", type=int, default=5, help="interleaved runs of each kind")
    parser.add_argument("--update-docs", action="store_true", help="rewrite docs/blocks.md")
    args = parser.parse_args()

    lines = [
        "| Filter | Taps | `process` | Block | Ratio | Two processes | One flowgraph | Ratio |",
        "| --- |" + " ---: |" * 7,
    ]
    print(*lines, sep="\n")
    context = multiprocessing.get_context("spawn")
    with context.Manager() as manager, ProcessPoolExecutor(2, context) as pool:
        ready = manager.Barrier(2)
        for algorithm in args.algorithm:
            for taps in args.taps:
                load = make_workload(taps, dict(SIZES)[taps], PERIOD)
                periods = max(1, round(args.seconds * array_rate(algorithm, load, 4) / PERIOD))
                job, rounds = (algorithm, load, periods), []
                for _ in range(args.rounds):
                    arrays, block = array_rate(*job), flowgraph_rate(*job)
                    pair = [pool.submit(flowgraph_rate, *job, 1, ready) for _ in range(2)]
                    apart = sum(future.result() for future in pair)
                    together = flowgraph_rate(*job, 2)
                    rates = [rate / 1e6 for rate in (arrays, block, apart, together)]
                    rounds.append([*rates[:2], block / arrays, *rates[2:], together / apart])
                cells = (f"{statistics.median(column):.2f}" for column in zip(*rounds, strict=True))
                lines.append(f"| `{FILTERS[algorithm]}` | {taps} | {' | '.join(cells)} |")
                print(lines[-1], flush=True)
    if args.update_docs:
        replace_section(DOCS / "blocks.md", "flowgraph", "\n".join([*lines, f"\n{describe()}."]))


if __name__ == "__main__":
    main()
