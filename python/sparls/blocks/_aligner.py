# SPDX-License-Identifier: GPL-3.0-or-later
"""The block that lines up two live streams."""

from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np
import pmt
from gnuradio import gr
from numpy.typing import DTypeLike

from ..checks import sample_type, whole
from ..sync.acquisition import MAX_DELAY
from ..sync.delay_tracker import DelayTracker
from .guard import Guarded
from .no_match import NoMatchWarning

DELAY_TAG = "bulk_delay"


class aligner(Guarded, gr.sync_block):
    """Find the bulk delay from x to d, of either sign, and hold back the stream that is ahead.

    Inputs and outputs are x and d. The outputs suit an estimator of ``num_taps`` taps: the paths
    fall inside its window. A carrier offset of up to 5% of the sample rate does not hide the delay,
    and is left in d. The streams pass unchanged until they are seen to match. The block goes on
    watching, and moves again if samples are lost. Each move is logged, and tagged ``bulk_delay``
    on both outputs, which suits the estimator's ``reset_tag``.

    Parameters
    ----------
    num_taps
        The length of the estimator that follows.
    max_delay
        The longest delay searched, either way, in samples.
    dtype
        complex64 or float32.
    """

    def __init__(
        self, num_taps: int, max_delay: int = 16384, *, dtype: DTypeLike = np.complex64
    ) -> None:
        num_taps = whole(1, MAX_DELAY)("num_taps", num_taps)
        max_delay = whole(1, MAX_DELAY)("max_delay", max_delay)
        dtype = sample_type(dtype)
        super().__init__("sparls_aligner", [dtype] * 2, [dtype] * 2)
        self.use_large_chunks(2)
        self._tracker = DelayTracker(num_taps, max_delay, dtype)
        self._no_match = NoMatchWarning(self.logger, max_delay)
        self._count = 0
        self._moved: Any = None  # the new delay, to be tagged on the next sample
        # For each port, the tags whose samples are still held back, with those samples' counts.
        self._waiting: list[deque[tuple[int, Any]]] = [deque(), deque()]

    def delay(self) -> int | None:
        """The delay of tap 0 in samples, as ``sparls estimate`` reports it; None before a match."""
        return self._tracker.delay

    def work(self, inputs: Sequence[np.ndarray], outputs: Sequence[np.ndarray]) -> int:
        tracker, (x, d), n, moved = self._tracker, inputs, 0, False
        lags = tracker.lags
        while n < len(x) and not moved:
            count = tracker.push(x[n:], d[n:])
            for port in (0, 1):
                outputs[port][n : n + count] = tracker.aligned(port, count)
            n += count
            moved = tracker.check()
        for port in (0, 1) if self.running else ():  # asking a direct call for tags would crash
            self._forward_tags(port, n, lags[port])
        self._count += n
        self._moved = pmt.from_long(tracker.delay) if moved else None
        if moved:
            self.logger.info(f"tap 0 is at a delay of {tracker.delay} from sample {self._count} on")
        self._no_match.check(self._count, tracker.delay is not None)
        return n

    def on_stop(self) -> None:
        self._no_match.check(self._count, self.delay() is not None, ended=True)

    def _forward_tags(self, port: int, n: int, lag: int) -> None:
        gateway, waiting = self.gateway, self._waiting[port]
        read, written = gateway.nitems_read(port), gateway.nitems_written(port)
        if self._moved is not None:
            gateway.add_item_tag(port, written, pmt.intern(DELAY_TAG), self._moved)
        tags = gateway.get_tags_in_window(port, 0, n)
        waiting.extend((self._count + tag.offset - read, tag) for tag in tags)
        first = self._count - lag
        while waiting and waiting[0][0] < first + n:
            count, tag = waiting.popleft()
            gateway.add_item_tag(
                port, written + max(0, count - first), tag.key, tag.value, tag.srcid
            )
