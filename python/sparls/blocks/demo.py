# SPDX-License-Identifier: GPL-3.0-or-later
"""The flowgraph of ``sparls demo``: a source, a channel and the estimator."""

import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from gnuradio import analog, blocks, gr

from ..taps_file import read_taps
from ._taps_sink import taps_sink


class Recording(NamedTuple):
    """The error stream, what each block published, and the time that the flowgraph took."""

    error: np.ndarray
    true: Any
    found: Any
    seconds: float


def run(channel: Any, estimator: Any, x: np.ndarray | None, count: int, seed: int) -> Recording:
    """Send ``count`` samples through the two blocks: ``x`` in a loop, or else white noise."""
    if x is None:  # GNU Radio takes a seed of 0 to mean the time of day
        source = analog.noise_source_c(analog.GR_GAUSSIAN, 1, seed % (2**31 - 1) + 1)
    else:
        source = blocks.vector_source_c(x, True)
    head, errors = blocks.head(gr.sizeof_gr_complex, count), blocks.vector_sink_c()
    flowgraph = gr.top_block()
    flowgraph.handle_sigint = False
    flowgraph.connect(source, head, (estimator, 0), errors)
    flowgraph.connect(head, channel, (estimator, 1))
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "true.npz"), Path(folder, "found.npz")
        sinks = [taps_sink(file) for file in files]
        flowgraph.msg_connect(channel, "taps", sinks[0], "taps")
        flowgraph.msg_connect(estimator, "taps", sinks[1], "taps")
        began = time.perf_counter()
        try:
            flowgraph.run()
            seconds = time.perf_counter() - began
        finally:
            flowgraph.stop()
            flowgraph.wait()
        for part in (channel, estimator, *sinks):
            if part.failure is not None:
                raise part.failure
        true, found = map(read_taps, files)
    return Recording(np.array(errors.data()), true, found, seconds)
