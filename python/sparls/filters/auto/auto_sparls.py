# SPDX-License-Identifier: GPL-3.0-or-later
"""The filter with no knobs: it joins the path tracker, the dense fallback and the carrier loop."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ... import checks
from ...kernels.delay_line import fill_delay_line
from ...kernels.lanes import join, split
from ..base import AdaptiveFilter, Snapshots
from .carrier import Carrier
from .fallback import Fallback, Rival, dense_kinds, replay_length, term_length
from .models import STATIC
from .state import BLOCK, ECHO, MAX_PATHS, Log, Tracker, new_tracker
from .tracker import DIVERGED, track

_STATUS = ("noise_var", "memory", "frequency_offset")
_CONFINED = 8  # the paths that the tracker keeps while the dense filter is far ahead
_LONGEST_REST = 5  # the wait after a fruitless audit grows fourfold, this many times at most


class Path(NamedTuple):
    """One path of the channel."""

    delay: float
    gain: complex
    power: float
    doppler: float
    input: int


class AutoSparls(AdaptiveFilter):
    """A sparse recursive least-squares filter that tunes itself.

    It finds the paths, the noise level, how much to shrink each gain and how fast each moves. Where
    the channel is not sparse, it hands over to least squares on all taps.

    Parameters
    ----------
    num_taps : int
        The length, for each input.
    forgetting : float, optional
        Fixes the memory at ``1 / (1 - forgetting)`` samples.
    track_frequency : bool
        Follow a carrier offset of d against x. The error and the taps stay in the frame of d, so
        the taps turn at the offset.
    num_inputs : int
        How many reference signals there are.
    dtype : numpy.complex64 or numpy.float32
    """

    max_taps = 1 << 18
    _checks: ClassVar[dict[str, checks.Check]] = {
        "forgetting": checks.optional(checks.forgetting_factor),
        "track_frequency": checks.flag,
    }
    _kernel = track
    _state: Tracker

    def __init__(
        self,
        num_taps: int,
        *,
        forgetting: float | None = None,
        track_frequency: bool = False,
        num_inputs: int = 1,
        dtype: DTypeLike = np.complex64,
    ) -> None:
        super().__init__(
            num_taps, num_inputs, dtype, forgetting=forgetting, track_frequency=track_frequency
        )

    @property
    def noise_var(self) -> float:
        """The power of what x cannot explain in d."""
        return self._found()[0]

    @property
    def memory(self) -> float:
        """How many past samples the taps rest on, in effect."""
        return self._found()[1]

    @property
    def frequency_offset(self) -> float:
        """Of d against x, in cycles a sample. It is 0 without ``track_frequency``."""
        return self._found()[2]

    @property
    def paths(self) -> list[Path]:
        """The paths, in order of delay."""
        taps = np.atleast_2d(self.taps)
        found = zip(*np.nonzero(taps), taps[taps != 0].tolist(), strict=True)
        return sorted(Path(float(k), g, abs(g) ** 2, 0.0, int(i)) for i, k, g in found)

    def snapshots(self, x: Any, d: Any, out: Any, stops: Any) -> Snapshots:
        taps, status = super().snapshots(x, d, out, stops)[:2]
        order = np.argsort(taps == 0, axis=1, kind="stable")[:, :MAX_PATHS]
        gains = np.take_along_axis(taps, order, 1)
        return Snapshots(taps, status, np.count_nonzero(gains, 1), np.float32(order), gains)

    def status(self) -> dict[str, float]:
        return dict(zip(_STATUS, self._found(), strict=True))

    def validate(self, **changes: Any) -> dict[str, Any]:
        checked = super().validate(**changes)
        if checked.get("track_frequency") and self.dtype.kind != "c":
            raise ValueError("track_frequency needs complex signals: use dtype=numpy.complex64")
        return checked

    def configure(self, **changes: Any) -> None:
        turned = self.taps if self._carrier else None
        super().configure(**changes)
        if turned is not None and not self._carrier:  # the oscillator's phase goes into the taps
            self.taps = turned

    def reset(self) -> None:
        self._carrier: Carrier | None = None
        self._no_log = self._log = self._new_log(0)
        super().reset()

    @property
    def _size(self) -> int:
        return self.num_inputs * self.num_taps

    def _found(self) -> tuple[float, float, float]:
        offset = self._carrier.frequency / (2 * np.pi) if self._carrier else 0.0
        if self._fallback and self._fallback.leads:
            dense, forgetting = self._fallback.dense, self.forgetting or 1
            memory = 1 / (1 - forgetting) if forgetting < 1 else dense.memory
            return float(dense.noise_var), float(memory), float(offset)
        s = self._state.scalars[0]
        return float(s["noise_var"]), float(s["memory"]), float(offset)

    def _history(self) -> int:
        return self.num_taps + replay_length(self._size) + 2 * ECHO

    def _new_log(self, count: int) -> Log:
        taps = np.zeros((count, self._size), self.dtype)
        return Log(np.zeros(count, np.int64), taps, np.zeros((len(_STATUS), count)))

    def _load_kernels(self) -> None:
        """Compile all that a stream may call for, so that it never has to wait."""
        line, stream = self._line.arrays, np.zeros(1, self.dtype)
        self._fill = fill_delay_line.entry(line, 0, stream[None], stream, 0, 0)
        arguments = (self._state, line, 0, stream, 0, 0, True, self._log)
        self._run = track.known(self.dtype, *arguments)
        for kind in dense_kinds(self._size):
            kind((1, 1), self.dtype).run(line, 0, stream, 0, 0)
        if self.dtype.kind == "c":
            Carrier(self._line)

    def _new_state(self) -> Tracker:
        self._fallback: Fallback | None = None
        self._failed_audits = 0
        state = new_tracker(self.num_taps, self.num_inputs, self.dtype)
        state.scalars["watching"] = True
        state.scalars["audit_at"] = state.scalars["rest_until"] = max(256, self._size // 2)
        return state

    def _tune(self) -> None:
        s, f = self._state.scalars, self._state.kalman
        if bool(s["fixed"]) != (self.forgetting is not None):
            for slopes in (f.s, f.sg, f.gs, f.ss):
                slopes[...] = 0
            self._state.paths["model"], s["moving"] = STATIC, False
        s["fixed"], s["forgetting"] = self.forgetting is not None, self.forgetting or 1
        s["growth"] = 1  # until the next block sets it
        if self._fallback:
            self._fallback.forgetting = self.forgetting
        if self.track_frequency != (self._carrier is not None):
            self._carrier = Carrier(self._line) if self.track_frequency else None

    def _read_taps(self) -> NDArray[Any]:
        taps = self._resting_taps()
        return (taps * self._carrier.phasor()).astype(self.dtype) if self._carrier else taps

    def _resting_taps(self) -> NDArray[Any]:
        """The leader's taps, without the carrier offset."""
        if self._fallback and self._fallback.leads:
            return self._fallback.dense.taps().astype(self.dtype)
        return self._path_taps()

    def _path_taps(self) -> NDArray[Any]:
        t, count = self._state, self._state.scalars["count"][0]
        taps = np.zeros((self.num_inputs, t.scan.row), self.dtype)
        gains = join(t.kalman.g[..., :count]) * (1 - t.motion.doubt[:count])
        taps.ravel()[t.paths["tap"][:count]] = gains * (np.abs(gains) < 1e38)  # fit for float32
        return taps[:, : self.num_taps]

    def _write_taps(self, taps: NDArray[Any]) -> None:
        t, s = self._state, self._state.scalars
        if self._carrier:
            taps = taps / self._carrier.phasor()
            self._carrier.forget_taps()
        inputs, delays = np.nonzero(taps)
        if len(delays) > len(t.paths) // 2 and len(delays) > 16:
            self._fallback = Fallback(self._line, self.dtype, self.forgetting, taps)
            s["watching"] = False
            return
        paths = t.paths[: len(delays)]
        paths["tap"], paths["lag"] = inputs * t.scan.row, inputs * self._line.arrays.span
        paths["tap"] += delays
        paths["lag"] += delays
        paths["delay"], paths["model"] = delays, STATIC
        t.scan.idle[paths["tap"]] = 0
        split(taps[inputs, delays], t.kalman.g)
        s["count"] = s["seeded"] = len(delays)

    def _trace(
        self,
        x: NDArray[Any],
        d: NDArray[Any],
        error: NDArray[Any],
        stops: NDArray[np.int64],
        taps: NDArray[Any],
    ) -> dict[str, NDArray[np.float64]]:
        self._log = log = Log(stops, taps, np.zeros((len(_STATUS), len(stops))))
        self._state.scalars["logged"] = 0
        try:
            self.process(x, d, error)
        finally:
            self._log = self._no_log
        return dict(zip(_STATUS, log.status, strict=True))

    def _advance(self, at: int, error: NDArray[Any], start: int, stop: int, adapt: bool) -> int:
        carrier, log = self._carrier, self._log
        if not carrier:
            return self._filter(at, error, start, stop, adapt)
        stop = min(stop, start + carrier.left)
        carrier.before(at, stop - start)
        n = start
        while n < stop:
            n = self._filter(at - (n - start), error, n, stop, adapt)
        carrier.after(error, start, stop - start)
        rows = slice(*np.searchsorted(log.stops, [start, stop], "right"))
        log.taps[rows] *= carrier.phasor(stop - log.stops[rows])[:, None]
        log.status[2, rows] = self.frequency_offset
        if not carrier.left:
            last_at, hushed = at + 1 - (stop - start), bool(self._state.scalars["hushed"][0])
            if carrier.review(last_at, self._resting_taps(), self._dependence(), hushed):
                self._restart()
            self._amend_log(stop, self._read_taps)
        return stop

    def _filter(self, at: int, error: NDArray[Any], start: int, stop: int, adapt: bool) -> int:
        """Run the tracker, and the dense filter if it is awake, until one of them needs a look."""
        s, fallback, log = self._state.scalars[0], self._fallback, self._log
        if fallback:
            stop = min(stop, start + fallback.left)
            if s["logged"] < len(log.stops):
                stop = min(stop, int(log.stops[s["logged"]]))
        done: int = self._run(self._state, self._line.arrays, at, error, start, stop, adapt, log)
        if not (fallback or s["wake"]):
            return done
        last_at = at + 1 - (done - start)
        if fallback:
            fallback.run(at, error, start, done)
        if s["wake"] == DIVERGED:
            error[start:done][~np.isfinite(error[start:done])] = 0
            self.restarts += 1
            self._restart()
        elif not fallback:
            self._wake(last_at)
        elif not fallback.left:
            paused = bool(s["paused"] * BLOCK > self.num_taps)
            rival = Rival(self._path_taps(), self._dependence(), bool(s["coloured"]), paused)
            was_troubled = fallback.dense.troubled
            if not fallback.review(last_at, rival):
                self._rest(fallback)
            # A tracker that explains little of d cannot notice a change by itself.
            s["shaken"] = fallback.leads and fallback.dense.troubled and not was_troubled
            confined = self._fallback and fallback.confines
            s["room"] = min(len(self._state.paths), _CONFINED if confined else MAX_PATHS)
        self._amend_log(done, self._resting_taps)
        return done

    def _restart(self) -> None:
        logged = self._state.scalars["logged"]
        self._start()
        self._state.scalars["logged"] = logged

    def _amend_log(self, done: int, taps: Callable[[], NDArray[Any]]) -> None:
        """The kernel knows only the tracker's side of a stop that it has just recorded."""
        log, row = self._log, self._state.scalars["logged"][0] - 1
        if 0 <= row < len(log.stops) and log.stops[row] == done:
            log.taps[row], log.status[:, row] = taps().ravel(), self._found()

    def _dependence(self) -> float:
        s = self._state.scalars[0]
        return float(s["colour"] * s["tails"])

    def _wake(self, at: int) -> None:
        s = self._state.scalars[0]
        s["wake"] = s["watching"] = False
        # While the delay line fills, each path that the input reaches is an upset, but no change.
        since = s["upset_at"] if s["upset_at"] > 2 * self._size + 256 else 0
        count = min(int(s["clock"] - max(since - 32, 0)), replay_length(self._size))
        self._fallback = Fallback(self._line, self.dtype, self.forgetting)
        self._fallback.catch_up(at, count, self._dependence())

    def _rest(self, fallback: Fallback) -> None:
        s, term = self._state.scalars[0], term_length(self._size)
        self._failed_audits = 1 if fallback.has_led else min(self._failed_audits + 1, _LONGEST_REST)
        s["audit_at"] = s["clock"] + term * 4**self._failed_audits
        s["rest_until"] = s["clock"] + term * (2 ** (self._failed_audits - 1) - 1)
        s["audit_noise"], s["audit_diffuse"] = s["noise_var"], max(s["diffuse"], 1)
        s["watching"], self._fallback = True, None
