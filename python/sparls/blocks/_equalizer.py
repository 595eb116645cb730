# SPDX-License-Identifier: GPL-3.0-or-later
"""The decision-feedback equaliser as a block."""

import weakref
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np
import pmt
from gnuradio import blocks, gr
from numpy.typing import ArrayLike

from ..equalization import Equalizer
from .guard import WORK_DONE, Guarded
from .messages import TapsPort

# Symbols without a start tag before the user is told. Fewer also nag a radio that is just idle.
_PATIENCE = 1_000_000


def _points(constellation: Any) -> Any:
    if isinstance(constellation, Sequence | np.ndarray) and not isinstance(constellation, str):
        return constellation
    if not hasattr(constellation, "points") or constellation.dimensionality() != 1:
        raise ValueError(
            "constellation must be a one-dimensional constellation object, such as "
            f"digital.constellation_qpsk(), or a list of points; got {type(constellation).__name__}"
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
    zero before the first one.

    Parameters
    ----------
    num_taps : int
        How many samples a path may lie before or after the tag.
    sps : int
        Samples a symbol: 1 or 2.
    constellation : digital.constellation or list of points
    adapt_after_training : bool
        False holds the channel from one training to the next, and follows only the carrier.
    training_sequence : array_like
        The symbols, 8 or more, that each tag announces.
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
        if not (isinstance(training_start_tag, str) and training_start_tag):
            raise ValueError(f"training_start_tag must be a tag's key, got {training_start_tag!r}")
        points = _points(constellation)
        core = Equalizer(num_taps, sps, points, training_sequence, adapt_after_training)
        stream = gr.io_signature(1, 1, gr.sizeof_gr_complex)
        super().__init__("sparls_equalizer", stream, stream)
        # Python cannot ask whether a block's input has ended, but it can ask a block of its own.
        # Without that, the symbols held back at the end of a stream would be lost.
        inlet = blocks.copy(gr.sizeof_gr_complex)
        worker = _Worker(core, training_start_tag, taps_interval, inlet)
        self.message_port_register_hier_out("taps")
        self.connect(self, inlet, worker.gateway, self)
        self.msg_connect(worker.gateway, "taps", self, "taps")
        self._inlet, self._worker = inlet, worker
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
        self._inlet.set_max_noutput_items(count)
        self._worker.set_max_noutput_items(count)

    def to_basic_block(self) -> Any:
        """Called by ``connect``: the worker must live as long as the flowgraph."""
        if "_worker" in vars(self):
            self._worker.to_basic_block()
        return self._impl.to_basic_block()


class _Worker(Guarded, gr.basic_block):
    """Feeds an `Equalizer`, and hands on its symbols and the tags that go with them."""

    def __init__(self, core: Equalizer, key: str, taps_interval: int, inlet: Any) -> None:
        super().__init__("sparls_equalizer", [np.complex64], [np.complex64])
        self._core, self._key, self._inlet = core, pmt.intern(key), inlet
        self.latest = core.taps
        self._port = TapsPort(self, taps_interval, len(self.latest))
        self._tag_expected = True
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

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        return [int(self._hungry and not self._inlet.detail().done())]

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
        first, starts = self.nitems_read(0), []
        for tag in sorted(self.get_tags_in_window(0, 0, len(samples)), key=lambda t: t.offset):
            self._tags.append(((self._taken + tag.offset - first) // self._core.sps, tag))
            if pmt.eq(tag.key, self._key):
                starts.append(tag.offset - first)
        self._core.push(samples, starts)
        self._taken += len(samples)
        self._hungry = False
        # The inlet may have written more since the scheduler measured this input: look once more.
        self._ended, self._ending = self._ending, self._inlet.detail().done()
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
