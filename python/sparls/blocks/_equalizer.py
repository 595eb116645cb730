# SPDX-License-Identifier: GPL-3.0-or-later
"""The decision-feedback equaliser as a block."""

import threading
import weakref
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np
import pmt
from gnuradio import gr
from numpy.typing import ArrayLike

from ..equalization import Equalizer
from .guard import WORK_DONE, Guarded
from .messages import TapsPort

# Symbols without a start tag before the user is told. Fewer also nag a radio that is just idle.
_PATIENCE = 1_000_000
# Seconds that the block waits for samples in one call. Less answers stop() sooner, and polls more.
_WAIT_SECONDS = 0.02


def _points(constellation: Any) -> Any:
    if isinstance(constellation, Sequence | np.ndarray) and not isinstance(constellation, str):
        return constellation
    if not hasattr(constellation, "points") or constellation.dimensionality() != 1:
        raise ValueError(
            "constellation must be a one-dimensional constellation object, such as "
            "digital.constellation_qpsk(), or a list of points. In place of an adaptive algorithm, "
            f"give the constellation that it was made from; got {type(constellation).__name__}"
        )
    return constellation.points()


def _dismantle(outer: Any, inner: Any) -> None:
    """A message output makes a hierarchical block own itself, so its buffers would never go."""
    outer.primitive_msg_disconnect(inner.to_basic_block(), "taps", outer.to_basic_block(), "taps")
    outer.disconnect_all()


class equalizer(gr.hier_block2):
    """Equalise a sparse multipath channel: samples in, one value for each symbol out.

    The arguments stand in the order of ``digital.linear_equalizer``, with the constellation in
    place of its algorithm. As there, a training sequence comes out at its tag, and the output is
    zero before the first one. With no training sequence, or no tag's key, it equalises blind.

    Parameters
    ----------
    num_taps : int
        How many samples a path may lie before or after the tag.
    sps : int
        Samples a symbol.
    constellation : digital.constellation or list of points
    adapt_after_training : bool
        False holds the channel from one training to the next, and follows only the carrier.
    training_sequence : array_like
        The symbols, 8 or more and at any scale, that each tag announces.
    training_start_tag : str
        The key of that tag.
    taps_interval : int
        Symbols between messages with the channel estimate on port ``taps``. 0 sends none.
    """

    def __init__(
        self,
        num_taps: int,
        sps: int,
        constellation: Any,
        adapt_after_training: bool = True,
        training_sequence: ArrayLike = (),
        training_start_tag: str = "corr_est",
        taps_interval: int = 1024,
    ) -> None:
        if not isinstance(training_start_tag, str):
            raise ValueError(f"training_start_tag must be a tag's key, got {training_start_tag!r}")
        training = training_sequence if training_start_tag else ()
        core = Equalizer(num_taps, sps, _points(constellation), training, adapt_after_training)
        stream = gr.io_signature(1, 1, gr.sizeof_gr_complex)
        super().__init__("sparls_equalizer", stream, stream)
        monitor = _InputMonitor()
        worker = _Worker(core, training_start_tag, taps_interval, monitor)
        self.message_port_register_hier_out("taps")
        self.connect(self, worker.gateway, self)
        self.connect(self, monitor.gateway)
        self.msg_connect(worker.gateway, "taps", self, "taps")
        self._monitor, self._worker = monitor, worker
        weakref.finalize(worker, _dismantle, self._impl, worker.gateway).atexit = False

    def taps(self) -> np.ndarray:
        """The latest estimate of the channel, with the tag in the middle. Safe from any thread."""
        return self._worker.latest.copy()

    @property
    def failure(self) -> Exception | None:
        """The exception that ended the flowgraph, if this block raised one."""
        return self._worker.failure

    def set_max_noutput_items(self, count: int) -> None:
        """As on the stock block: the most symbols that one call may put out."""
        self._worker.set_max_noutput_items(count)

    def to_basic_block(self) -> Any:
        """Called by ``connect``: the inner blocks must live as long as the flowgraph."""
        if "_worker" in vars(self):
            self._worker.to_basic_block()
            self._monitor.to_basic_block()
        return self._impl.to_basic_block()


