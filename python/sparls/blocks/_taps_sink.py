# SPDX-License-Identifier: GPL-3.0-or-later
"""The block that records ``taps`` messages."""

import os
import weakref
from typing import Any

from gnuradio import gr

from ..taps_file import TapsWriter
from .guard import Guarded
from .messages import TAPS, read_taps_message, recorders


class taps_sink(Guarded, gr.basic_block):
    """Record the messages on port ``taps`` in the ``taps.npz`` form of ``sparls estimate``.

    Snapshots wait on disk, and ``path`` is written, in one step, whenever the flowgraph stops.
    This module's blocks wait for a sink that falls behind, so its queue stays short too.

    Parameters
    ----------
    path
        The file to write.
    delay_samples, sample_rate
        Stored with the taps: the delay of tap 0, and samples a second if known.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        delay_samples: float = 0,
        sample_rate: float | None = None,
    ) -> None:
        self._writer = TapsWriter(path, delay_samples=delay_samples, sample_rate=sample_rate)
        weakref.finalize(self, self._writer.discard)
        super().__init__("sparls_taps_sink", None, None)
        self._receive = self.listen("taps", self._record)
        self._written = 0
        recorders.add(self)

    def _record(self, message: Any) -> None:
        if self.failure is None:
            taps, offset = read_taps_message(message)
            self._writer.append(taps, self._writer.count if offset is None else offset)

    def on_stop(self) -> None:
        # The scheduler may end this block with its publisher's last messages still queued.
        for _ in range(self.nmsgs(TAPS)):
            self._receive(self.delete_head_nowait(TAPS))
        if self._writer.count > self._written:
            self._writer.flush()
            self._written = self._writer.count
        elif not self._written:
            self.logger.warn(f"no taps arrived, so {self._writer.path} was not written")
