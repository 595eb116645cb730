# SPDX-License-Identifier: GPL-3.0-or-later
"""``sparls demo``: noise through a sparse fading channel into the estimator, in GNU Radio."""

import argparse
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..filters import ALGORITHMS, make_filter
from ..taps_file import read_taps

# Points on the learning curves, and the fewest samples that give a second half to score.
SNAPSHOTS, MIN_SAMPLES = 200, 100


@dataclass(frozen=True)
class Outcome:
    """A run: the error stream, both sets of taps at ``offsets``, and the time it took."""

    error: np.ndarray
    offsets: np.ndarray
    true: np.ndarray
    found: np.ndarray
    seconds: float

    def nmse(self, rows: slice | int) -> float:
        """The NMSE over some of the snapshots."""
        true = self.true[rows]
        return float(np.sum(np.abs(self.found[rows] - true) ** 2) / np.sum(np.abs(true) ** 2))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    parser.formatter_class = argparse.ArgumentDefaultsHelpFormatter
    add = parser.add_argument
    add("--algorithm", choices=list(ALGORITHMS), default="auto", help="the adaptive filter")
    add("--taps", type=int, default=100, help="the length of the channel and of the filter")
    add("--paths", type=int, default=5, help="how many taps of the channel are not zero")
    add("--doppler", type=float, default=1e-4, help="in cycles a sample")
    add("--noise-var", type=float, default=1e-3, help="the noise power; the signal's is 1")
    add("--samples", type=int, default=200_000, help="the length of the run")
    add("--seed", type=int, default=0, help="fixes the signal, the channel and the noise")
    add("--out", type=Path, default=Path("demo.png"), help="the picture, or a folder for it")


def run(args: argparse.Namespace) -> int:
    """Run the flowgraph, print its figures and save the picture."""
    from .demo_picture import picture_path, save_picture

    if args.samples < MIN_SAMPLES:
        raise ValueError(f"--samples must be at least {MIN_SAMPLES}, got {args.samples}")
    picture = picture_path(args.out)
    outcome = run_flowgraph(args)
    nmse_db = 10 * np.log10(outcome.nmse(slice(len(outcome.offsets) // 2, None)))
    name = ALGORITHMS[args.algorithm].__name__
    title = (
        f"{name}: {args.paths} paths among {args.taps} taps, "
        f"Doppler {args.doppler:g}, noise {args.noise_var:g}"
    )
    print(title)
    print(f"NMSE        {nmse_db:.1f} dB on the second half")
    print(f"Throughput  {args.samples / outcome.seconds / 1e6:.3g} MS/s, simulation included")
    picture.parent.mkdir(parents=True, exist_ok=True)
    save_picture(picture, outcome, title, args.noise_var)
    print(f"Picture     {picture}")
    return 0


def run_flowgraph(args: argparse.Namespace) -> Outcome:
    """Source, channel and estimator in the scheduler, with both sets of taps recorded."""
    from ..blocks import (
        estimator,
        jakes_channel,
        taps_sink,
    )  # first, as it explains what is missing

    from gnuradio import analog, blocks, gr  # isort: skip

    interval = max(1, args.samples // SNAPSHOTS)
    channel = jakes_channel(
        args.taps, args.paths, args.doppler, args.noise_var, args.seed, interval
    )
    f = make_filter(args.algorithm, args.taps, input_power=1, noise_var=args.noise_var or 1e-9)
    block, errors = estimator(f, interval), blocks.vector_sink_c()
    # GNU Radio takes a seed of 0 to mean the time of day.
    source = analog.noise_source_c(analog.GR_GAUSSIAN, 1, args.seed % (2**31 - 1) + 1)
    head = blocks.head(gr.sizeof_gr_complex, args.samples)
    flowgraph = gr.top_block()
    flowgraph.handle_sigint = False
    flowgraph.connect(source, head, (block, 0), errors)
    flowgraph.connect(head, channel, (block, 1))
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "true.npz"), Path(folder, "found.npz")
        sinks = [taps_sink(file) for file in files]
        flowgraph.msg_connect(channel, "taps", sinks[0], "taps")
        flowgraph.msg_connect(block, "taps", sinks[1], "taps")
        began = time.perf_counter()
        try:
            flowgraph.run()
            seconds = time.perf_counter() - began
        finally:
            flowgraph.stop()
            flowgraph.wait()
        for part in (channel, block, *sinks):
            if part.failure is not None:
                raise part.failure
        true, found = map(read_taps, files)
    return Outcome(np.array(errors.data()), found.offsets, true.taps, found.taps, seconds)