class _InputMonitor(Guarded, gr.sync_block):
    """Tells the worker when samples have come, and when they have ended.

    A Python block cannot ask whether its input has ended, and the scheduler stops one that waits
    for input, so the symbols held back would be lost. This block is stopped in the worker's place.
    """

    def __init__(self) -> None:
        super().__init__("sparls_equalizer_input", [np.complex64], None)
        self.news = threading.Event()
        self.ended = self.dismissed = False

    def on_start(self) -> None:
        self.ended = self.dismissed = False

    def on_stop(self) -> None:
        self.ended = True
        self.news.set()

    def work(self, inputs: Sequence[np.ndarray], outputs: Sequence[np.ndarray]) -> int:
        self.news.set()
        return WORK_DONE if self.dismissed else len(inputs[0])


class _Worker(Guarded, gr.basic_block):
    """Feeds an `Equalizer`, and hands on its symbols and the tags that go with them."""

    def __init__(
        self, core: Equalizer, key: str, taps_interval: int, monitor: _InputMonitor
    ) -> None:
        super().__init__("sparls_equalizer", [np.complex64], [np.complex64])
        self._core, self._key, self._monitor = core, pmt.intern(key), monitor
        self.latest = core.taps
        self._port = TapsPort(self, taps_interval, len(self.latest))
        self._tag_expected = not core.blind
        self.set_relative_rate(1, core.sps)
        self.set_tag_propagation_policy(gr.TPP_DONT)
        self._begin()

    def _begin(self) -> None:
        self._core.reset()
        self._ready = np.zeros(0, np.complex64)
        self._tags: deque[tuple[int, Any]] = deque()  # with the symbol that each belongs to
        self._taken = self._given = 0
        self._hungry, self._ending, self._ended = True, False, False

    def on_start(self) -> None:
        if self._ended:
            self._begin()
        self._ending = False

    def on_stop(self) -> None:
        self._monitor.dismissed = True  # or it would keep the blocks upstream running

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        return [0]

    def general_work(self, inputs: Sequence[np.ndarray], outputs: Sequence[np.ndarray]) -> int:
        if self._hungry:
            self._take(inputs[0])
        out, count = outputs[0][: self._port.room()], 0
        while count < len(out) and (len(self._ready) or self._refill()):
            part = self._ready[: len(out) - count]
            out[count : count + len(part)] = part
            self._ready = self._ready[len(part) :]
            count += len(part)

        while self._tags and self._tags[0][0] < self._given + count:
            symbol, tag = self._tags.popleft()
            offset = self.nitems_written(0) + symbol - self._given
            self.add_item_tag(0, offset, tag.key, tag.value, tag.srcid)
        self._given += count
        self.latest = self._core.taps
        return WORK_DONE if self._ended and self._hungry and not count else count

    def _take(self, samples: np.ndarray) -> None:
        if not (len(samples) or self._monitor.ended):
            self._monitor.news.wait(_WAIT_SECONDS)
            self._monitor.news.clear()
        first, starts = self.nitems_read(0), []
        for tag in sorted(self.get_tags_in_window(0, 0, len(samples)), key=lambda t: t.offset):
            self._tags.append(((self._taken + tag.offset - first) // self._core.sps, tag))
            if pmt.eq(tag.key, self._key):
                starts.append(tag.offset - first)
        self._core.push(samples, starts)
        self._taken += len(samples)
        self._hungry = False
        # More may have come since the scheduler measured this input: look once more.
        self._ended, self._ending = self._ending, self._monitor.ended
        self.consume_each(len(samples))

        self._tag_expected &= not starts
        if self._tag_expected and (self._ended or self._taken > _PATIENCE * self._core.sps):
            self._tag_expected = False
            self.logger.warn(f"no `{self._key}` tag has come, so the output is zero")

    def _refill(self) -> bool:
        self._ready = self._core.pull(self._ended)
        self._hungry = not len(self._ready)
        stops = self._port.stops(len(self._ready))
        if len(stops):
            fields = {name: np.full(len(stops), v) for name, v in self._core.status().items()}
            self._port.publish(stops, np.tile(self._core.taps, (len(stops), 1)), fields)
        self._port.offset += len(self._ready)
        return not self._hungry
