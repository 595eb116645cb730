# SPDX-License-Identifier: GPL-3.0-or-later
"""The block that runs any adaptive filter."""

import os
import time
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from gnuradio import gr
from numpy.typing import ArrayLike

from .. import checks
from ..filters import AdaptiveFilter
from ..filters.base import Snapshots
from ..sync.power_meter import PowerMeter
from ..sync.window import WindowMonitor
from ..taps_file import read_taps
from .guard import Guarded
from .messages import TapsPort, paths_of, read_control
from .tags import TagRouter

# The longest call aimed for. Less answers stop() and setters sooner, and costs a slow filter more.
WORK_SECONDS = 0.02
# The samples of a first call, before the filter's speed is known.
FIRST_CHUNK = 256
# The input buffers hold twice the decimation.
MAX_DECIMATION = 1 << 22
# The share of the error that a path outside the taps must explain. An LMS filter that is still
# learning the edges of the band leaves about 1% there, with no such path.
WORTH_A_WARNING = 0.03


class estimator(Guarded, gr.basic_block):
    """Estimate the channel from the reference x to the received d.

    Inputs: x (one port for each of ``f.num_inputs``), then d. Outputs, all optional: the error,
    the filter's output, and the taps as vectors. Port ``taps`` publishes the estimate, and port
    ``control`` takes a dict of the changes that `configure` takes. The block warns, once, if part
    of the impulse response lies just outside its taps.

    Parameters
    ----------
    f
        The filter. Leave it to the block while the flowgraph runs.
    taps_interval
        Input samples between messages, or 0 for none.
    decimation
        The outputs keep one item in this many. The filter still adapts on every sample.
    adapt
        Whether to start adapting. None leaves ``f.adapt`` as it is.
    initial_taps
        Taps to start from, or the name of a taps file, whose last estimate is used.
    reset_tag, hold_tag, adapt_tag
        Keys of tags that act just before their sample. A hold or adapt tag whose value is False
        or 0 does the opposite.
    """

    def __init__(
        self,
        f: AdaptiveFilter,
        taps_interval: int = 1024,
        *,
        decimation: int = 1,
        adapt: bool | None = None,
        initial_taps: ArrayLike | os.PathLike[str] | None = None,
        reset_tag: str | None = None,
        hold_tag: str | None = None,
        adapt_tag: str | None = None,
    ) -> None:
        if isinstance(f, type) or not hasattr(f, "process"):
            raise TypeError(f"f must be a filter, such as sparls.AutoSparls(100), got {f!r}")
        self.filter = f
        self._decimation = checks.whole(1, MAX_DECIMATION)("decimation", decimation)
        self._latest = f.taps
        size = self._latest.size
        super().__init__(
            "sparls_estimator",
            [f.dtype] * (f.num_inputs + 1),
            gr.py_io_signature(0, 3, [f.dtype, f.dtype, (f.dtype, (size,))]),
        )
        self.use_large_chunks(2, self._decimation)
        self.listen("control", self._control)
        self._port = TapsPort(self, taps_interval, size)
        self._tags = TagRouter(
            self, self._decimation, reset=reset_tag, hold=hold_tag, adapt=adapt_tag
        )
        self._chunk = FIRST_CHUNK
        self._meter = PowerMeter()
        self._monitor: WindowMonitor | None = WindowMonitor(self._latest.shape[-1])
        initial = {"taps": initial_taps, "adapt": adapt}
        self.configure(**{name: value for name, value in initial.items() if value is not None})

    def taps(self) -> np.ndarray:
        """The latest estimate. Like every setter, this is safe from any thread."""
        with self.idle() as idle:
            return self.filter.taps if idle else self._latest.copy()

    def configure(self, /, **changes: Any) -> None:
        """Change the filter's live parameters, or ``adapt``, ``hold``, ``reset``, ``taps`` and
        ``taps_interval``. A ValueError leaves everything as it was.
        """
        self.stage(partial(self._apply, self._checked(changes)))

    def set_adapt(self, adapt: bool) -> None:
        """Adapt, or keep filtering with the taps held."""
        self.configure(adapt=adapt)

    def set_taps(self, taps: ArrayLike | os.PathLike[str]) -> None:
        """Go on from these taps, or from the last estimate in a taps file."""
        self.configure(taps=taps)

    def reset(self) -> None:
        """Forget everything learned."""
        self.configure(reset=True)

    def _control(self, message: Any) -> None:
        changes = read_control(message)
        if isinstance(changes.get("taps"), str):
            raise ValueError("taps must be a vector: a message cannot name a file")
        self._apply(self._checked(changes))

    def _checked(self, changes: dict[str, Any]) -> dict[str, Any]:
        checked = dict(changes)
        parameters = {}
        for name, value in changes.items():
            if name in ("adapt", "hold", "reset"):
                if not (np.isscalar(value) and value in (0, 1)):
                    raise ValueError(f"{name} must be True or False, got {value!r}")
            elif name == "taps":
                checked[name] = self._checked_taps(value)
            elif name == "taps_interval":
                checked[name] = self._port.checked(value)
            else:
                parameters[name] = value
        known = [*self.filter.parameters, "adapt", "hold", "reset", "taps", "taps_interval"]
        for name in parameters.keys() - known:
            raise ValueError(f"cannot change {name!r}: choose from {', '.join(known)}")
        self.filter.validate(**parameters)
        return checked

    def _checked_taps(self, taps: Any) -> np.ndarray:
        if isinstance(taps, str | os.PathLike):
            history = read_taps(taps).taps
            if not len(history):
                raise ValueError(f"{taps} holds no estimate")
            taps = history[-1]
        taps, like = np.asarray(taps), self._latest
        if not np.can_cast(taps.dtype, like.dtype, "same_kind"):
            raise ValueError(f"taps of type {taps.dtype} do not fit a {like.dtype} filter")
        if taps.shape not in (like.shape, (like.size,)):
            raise ValueError(f"taps must have the filter's shape {like.shape}, got {taps.shape}")
        with np.errstate(over="ignore"):
            taps = taps.astype(like.dtype).reshape(like.shape)
        if not np.isfinite(taps).all():
            raise ValueError("taps must be finite")
        return taps

    def _apply(self, checked: dict[str, Any]) -> None:
        f, parameters = self.filter, dict(checked)
        if parameters.pop("reset", False):
            f.reset()
        if "taps" in parameters:
            f.taps = parameters.pop("taps")
        if "hold" in parameters:
            f.adapt = not parameters.pop("hold")
        if "adapt" in parameters:
            f.adapt = bool(parameters.pop("adapt"))
        self._port.interval = parameters.pop("taps_interval", self._port.interval)
        if parameters:
            f.configure(**parameters)
        self._latest = f.taps

    def on_start(self) -> None:
        self._latest = self.filter.taps

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        # Asking for more would make the scheduler call again and again, halving its request.
        return [self._decimation] * ninputs

    def general_work(self, inputs: Sequence[np.ndarray], outputs: Sequence[np.ndarray]) -> int:
        n = min([*map(len, inputs), *(len(port) * self._decimation for port in outputs)])
        count = self.work([port[:n] for port in inputs], outputs)
        self.gateway.consume_each(count * self._decimation)
        return count

    def work(self, inputs: Sequence[np.ndarray], outputs: Sequence[np.ndarray]) -> int:
        began, step, room = time.perf_counter(), self._decimation, self._port.room()
        if not room:
            return 0
        count = max(1, min(len(inputs[0]), room, self._chunk) // step)
        n = count * step
        error = outputs[0][:n] if outputs and step == 1 else np.empty(n, self.filter.dtype)
        vectors = outputs[2].reshape(len(outputs[2]), -1) if len(outputs) > 2 else None
        start = 0
        commands = self._tags.route(len(inputs), len(outputs), n) if self.running else []
        for end, changes in [*commands, (n, {})]:
            if end > start:
                self._filter([port[start:end] for port in inputs], error[start:end], vectors, start)
            if changes:
                self._apply(changes)
            start = end
        if outputs and step > 1:
            outputs[0][:count] = error[::step]
        if len(outputs) > 1:
            _subtract(inputs[-1][:n:step], error[::step], outputs[1][:count])
        self._chunk = int(n * WORK_SECONDS / max(time.perf_counter() - began, 1e-6))
        return count

    def _filter(
        self, inputs: list[np.ndarray], error: np.ndarray, vectors: np.ndarray | None, start: int
    ) -> None:
        """Run samples that have no command among them, and that lie ``start`` into the call."""
        f, port, step = self.filter, self._port, self._decimation
        *x, d = inputs
        due = port.stops(len(d))
        # The last stop gives the latest taps, for far less than asking the filter would.
        stops = due if len(due) and due[-1] == len(d) else np.concatenate([due, [len(d)]])
        if vectors is not None:
            ends = np.arange(step - start % step, len(d) + 1, step)
            stops = np.union1d(stops, ends)
        found = _snapshots(f, x if len(x) > 1 else x[0], d, error, stops)
        self._latest = found.taps[-1].reshape(self._latest.shape).copy()
        rows: Any = slice(len(due))
        if vectors is not None:
            vectors[start // step :][: len(ends)] = found.taps[stops.searchsorted(ends)]
            rows = stops.searchsorted(due)
        if port.heard:
            # No more than is needed: each entry costs a fast filter 1% of its speed.
            fields = {"residual_power": self._meter.measure(error, due)}
            if getattr(f, "track_frequency", False):
                fields["frequency_offset"] = found.status["frequency_offset"][rows]
            if f.num_inputs > 1:
                fields["num_inputs"] = np.full(len(due), f.num_inputs)
            port.publish(due, found.taps[rows], fields, paths_of(found, rows))
        port.offset += len(d)
        self._warn_of_missed_paths(x, error, found.status)

    def _warn_of_missed_paths(self, x: list[np.ndarray], error: np.ndarray, status: Any) -> None:
        if self._monitor is None:
            return
        offset = status["frequency_offset"][-1] if "frequency_offset" in status else 0.0
        missed = self._monitor.feed(x, error, offset)
        if missed and missed.share > WORTH_A_WARNING:
            size, self._monitor = self._monitor.num_taps, None
            longer = f"raise the number of taps above {missed.delay}, or " * (missed.delay > 0)
            self.logger.warn(
                f"part of the channel lies outside taps 0 to {size - 1}: the error correlates with "
                f"x at a delay of {missed.delay} samples. To take it in, {longer}align the "
                "streams: put a Delay Aligner (sparls.aligner) before this block, or use the "
                "Channel Sounder"
            )


def _subtract(d: np.ndarray, error: np.ndarray, output: np.ndarray) -> None:
    """The filter's output, which is 0 where d is not finite."""
    with np.errstate(all="ignore"):
        np.subtract(d, error, out=output)
    if not np.isfinite(output.view(np.float32)).all():
        output[~np.isfinite(output)] = 0


def _snapshots(
    f: AdaptiveFilter, x: Any, d: np.ndarray, error: np.ndarray, stops: np.ndarray
) -> Snapshots:
    """``f.snapshots``, unless somebody has given the filter a ``process`` of their own."""
    if getattr(f.process, "__func__", None) is AdaptiveFilter.process:
        return f.snapshots(x, d, error, stops)
    x, taps, found, start = np.asarray(x), [], [], 0
    for end in stops.tolist():
        error[start:end] = f.process(x[..., start:end], d[start:end])
        taps.append(f.taps.ravel())
        found.append(f.status())
        start = end
    status = {name: np.array([row[name] for row in found], float) for name in found[0]}
    return Snapshots(np.array(taps, f.dtype), status)
