# SPDX-License-Identifier: GPL-3.0-or-later
"""The viewer's block. It keeps the latest messages unread, and a Qt timer draws one of them."""

import time
import weakref
from collections import deque
from typing import Any

import numpy as np
import pmt
from gnuradio import gr

from ... import checks
from ..guard import Guarded
from .frame import latest_pair, read_frame

FRAME_SECONDS = 0.1  # the shortest time between frames
BUSY_SHARE = 0.05  # of the time that drawing may hold the GIL: frames against other blocks' speed
_GATHER_SECONDS = 0.01  # messages pile up for this long, since one at a time they cost far more
# What each port keeps, in messages and in taps. The truth may be a whole stream buffer ahead.
_KEPT_MESSAGES, _KEPT_TAPS = {"taps": 64, "truth": 4096}, 1 << 22


class channel_viewer(Guarded, gr.basic_block):
    """Draw the messages of any ``taps`` port: the power delay profile with its paths marked, that
    profile over time, the frequency response, and the residual, offset and drift as numbers.

    Port ``truth`` overlays the true channel at the same ``offset``. The block drops frames before
    it slows the flowgraph. Make it after the ``QApplication``, and show its ``widget``.

    Parameters
    ----------
    sample_rate
        Samples a second, for axes in µs and Hz. With None they are in samples and cycles a sample.
    title
        Shown above the plots.
    """

    def __init__(self, sample_rate: float | None = None, *, title: str = "") -> None:
        sample_rate = checks.optional(checks.positive)("sample_rate", sample_rate)
        try:
            from .widget import ChannelWidget
        except ImportError as error:
            raise ImportError(
                f"the channel viewer needs PyQt5 and pyqtgraph ({error}). "
                "On Debian or Ubuntu: sudo apt-get install python3-pyqt5 python3-pyqtgraph"
            ) from error
        self.widget = ChannelWidget(sample_rate, str(title))
        super().__init__("sparls_channel_viewer", None, None)
        self._kept: dict[str, deque[Any]] = {port: deque() for port in _KEPT_MESSAGES}
        self._drawn: Any = None
        self._complaint = ""
        self.listen("taps", self._on_taps)
        self.listen("truth", self._on_truth)
        tick = weakref.WeakMethod(self._tick)
        self.widget.call_regularly(lambda: (tick() or (lambda: FRAME_SECONDS))())

    def configure(self, *, sample_rate: float | None) -> None:
        """Change the sample rate of the axes. Call it on Qt's thread."""
        self.widget.set_sample_rate(checks.optional(checks.positive)("sample_rate", sample_rate))
        self._drawn = None

    def marked_delays(self) -> np.ndarray:
        """The delays of the paths that are marked now, in the unit of the axis."""
        return self.widget.marked_delays()

    def _on_taps(self, message: Any) -> None:
        self._keep("taps", message)

    def _on_truth(self, message: Any) -> None:
        self._keep("truth", message)

    def _keep(self, port: str, message: Any) -> None:
        self._kept[port].append(message)
        time.sleep(_GATHER_SECONDS)
        self._gather()

    def _gather(self) -> None:
        for name, kept in self._kept.items():
            key, take = pmt.intern(name), self.gateway.delete_head_nowait
            kept.extend([take(key) for _ in range(self.gateway.nmsgs(key))])
            size = pmt.length(pmt.cdr(kept[-1])) if kept and pmt.is_pdu(kept[-1]) else 1
            for _ in range(len(kept) - min(_KEPT_MESSAGES[name], _KEPT_TAPS // (size + 1) + 2)):
                kept.popleft()

    def _tick(self) -> float:
        """Draw the latest message if it is new, and return the seconds until the next call."""
        began = time.thread_time()
        with self.idle() as idle:
            if idle:  # the scheduler ends this block with the first publisher that ends
                self._gather()
        estimates, truths = list(self._kept["taps"]), list(self._kept["truth"])
        try:
            pair = latest_pair(estimates, truths) if estimates else None
            if pair and (identity := tuple(map(id, pair))) != self._drawn:
                self._drawn, self._pair = identity, pair  # kept, so that no other takes their ids
                truth = None if pair[1] is None else read_frame(pair[1])
                self.widget.draw(read_frame(pair[0]), truth)
        except (ValueError, TypeError, RuntimeError) as error:  # Qt would abort on any of them
            if self._complaint != (complaint := f"cannot draw a message: {error}"):
                self._complaint = complaint
                self.logger.warn(complaint)
        busy = time.thread_time() - began + self.widget.paint_seconds
        return max(FRAME_SECONDS, busy / BUSY_SHARE)
