# SPDX-License-Identifier: GPL-3.0-or-later
"""The block that sounds the channel between two free-running radios."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from gnuradio import gr

from ..sounding import Sounder
from ..sync.power_meter import PowerMeter
from .guard import LARGE_CHUNK, Guarded
from .messages import TapsPort, paths_of
from .no_match import NoMatchWarning
from .tags import RadioTags


class sounder(Guarded, gr.basic_block):
    """Measure the impulse response between two radios that share no clock.

    Inputs: the reference x, and the received d. The optional output is the error, with one sample
    for each of d. The block finds and follows the delay, the carrier frequency offset, the clock's
    drift, DC and steps of gain, and recovers from overflows. Port ``taps`` publishes the
    estimator's message, with ``locked``, ``delay``, ``frequency_offset`` and ``clock_ppm``. The
    taps are zero while it is not locked.

    Parameters
    ----------
    num_taps
        The length of the impulse response: the delay spread in samples, and some 30 to spare.
    max_delay
        The longest delay, or overflow, that is searched either way, in samples.
    taps_interval
        Samples of d between messages, or 0 for none.
    distortion
        Also learn the transmitter's distortion, so that it does not count as noise.
    """

    def __init__(
        self,
        num_taps: int,
        max_delay: int = 16384,
        *,
        taps_interval: int = 1024,
        distortion: bool = False,
    ) -> None:
        self._core = core = Sounder(num_taps, max_delay, distortion=distortion)
        self.filter = core.filter
        self._latest = self.filter.taps, core.status()
        super().__init__(
            "sparls_sounder", [np.complex64] * 2, gr.py_io_signature(0, 1, [np.complex64])
        )
        self.use_large_chunks(1)
        self._port = TapsPort(self, taps_interval, self.filter.num_taps)
        self._tags, self._meter = RadioTags(self), PowerMeter()
        self._no_match = NoMatchWarning(self.logger, core.max_delay)

    def taps(self) -> np.ndarray:
        """The latest impulse response, or zeros without a lock. Safe from any thread."""
        return self._latest[0].copy()

    def status(self) -> dict[str, Any]:
        """The latest ``locked``, ``delay``, ``frequency_offset`` and ``clock_ppm``."""
        return dict(self._latest[1])

    def configure(self, *, taps_interval: int) -> None:
        """Change the samples between messages, from any thread."""
        self.stage(partial(setattr, self._port, "interval", self._port.checked(taps_interval)))

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        return [0, 1] if self._core.room() else [1, 0]

    def general_work(self, inputs: Sequence[np.ndarray], outputs: Sequence[np.ndarray]) -> int:
        core, (x, d) = self._core, inputs
        limit = min(len(d), self._port.room(), LARGE_CHUNK, *map(len, outputs))
        error = outputs[0] if outputs else np.empty(limit, np.complex64)
        hints, taken, done = self._tags.hints(limit), 0, 0
        while True:
            while hints and hints[0][0] == done < limit:
                self._tags.act(hints.pop(0)[1], core)
            # Take the last of x only in need: a block with no output ends when an input runs dry.
            taken += core.push(x[taken:-1])
            taken += 0 if core.room() else core.push(x[taken:])
            end = min(done + core.room(), hints[0][0] if hints else limit)
            if end == done:
                break
            self._sound(d[done:end], error[done:end])
            done = end
        self._tags.finish(taken, done, len(outputs))
        self.gateway.consume(0, taken)
        self.gateway.consume(1, done)
        self._report()
        return done

    def on_stop(self) -> None:
        self._no_match.check(self._core.count, self._core.acquired, ended=True)

    def _sound(self, d: np.ndarray, error: np.ndarray) -> None:
        port = self._port
        stops = port.stops(len(d))
        found, fields = self._core.process(d, error, stops)
        if port.heard:
            fields["residual_power"] = self._meter.measure(error, stops)
            port.publish(stops, found.taps, fields, paths_of(found))
        port.offset += len(d)

    def _report(self) -> None:
        status = self._core.status()
        self._latest = self.filter.taps * status["locked"], status
        self._no_match.check(self._core.count, self._core.acquired)
