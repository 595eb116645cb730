# SPDX-License-Identifier: GPL-3.0-or-later
"""The flowgraph of ``sparls estimate``: aligned arrays in, the estimator block, its error out."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from queue import SimpleQueue

import numpy as np
from gnuradio import gr

from ..blocks import estimator
from ..filters import AdaptiveFilter


class _Source(gr.sync_block):
    """Send each pair of arrays that is put in `pairs`. None ends the stream."""

    def __init__(self, dtype: np.dtype) -> None:
        super().__init__("sparls_array_source", None, [dtype, dtype])
        self.pairs: SimpleQueue[Sequence[np.ndarray] | None] = SimpleQueue()
        self._rest: Sequence[np.ndarray] | None = None

    def work(self, _: object, outputs: Sequence[np.ndarray]) -> int:
        pair = self._rest or self.pairs.get()
        if pair is None:
            return -1
        count = min(len(pair[0]), len(outputs[0]))
        for port, values in zip(outputs, pair, strict=True):
            port[:count] = values[:count]
        self._rest = [values[count:] for values in pair] if count < len(pair[0]) else None
        return count


class _Sink(gr.sync_block):
    """Put what arrives in `pieces`, and None at the end of the stream."""

    def __init__(self, dtype: np.dtype) -> None:
        super().__init__("sparls_array_sink", [dtype], None)
        self.pieces: SimpleQueue[np.ndarray | None] = SimpleQueue()

    def work(self, inputs: Sequence[np.ndarray], _: object) -> int:
        self.pieces.put(inputs[0].copy())
        return len(inputs[0])

    def stop(self) -> bool:
        self.pieces.put(None)
        return True


@contextmanager
def block(f: AdaptiveFilter) -> Iterator[Callable[[np.ndarray, np.ndarray], np.ndarray]]:
    """Start a flowgraph around a filter, and give a function that acts like its ``process``.

    Between calls the block has no samples, so the caller may use the filter.
    """
    source, middle, sink = _Source(f.dtype), estimator(f, taps_interval=0), _Sink(f.dtype)
    flowgraph = gr.top_block()
    flowgraph.connect((source, 0), (middle, 0), sink)
    flowgraph.connect((source, 1), (middle, 1))

    def process(x: np.ndarray, d: np.ndarray) -> np.ndarray:
        error, done = np.empty_like(d), 0
        if len(d):
            source.pairs.put((x, d))
        while done < len(d):
            piece = sink.pieces.get()
            if piece is None:
                raise middle.failure or OSError("the flowgraph stopped before the last sample")
            error[done : done + len(piece)] = piece
            done += len(piece)
        return error

    try:
        flowgraph.start()
    except RuntimeError:  # GNU Radio cannot make its buffers, as without a home folder.
        yield f.process
        return
    try:
        yield process
    finally:
        source.pairs.put(None)
        flowgraph.stop()
        flowgraph.wait()
